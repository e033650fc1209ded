"""The place of ε in the unit set, on a logarithmic scale where its range spans decades."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ranges import Disc, Domain, Interval, Range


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


def middle(domain: Domain) -> NDArray[Any]:
    return np.array([from_unit(part, 0.0) for part in domain])


def place_of(domain: Domain, point: NDArray[Any]) -> NDArray[Any]:
    return np.array([to_unit(part, eps) for part, eps in zip(domain, point, strict=True)])


def describe(point: NDArray[Any]) -> str:
    text = ", ".join(f"{value:.6g}" for value in point)
    return text if len(point) == 1 else f"({text})"
