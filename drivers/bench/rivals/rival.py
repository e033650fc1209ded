"""What a solver for one ε must offer to be tuned and timed."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from drivers.model import Model

Setting = dict[str, Any]
# (ε, times, out): writes this rank's rows of u at each time into the rows of `out`. Collective.
Solve = Callable[[Any, list[float], NDArray[Any]], None]


@dataclass(frozen=True)
class Rival:
    # Does all the work that one ε can leave to the next. The stack destroys what it creates.
    prepare: Callable[[ExitStack, Model, Setting], Solve]
    # Each knob is a list of changes to the setting; the search starts from the first of each.
    knobs: Sequence[Sequence[Setting]]
    # The entry of the setting that buys accuracy with time, and its values from quick to slow.
    dial: str
    ladder: Sequence[Any]


def knob(name: str, *values: Any) -> list[Setting]:
    return [{name: value} for value in values]


def tolerances(loosest: int, tightest: int) -> list[float]:
    """Half decades from 10^loosest to 10^tightest."""
    return [float(f"{10 ** (k / 2):.0e}") for k in range(2 * loosest, 2 * tightest - 1, -1)]
