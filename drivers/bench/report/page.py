"""Each part's section, from its file of results, and its place in the page of the manual."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from drivers import public_models

from . import scale, speed, stiff

_SECTIONS = {
    "waves": speed.one_parameter,
    "advection": speed.one_parameter,
    "paper": speed.paper,
    "parameters": speed.parameters,
    "parameters_small": speed.parameters,
    "models": speed.models,
    **dict.fromkeys(("mesh_heat", *public_models.NAMES), stiff.stiff),
    "large": scale.large,
    "memory": scale.memory,
    "ranks": scale.ranks,
}


def sections(folder: Path, parts: list[str]) -> dict[str, str]:
    """Markdown for those of the parts that were run to their end."""
    texts = {}
    for name, stored in _stored(folder, parts).items():
        paragraphs = list(_SECTIONS[name](stored["results"]))
        if stored["reused"]:
            paragraphs.append("The rivals' times are from an earlier run than parkrylov's.")
        texts[name] = "\n\n".join(paragraphs)
    return texts


def machine(folder: Path) -> dict[str, str]:
    """The section that says where and when the parts were run."""
    parts: dict[str, list[str]] = {}
    for name, stored in _stored(folder, _SECTIONS).items():
        words = "Measured on {date}: {machine}; {build}.".format(**stored | stored["machine"])
        parts.setdefault(words, []).append(f"`{name}` {stored['seconds']:.0f} s")
    lines = (f"{words} The parts took: {', '.join(names)}." for words, names in parts.items())
    return {"machine": "\n\n".join(lines)}


def rewrite(page: Path, texts: dict[str, str]) -> None:
    """Put each text between the comments <!-- NAME --> and <!-- end -->."""

    def filled(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n{texts[name]}\n<!-- end -->" if name in texts else match[0]

    old = page.read_text(encoding="utf-8")
    new = re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, old, flags=re.DOTALL)
    page.write_text(new, encoding="utf-8")


def _stored(folder: Path, parts: Iterable[str]) -> dict[str, Any]:
    paths = {name: folder / f"{name}.json" for name in parts}
    return {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
