"""The values of ε at which the small model is examined. Nothing here is collective."""

from collections.abc import Iterator
from itertools import count, product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.ranges import Disc, Domain, Interval, Range
from ..._small.variables import graded, middle

_MOST_CORNERS = 64


def varying(domain: Domain) -> int:
    """The number of parameters whose range is more than one value."""
    return sum(part.radius > 0 for part in domain)


def holds_zero(domain: Domain) -> bool:
    """Whether the one range holds ε = 0, near which every third fresh point is drawn."""
    return len(domain) == 1 and isinstance(part := domain[0], Interval) and part.lo <= 0 <= part.hi


def corners(domain: Domain) -> list[NDArray[Any]]:
    """The extreme points, and ε = 0 if it lies within, since there a term of A vanishes.

    Where there are too many, they are the lowest, the highest, and some drawn at random.
    """
    axes: list[list[Any]] = []
    for part in domain:
        if isinstance(part, Disc):
            axes.append([graded(part).from_unit(1j**k) for k in range(4 if part.radius else 1)])
        else:
            axes.append(sorted({part.lo, part.hi}))
    if has_all_corners(domain):
        points = [np.array(point) for point in product(*axes)]
    else:
        rng, ends = (
            np.random.default_rng(0),
            [np.array([axis[k] for axis in axes]) for k in (0, -1)],
        )
        drawn = np.transpose([rng.permutation(np.resize(axis, 30)) for axis in axes])
        points = [ends[0], *drawn, ends[1]]
    for axis, part in enumerate(domain):
        if isinstance(part, Interval) and part.lo < 0 < part.hi:
            points.append(middle(domain))
            points[-1][axis] = 0
    return points


def has_all_corners(domain: Domain) -> bool:
    counts = (4 if isinstance(part, Disc) else 2 for part in domain if part.radius > 0)
    return prod(counts) <= _MOST_CORNERS


def neighbours(domain: Domain, corner: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """The corners that differ from this one in one parameter."""
    for axis, part in enumerate(domain):
        if isinstance(part, Interval) and part.radius > 0:
            other = corner.copy()
            other[axis] = part.hi if corner[axis] == part.lo else part.lo
            yield other


def fresh_points(domain: Domain) -> Iterator[NDArray[Any]]:
    """Points without end or repetition; any run of them is spread evenly, and favours the rim.

    This is a Kronecker sequence on the generalised golden ratio. Where the corners are too many to
    visit, every other point is one of them.
    """
    size = sum(1 + isinstance(part, Disc) for part in domain)
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    strides = ratio ** -np.arange(1.0, size + 1)
    rng = np.random.default_rng(1)
    for k in count(1):
        place = k
        if holds_zero(domain):
            # The points near 0 have a sequence of their own, and leave no hole in the other.
            place = k // 3 if k % 3 == 0 else k - k // 3
        # In many dimensions, a short run of that sequence lies near a few lines.
        shares = iter((0.5 + place * strides) % 1 if size <= 5 else rng.random(size))
        if k % 2 and not has_all_corners(domain):
            yield np.array([_draw(part, iter(rng.integers(2, size=2)), 1) for part in domain])
        else:
            yield np.array([_draw(part, shares, k) for part in domain])


def _draw(part: Range, shares: Iterator[float], k: int) -> Any:
    share = next(shares)
    if isinstance(part, Disc):
        return graded(part).from_unit(next(shares) ** 0.1 * np.exp(2j * np.pi * share))
    if k % 3 == 0 and part.lo <= 0 <= part.hi:
        # A coefficient that starts from 0 may act over many decades.
        end = part.hi if part.lo == 0 or (k % 2 and part.hi > 0) else part.lo
        return end * 1e-5**share
    return graded(part).from_unit(-np.cos(np.pi * share))
