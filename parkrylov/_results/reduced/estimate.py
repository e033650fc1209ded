"""From the residual of a trajectory to its error. Nothing here is collective."""

from dataclasses import dataclass
from math import comb, factorial, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.ranges import Domain, Powers
from ..._small.variables import place_of
from .model import Trajectory

# Squares of norms beyond this would overflow.
_HUGE, _TINY = 1e140, 1e-150
# With fewer digits than this, a small residual says little of the error.
LOOSEST = 1e-3
# The checks confirm the tolerance, but see little below it. So the further below it an estimate
# lies, the wider is its margin, between these factors.
_MARGINS = 4.0, 30.0


def column_norms(columns: NDArray[Any]) -> NDArray[Any]:
    """2-norms, with infinity for a column that is too large or not a number."""
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms < _HUGE, norms, np.inf)


def peaks(columns: NDArray[Any]) -> NDArray[Any]:
    """The largest norm up to each column."""
    return np.maximum.accumulate(column_norms(columns)) + _TINY


def allowance(states: NDArray[Any], rtol: float, atol: float) -> NDArray[Any]:
    """The error to aim for at each of the ascending times of these columns.

    An early error may grow with the solution, so `atol` counts in full only at the last peak.
    """
    sizes = peaks(states)
    return min(rtol + atol / sizes[-1], LOOSEST) * sizes + _TINY


def carried(errors: NDArray[Any], path: Trajectory) -> NDArray[Any]:
    """At each time, the largest of the errors so far, each grown as the system makes it grow.

    y' obeys the same equation as an error does, so it shows that growth.
    """
    sizes, speeds = peaks(path.states), column_norms(path.slopes) + _TINY
    steps = np.clip(speeds[1:] / speeds[:-1], 1, sizes[1:] / sizes[:-1])
    growth = np.cumprod(np.append(1, steps))
    return growth * np.maximum.accumulate(errors / growth)


@dataclass(frozen=True)
class Gauge:
    """The error that a unit of sketched residual was seen to cause, by place and by time."""

    # In the unit set, as points by parameters.
    places: NDArray[Any]
    gains: NDArray[Any]
    # The error that rounding causes, relative to the peak of the solution.
    rounding: float
    # By time, the largest share of the allowed error that the checks have found.
    seen: NDArray[Any]

    def errors(self, place: NDArray[Any], residuals: NDArray[Any]) -> NDArray[Any]:
        """The error at each of the clock's times, with the worst gains of the nearest places."""
        distances = np.linalg.norm(self.places - place, axis=1)
        nearest = np.argsort(distances, kind="stable")[: 2 * len(place)]
        return self.gains[nearest].max(axis=0) * column_norms(residuals)


@dataclass(frozen=True)
class History:
    """The error to report at each of the clock's times, and the solution's peak up to each."""

    errors: NDArray[Any]
    peaks: NDArray[Any]

    def at(self, times: NDArray[Any], tau: float, norm: float) -> float:
        """The error at a time between those of the clock, where y has this norm."""
        after = int(np.searchsorted(times, tau))
        near = slice(after, after + 2)
        peak = max(norm, self.peaks[after - 1] if after else _TINY)
        return float(peak * (self.errors[near] / self.peaks[near]).max())


def history(
    gauge: Gauge,
    domain: Domain,
    point: NDArray[Any],
    paths: dict[Powers, Trajectory],
    order: Powers,
    allowed: NDArray[Any],
) -> History:
    """The error of a derivative in ε. `paths` has it and all lower ones."""
    place, zero = place_of(domain, point), (0,) * len(point)
    sizes = {k: peaks(path.states) for k, path in paths.items()}
    total = np.zeros(len(allowed))
    for k, path in paths.items():
        own = carried(gauge.errors(place, path.residuals), path) + gauge.rounding * sizes[k]
        # The error of a lower derivative drives this one much as u drives its own. The basis may
        # lack a derivative that is small over the range, so the radius sets a floor.
        gap = tuple(n - j for n, j in zip(order, k, strict=True))
        least = prod(
            factorial(g) / (part.radius or 1) ** g for g, part in zip(gap, domain, strict=True)
        )
        ratios = np.where(sizes[zero] > 2 * _TINY, sizes[gap] / sizes[zero], 0)
        total += prod(map(comb, order, k)) * np.maximum(ratios, least) * own
    if any(order):
        return History(_MARGINS[0] * total, sizes[zero])
    room = 0.9 * allowed / total
    margins = np.minimum(np.clip(np.sqrt(room), *_MARGINS), np.maximum(room, 1))
    floor = np.minimum(2 * np.maximum.accumulate(gauge.seen), 0.9) * allowed
    return History(np.maximum(margins * total, floor), sizes[zero])
