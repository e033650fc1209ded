"""The range of one parameter, and the product of such ranges."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias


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


def largest_moduli(domain: Domain) -> list[float]:
    """The largest |ε| in each range."""
    return [abs(part.centre) + part.radius for part in domain]


def split(domain: Domain, axis: int, count: int) -> list[Domain]:
    """`domain` in up to `count` equal parts along `axis`, which is an interval."""
    whole = domain[axis]
    assert isinstance(whole, Interval)
    inner = (whole.centre + whole.radius * (2 * k / count - 1) for k in range(1, count))
    ends = sorted({whole.lo, *inner, whole.hi})
    return [(*domain[:axis], Interval(*pair), *domain[axis + 1 :]) for pair in pairwise(ends)]
