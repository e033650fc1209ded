"""What the commands' pictures share. Names and labels are only ever text in them."""

import textwrap
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._results.outputs import Outputs
from .._store.drafts import rewriting

FORMATS = ".png", ".pdf", ".svg"


def check_picture(path: str) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"the name {path} does not tell the format; use .png, .pdf or .svg")
    if find_spec("matplotlib") is None:
        raise InputError("a plot needs matplotlib; install the extra parkrylov[plot]")


def save_picture(path: str, draw: Callable[[], Any]) -> None:
    from matplotlib import rc_context

    with rc_context({"text.usetex": False}):
        figure = draw()
        with rewriting(path) as file:
            figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=120)


def label_of(sol: Outputs, name: str) -> str:
    """The words for a name, wrapped to the size of a panel."""
    is_unnamed = name in sol._parameter_names and not sol._names.parameters
    text = sol._names.labels.get(name, name.replace("eps", "ε") if is_unnamed else name)
    if name in sol._names.outputs and name not in text:
        text = f"{name}: {text}"
    return plain(textwrap.fill(text, 32, max_lines=3, placeholder="…"))


def plain(text: str) -> str:
    """So that matplotlib takes none of it for mathematics."""
    return text.replace("$", r"\$")


def time_scale(times: NDArray[Any]) -> str:
    steps = np.diff(times)
    return "log" if len(steps) and times[0] > 0 and steps[-1] > 10 * steps[0] else "linear"
