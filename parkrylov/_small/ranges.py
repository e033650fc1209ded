"""The range of one parameter, and the product of such ranges."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Interval:
    """The real values from `lo` to `hi`, which may be equal."""

    lo: float
    hi: float

    @property
    def centre(self) -> float:
        return self.lo / 2 + self.hi / 2

    @property
    def radius(self) -> float:
        return self.hi / 2 - self.lo / 2

    def __str__(self) -> str:
        return f"[{self.lo:.12g}, {self.hi:.12g}]"


@dataclass(frozen=True)
class LogInterval(Interval):
    """A `LogRange` that has been checked."""

    def __str__(self) -> str:
        return f"{super().__str__()} (logarithmic)"


@dataclass(frozen=True)
class LogRange:
    """The positive values from `lo` to `hi`, which by default are uniform in log ε."""

    lo: float
    hi: float


@dataclass(frozen=True)
class Disc:
    """The complex values of ε within `radius` of `centre`."""

    centre: complex
    radius: float

    def __str__(self) -> str:
        return f"the disc of radius {self.radius:.12g} about {self.centre:.12g}"


Range: TypeAlias = Interval | Disc

# One range for each parameter.
Domain: TypeAlias = tuple[Range, ...]

# One exponent, or one order of derivative, for each parameter.
Powers: TypeAlias = tuple[int, ...]


def as_given(part: Range) -> Disc | LogRange | tuple[float, float]:
    """The range as a user states it."""
    if isinstance(part, Disc):
        return part
    return LogRange(part.lo, part.hi) if isinstance(part, LogInterval) else (part.lo, part.hi)


def largest_moduli(domain: Domain) -> list[float]:
    """The largest |ε| in each range."""
    return [abs(part.centre) + part.radius for part in domain]


def split(domain: Domain, axis: int, count: int) -> list[Domain]:
    """`domain` in up to `count` parts along `axis`, an interval, that are equal on its scale."""
    whole = domain[axis]
    assert isinstance(whole, Interval)
    inner = [whole.centre + whole.radius * (2 * k / count - 1) for k in range(1, count)]
    if isinstance(whole, LogInterval):
        inner = np.geomspace(whole.lo, whole.hi, count + 1).clip(whole.lo, whole.hi).tolist()
    ends = sorted({whole.lo, *inner, whole.hi})
    return [(*domain[:axis], type(whole)(*pair), *domain[axis + 1 :]) for pair in pairwise(ends)]


def corners_of(domain: Domain, axes: Sequence[int]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The lower and the upper corner, each as one point, of the box of the intervals in `axes`."""
    ends = [
        (part.lo, part.hi)
        if axis in axes and isinstance(part, Interval)
        else [part.centre.real] * 2
        for axis, part in enumerate(domain)
    ]
    lo, hi = np.array(ends, float).T
    return lo[None], hi[None]


def range_record(part: Range) -> dict[str, Any]:
    if isinstance(part, Disc):
        return {"centre": part.centre, "radius": part.radius}
    scale = {"scale": "logarithmic"} if isinstance(part, LogInterval) else {}
    return {"lo": part.lo, "hi": part.hi, **scale}


def range_from(record: dict[str, Any]) -> Range:
    if "radius" in record:
        return Disc(record["centre"], record["radius"])
    return (LogInterval if "scale" in record else Interval)(record["lo"], record["hi"])
