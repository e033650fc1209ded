"""Where in time and in ε the small model is examined. Nothing here is collective."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.ranges import Disc, Domain, Interval, Range

_TIMES_PER_DECADE, _LATE_TIMES = 10, 24
# Neighbouring shifts differ by at most this factor.
_SHIFT_RATIO = 150.0
# Not round, so that it is no rate of a model made up for a test.
_LOWEST_SHIFT = 60.1
# The highest shift is the stiffness over this.
_TOP = 30.0
# A shift σ serves the times around this over σ.
_REACH = 10.0


@dataclass(frozen=True)
class Clock:
    """Times τ that resolve every scale up to 1, and the shift that serves each."""

    times: NDArray[Any]
    shifts: NDArray[Any]
    bands: NDArray[Any]
    # Before the fastest mode has moved, a residual has had no time to become an error.
    ramp: NDArray[Any]

    @classmethod
    def of(cls, stiffness: float) -> "Clock":
        first = 0.01 / max(stiffness, 1.0)
        early = np.geomspace(first, 1, int(-np.log10(first) * _TIMES_PER_DECADE))
        # Uneven, so that no period hides between them.
        late = (np.arange(1, _LATE_TIMES + 1) / _LATE_TIMES) ** 1.1
        times = np.append(early[early < late[2]], late[2:])
        top = max(stiffness / _TOP, _LOWEST_SHIFT)
        gaps = int(np.ceil(np.log(top / _LOWEST_SHIFT) / np.log(_SHIFT_RATIO) - 0.2))
        shifts = np.geomspace(_LOWEST_SHIFT, top, gaps + 1)
        bands = abs(np.log(np.outer(times, shifts) / _REACH)).argmin(axis=1)
        return cls(times, shifts, bands, np.minimum(times * (stiffness + shifts[-1]), 1))

    def by_band(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each shift, the largest of the values at its times. NaN counts as infinite."""
        largest = np.zeros(len(self.shifts))
        np.maximum.at(largest, self.bands, np.where(np.isnan(values), np.inf, values))
        return largest


def _is_logarithmic(part: Interval) -> bool:
    ends = sorted([abs(part.lo), abs(part.hi)])
    return (part.lo > 0 or part.hi < 0) and ends[1] > 5 * ends[0]


def from_unit(part: Range, x: Any) -> Any:
    """ε for x in [-1, 1] or the unit disc. A range of several decades is taken by its logarithm."""
    if isinstance(part, Disc):
        return part.centre + part.radius * x
    if _is_logarithmic(part):
        values = part.lo * (part.hi / part.lo) ** ((1 + x) / 2)
    else:
        values = part.lo * (1 - x) / 2 + part.hi * (1 + x) / 2
    return np.clip(values, part.lo, part.hi)


def to_unit(part: Range, eps: Any) -> Any:
    if isinstance(part, Interval) and _is_logarithmic(part):
        return 2 * np.log(eps / part.lo) / np.log(part.hi / part.lo) - 1
    return (eps - part.centre) / (part.radius or np.inf)


def point_at(domain: Domain, unit: Any) -> NDArray[Any]:
    return np.array([from_unit(part, x) for part, x in zip(domain, unit, strict=True)])


def place_of(domain: Domain, point: NDArray[Any]) -> NDArray[Any]:
    return np.array([to_unit(part, eps) for part, eps in zip(domain, point, strict=True)])


def describe(point: NDArray[Any]) -> str:
    text = ", ".join(f"{value:.6g}" for value in point)
    return text if len(point) == 1 else f"({text})"


def varying(domain: Domain) -> int:
    """The number of parameters whose range is more than one value."""
    return sum(part.radius > 0 for part in domain)


def holds_zero(domain: Domain) -> bool:
    """Whether the one range holds ε = 0, near which every third fresh point is drawn."""
    return len(domain) == 1 and isinstance(part := domain[0], Interval) and part.lo <= 0 <= part.hi


def corners(domain: Domain) -> list[NDArray[Any]]:
    """The extreme points, and ε = 0 if it lies within, since there a term of A vanishes."""
    axes: list[list[Any]] = []
    for part in domain:
        if isinstance(part, Disc):
            axes.append([from_unit(part, 1j**k) for k in range(4 if part.radius else 1)])
        else:
            axes.append(sorted({part.lo, part.hi}))
    points = [np.array(point) for point in product(*axes)]
    for axis, part in enumerate(domain):
        if isinstance(part, Interval) and part.lo < 0 < part.hi:
            points.append(point_at(domain, np.zeros(len(domain))))
            points[-1][axis] = 0
    return points


def fresh_points(domain: Domain) -> Iterator[NDArray[Any]]:
    """Points without end or repetition; any run of them is spread evenly, and favours the rim.

    This is a Kronecker sequence on the generalised golden ratio.
    """
    size = sum(1 + isinstance(part, Disc) for part in domain)
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    strides = ratio ** -np.arange(1.0, size + 1)
    for k in count(1):
        place = k
        if holds_zero(domain):
            # The points near 0 have a sequence of their own, and leave no hole in the other.
            place = k // 3 if k % 3 == 0 else k - k // 3
        shares = iter((0.5 + place * strides) % 1)
        yield np.array([_draw(part, shares, k) for part in domain])


def _draw(part: Range, shares: Iterator[float], k: int) -> Any:
    share = next(shares)
    if isinstance(part, Disc):
        return from_unit(part, next(shares) ** 0.1 * np.exp(2j * np.pi * share))
    if k % 3 == 0 and part.lo <= 0 <= part.hi:
        # A coefficient that starts from 0 may act over many decades.
        end = part.hi if part.lo == 0 or (k % 2 and part.hi > 0) else part.lo
        return end * 1e-5**share
    return from_unit(part, -np.cos(np.pi * share))
