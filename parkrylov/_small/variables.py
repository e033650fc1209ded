"""The change of variable between ε in its range and x in the unit set: [-1, 1] or the unit disc."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import factorial, prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .families import Family, family_of
from .ranges import Disc, Domain, Interval, Powers, Range, range_from, range_record
from .series import Series

SCALES = "linear", "logarithmic", "reciprocal"


@dataclass(frozen=True)
class Variable:
    """x for one parameter. It rises with ε, and is an affine function of ε, log |ε| or 1/ε."""

    range: Range
    scale: str = "linear"

    @property
    def family(self) -> Family:
        return family_of(self.range)

    def to_unit(self, eps: Any) -> Any:
        """x for numbers, arrays or a `Series`. A range of one value maps to 0."""
        part = self.range
        if isinstance(part, Disc) or self.scale == "linear":
            return (eps - part.centre) / (part.radius or np.inf)
        if self.scale == "logarithmic":
            return 2 * np.log(eps / part.lo) / np.log(part.hi / part.lo) - 1
        return (1 - part.lo / eps) * (part.hi / part.radius) - 1

    def from_unit(self, x: Any) -> Any:
        part = self.range
        if isinstance(part, Disc):
            return part.centre + part.radius * x
        x = np.real(x)
        if self.scale == "logarithmic":
            values = part.lo * (part.hi / part.lo) ** ((1 + x) / 2)
        elif self.scale == "reciprocal":
            values = 2 / ((1 - x) / part.lo + (1 + x) / part.hi)
        else:
            values = part.lo * (1 - x) / 2 + part.hi * (1 + x) / 2
        return np.clip(values, part.lo, part.hi)

    def chain(self, eps: NDArray[Any], order: int) -> dict[int, Any]:
        """The w_k with (d/dε)^order f(x(ε)) = Σ w_k f^(k)(x) at each ε: Faà di Bruno's formula."""
        if self.scale == "linear" or not order:
            return {order: np.float64(self.range.radius) ** -order}
        x = self.to_unit(*Series.variables(eps[:, None], (order,)))
        weights, change = {}, x - x.value
        power = change * float(factorial(order))
        for k in range(1, order + 1):
            weights[k] = power.terms[order]
            power = power * change * (1 / (k + 1))
        return weights

    def record(self) -> dict[str, Any]:
        return {"range": range_record(self.range), "scale": self.scale}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Variable":
        return cls(range_from(record["range"]), record["scale"])


# One for each parameter. A point has the parameters along its last axis.
Variables: TypeAlias = tuple[Variable, ...]


def choices(part: Range) -> list[Variable]:
    """The variables that a range allows, the linear one first."""
    one_sign = isinstance(part, Interval) and part.radius > 0 and (part.lo > 0 or part.hi < 0)
    return [Variable(part, scale) for scale in SCALES[: 3 if one_sign else 1]]


def linear(domain: Domain) -> Variables:
    return tuple(map(Variable, domain))


def graded(part: Range) -> Variable:
    """The logarithmic variable where a range spans a factor over 5, and else the linear one."""
    wide = isinstance(part, Interval) and (0 < 5 * part.lo < part.hi or part.lo < 5 * part.hi < 0)
    return Variable(part, SCALES[int(wide)])


def to_unit(variables: Variables, points: NDArray[Any]) -> NDArray[Any]:
    return np.stack([each.to_unit(points[..., k]) for k, each in enumerate(variables)], axis=-1)


def from_unit(variables: Variables, x: NDArray[Any]) -> NDArray[Any]:
    return np.stack([each.from_unit(x[..., k]) for k, each in enumerate(variables)], axis=-1)


def derivative(
    variables: Variables,
    points: NDArray[Any],
    order: Powers,
    in_x: Callable[[NDArray[Any], Powers], NDArray[Any]],
) -> NDArray[Any]:
    """A derivative in ε of f(x(ε)). `in_x(x, k)` gives those of f, with the points first."""
    x = to_unit(variables, points)
    chains = [each.chain(points[:, k], order[k]) for k, each in enumerate(variables)]
    total: Any = 0
    for orders in product(*chains):
        weights = prod(chain[k] for chain, k in zip(chains, orders, strict=True))
        total = total + (in_x(x, orders).T * weights).T
    return total


def middle(domain: Domain) -> NDArray[Any]:
    """The centre in the graded variables."""
    return from_unit(tuple(map(graded, domain)), np.zeros(len(domain)))


def place_of(domain: Domain, point: NDArray[Any]) -> NDArray[Any]:
    """x in the graded variables."""
    return to_unit(tuple(map(graded, domain)), point)


def scattered(domain: Domain, count: int) -> NDArray[Any]:
    """Fixed points in general position, evenly spread along each parameter.

    They take turns between the linear and the graded variables.
    """
    rng, columns = np.random.default_rng(0), []
    for part in domain:
        shares = (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count
        x = 2 * shares - 1
        if isinstance(part, Disc):
            x = shares**0.25 * np.exp(2j * np.pi * rng.random(count))
        column = np.where(
            np.arange(count) % 2, Variable(part).from_unit(x), graded(part).from_unit(x)
        )
        columns.append(rng.permutation(column))
    return np.stack(columns, axis=-1)


def describe(point: NDArray[Any]) -> str:
    text = ", ".join(f"{value:.6g}" for value in point)
    return text if len(point) == 1 else f"({text})"
