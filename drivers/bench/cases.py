"""The problems of the benchmark, and where their answers are checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

# How many values of ε a sweep asks for.
VALUES = 201
OUTPUT_TIMES = 50
# The side of the grid of times and values on which outputs are timed.
OUTPUT_GRID = 200
# Sets of output times, by their numbers. References exist at those that are "checked".
TIMES = {
    "final": [OUTPUT_TIMES - 1],
    "last but one": [OUTPUT_TIMES - 2],
    "checked": [0, OUTPUT_TIMES // 5 - 1, OUTPUT_TIMES - 1],
    "all": list(range(OUTPUT_TIMES)),
    "early": list(range(OUTPUT_TIMES // 5)),
    "fifth": [OUTPUT_TIMES // 5 - 1],
}


@dataclass(frozen=True)
class Case:
    """A model of `drivers` on a grid, or a stiff one from `data`."""

    name: str
    t: float
    # (lo, hi), or a list of them.
    eps: Any
    rtol: float = 1e-8
    grid: int = 0
    data: Path | None = None

    def times(self, which: str) -> list[float]:
        return [self.t * (number + 1) / OUTPUT_TIMES for number in TIMES[which]]

    def values(self, count: int = VALUES) -> NDArray[Any]:
        """Values of a single ε, evenly spaced in their logarithm if the range is positive."""
        lo, hi = self.eps
        return (np.geomspace if lo > 0 else np.linspace)(lo, hi, count)

    @property
    def samples(self) -> list[Any]:
        """Where answers are checked and rivals are timed; the first and last are ends."""
        if np.ndim(self.eps) == 1:
            # The inner ones are off-centre, where no solver is likely to have looked.
            return self.values()[[0, 59, 137, -1] if self.data else [0, 107, -1]].tolist()
        (a, b), (c, d) = self.eps
        return [(a, c), (a, d), (0.7 * a + 0.3 * b, 0.4 * c + 0.6 * d), (b, c), (b, d)]


class StiffCase(Case):
    """A public model in the folder `data`, or `mesh_heat` in the file `data`."""

    def times(self, which: str) -> list[float]:
        """The first is t/100, where the race starts."""
        times = zip(TIMES[which], super().times(which), strict=True)
        return [time if number else self.t / 100 for number, time in times]


@dataclass(frozen=True, kw_only=True)
class UserCase(Case):
    """One of `drivers.user_models`, which `path` holds with its reverse Cuthill-McKee order."""

    path: Path
    is_wave: bool
    renumbered: bool = True


def wave(grid: int, t: float = 1.0) -> Case:
    return Case("wave", t, (0.0, 2.0), grid=grid)


def advection(grid: int) -> Case:
    return Case("advection", 0.5, (0.0, 2.0), grid=grid)


def two_parameter_wave(grid: int) -> Case:
    return Case("wave", 1.0, [(0.0, 2.0), (0.0, 2.0)], grid=grid)
