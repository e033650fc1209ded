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


@dataclass(frozen=True)
class Promise:
    """The tolerance, and the ascending times τ at which it is checked. Columns follow those."""

    times: NDArray[Any]
    rtol: float
    atol: float
    # The times between 0 and this one are not resolved.
    earliest: float
    # Whether `rtol` is relative to the peak of the whole run, rather than to that so far.
    is_uniform: bool

    @property
    def served(self) -> NDArray[Any]:
        return (self.times >= self.earliest) | (self.times == 0)

    def peaks(self, columns: NDArray[Any]) -> NDArray[Any]:
        """The norm to which the error at each time is relative."""
        so_far = np.maximum.accumulate(np.where(self.served, column_norms(columns), 0)) + _TINY
        return np.full_like(so_far, so_far[-1]) if self.is_uniform else so_far

    def allowed(self, states: NDArray[Any], measured: NDArray[Any]) -> NDArray[Any]:
        """The error to aim for, which is infinite at a time that is not served.

        An early error may grow with the solution, so `atol` counts in full only at the last peak.
        `measured` has the norms of the states in the user's units.
        """
        sizes = self.peaks(states)
        rtol = self.rtol if measured is states else self.rtol * self.peaks(measured) / sizes
        allowed = np.fmin(rtol + self.atol / sizes[-1], LOOSEST) * sizes + _TINY
        return np.where(self.served, allowed, np.inf)

    def carried(self, errors: NDArray[Any], path: Trajectory) -> NDArray[Any]:
        """At each time, the largest of the errors so far, each grown as the system makes it grow.

        In the first order y' obeys the same equation as an error does, so it shows that growth.
        """
        if self.is_uniform:
            return np.full_like(errors, errors.max())
        sizes = self.peaks(path.states)
        steps = sizes[1:] / sizes[:-1]
        if len(path.derivatives) == 2:
            speeds = column_norms(path.derivatives[1]) + _TINY
            steps = np.clip(speeds[1:] / speeds[:-1], 1, steps)
        growth = np.cumprod(np.append(1, steps))
        return growth * np.maximum.accumulate(errors / growth)

    def record(self) -> dict[str, Any]:
        numbers = {"rtol": self.rtol, "atol": self.atol, "earliest": self.earliest}
        return {"times": self.times, **numbers, "is_uniform": self.is_uniform}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Promise":
        numbers = record["rtol"], record["atol"], record["earliest"]
        return cls(record["times"], *numbers, bool(record["is_uniform"]))


@dataclass(frozen=True)
class Gauge:
    """The error that a unit of sketched residual was seen to cause, by place and by time."""

    # In the unit set, as points by parameters.
    places: NDArray[Any]
    gains: NDArray[Any]
    # The error that rounding and fits cause, relative to the peak of the solution.
    floor: float
    # By time, the largest share of the allowed error that the checks have found.
    seen: NDArray[Any]
    # Whether a mode grows somewhere, perhaps in a window too narrow for a series in ε.
    grows: bool = False

    def gains_at(self, place: NDArray[Any]) -> NDArray[Any]:
        """By time, the worst gains of the nearest places."""
        distances = np.linalg.norm(self.places - place, axis=1)
        return self.gains[np.argsort(distances, kind="stable")[: 2 * len(place)]].max(axis=0)

    def errors(self, place: NDArray[Any], residuals: NDArray[Any]) -> NDArray[Any]:
        gains = self.gains_at(place)
        return np.where(gains > 0, gains * column_norms(residuals), 0)

    def record(self) -> dict[str, Any]:
        found = {"places": self.places, "gains": self.gains, "floor": self.floor, "seen": self.seen}
        return found | ({"grows": True} if self.grows else {})

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Gauge":
        parts = record["places"], record["gains"], record["floor"], record["seen"]
        return cls(*parts, bool(record.get("grows")))


@dataclass(frozen=True)
class History:
    """The error to report at each of the promise's times, and the solution's peak for each."""

    errors: NDArray[Any]
    peaks: NDArray[Any]

    def at(self, times: NDArray[Any], taus: Any, norms: Any) -> Any:
        """The errors at times between those, where y has these norms."""
        after, shares = np.searchsorted(times, taus), self.errors / self.peaks
        peaks = np.maximum(norms, np.r_[_TINY, self.peaks][after])
        return peaks * np.maximum(shares, np.r_[shares[1:], 0])[after]


def history(
    gauge: Gauge,
    promise: Promise,
    domain: Domain,
    point: NDArray[Any],
    paths: dict[Powers, Trajectory],
    order: Powers,
) -> History:
    """The error of a derivative in ε. `paths` has it and all lower ones."""
    place, zero = place_of(domain, point), (0,) * len(point)
    sizes = {k: promise.peaks(path.states) for k, path in paths.items()}
    total = np.zeros(len(promise.times))
    for k, path in paths.items():
        own = promise.carried(gauge.errors(place, path.residuals), path) + gauge.floor * sizes[k]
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
    allowed = np.where(promise.served, promise.allowed(paths[zero].states, paths[zero].measured), 0)
    room = 0.9 * allowed / total
    margins = np.minimum(np.clip(np.sqrt(room), *_MARGINS), np.maximum(room, 1))
    seen = gauge.seen.max() if promise.is_uniform else np.maximum.accumulate(gauge.seen)
    return History(np.maximum(margins * total, np.minimum(2 * seen, 0.9) * allowed), sizes[zero])
