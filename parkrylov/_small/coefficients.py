"""The scalar functions θ(ε) that multiply the terms of a problem.

They know the parameters by position. Points come as an array of points by parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import factorial, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .expressions import MOST_CHARACTERS, Tree, evaluate, is_real, leaves, parse, unparse
from .polynomials import Polynomial
from .ranges import Powers
from .series import Series
from .variables import Variable, Variables, derivative, to_unit


class Coefficient(ABC):
    """An analytic function on the problem's domain. It is hashable, and equal to its copies."""

    @property
    @abstractmethod
    def axes(self) -> tuple[int, ...]:
        """The parameters on which it depends, in ascending order."""

    @property
    def is_real(self) -> bool:
        """Whether its values at real points are real."""
        return True

    @property
    def error(self) -> float:
        """How far it may be from what the user gave, relative to its largest modulus."""
        return 0.0

    @abstractmethod
    def of(self, parameters: Sequence[Any]) -> Any:
        """θ of one array for each parameter, or of the series of `Series.variables`."""

    @abstractmethod
    def text(self, names: Sequence[str]) -> str: ...

    @abstractmethod
    def record(self) -> dict[str, Any]: ...

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        return self.of(list(points.T)) + np.zeros(len(points))

    @np.errstate(all="ignore")
    def taylor(self, points: NDArray[Any], order: Powers) -> NDArray[Any]:
        """Entry [k][p] is ∂^k θ / k! at point p, for each multi-order k up to `order`."""
        parameters = Series.variables(points, order)
        return (self.of(parameters) + Series(np.zeros(parameters[0].terms.shape))).terms

    def times(self, other: "Coefficient") -> "Coefficient":
        """The product, which is a `Monomial` if both are."""
        factors = [f for c in (self, other) for f in (c.factors if isinstance(c, Product) else [c])]
        powers = [factor for factor in factors if isinstance(factor, Monomial)]
        monomial = Monomial(map(sum, zip(*powers, strict=True)))
        rest = [factor for factor in factors if not isinstance(factor, Monomial)]
        rest = sorted(rest, key=repr) + [monomial] * (any(monomial) or not rest)
        return Product(tuple(rest)) if len(rest) > 1 else rest[0]

    @staticmethod
    def from_record(record: dict[str, Any]) -> "Coefficient":
        """Other keys in the record are ignored."""
        if "powers" in record:
            return Monomial(record["powers"].tolist())
        if "expression" in record:
            names = _positions(record["parameters"])
            return Formula(parse(record["expression"], names, longest=30 * MOST_CHARACTERS))
        if "factors" in record:
            return Product(tuple(map(Coefficient.from_record, record["factors"])))
        if "fit" not in record:
            raise InputError("the file holds an unknown kind of coefficient; upgrade parkrylov")
        fit = record["fit"]
        variables = tuple(map(Variable.from_record, fit["variables"]))
        polynomial = Polynomial(
            tuple(each.family for each in variables),
            tuple(map(tuple, fit["indices"].tolist())),
            tuple(fit["coefficients"].tolist()),
        )
        return Fitted(variables, polynomial, fit["sign"], fit["error"], fit["name"])


class Monomial(tuple[int, ...], Coefficient):
    """Π ε_i^p_i. It is the tuple of the exponents p_i, and can stand wherever that does."""

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, power in enumerate(self) if power)

    def of(self, parameters: Sequence[Any]) -> Any:
        return prod(parameters[axis] ** self[axis] for axis in self.axes)

    def text(self, names: Sequence[str]) -> str:
        return "*".join(names[k] + f"**{self[k]}" * (self[k] > 1) for k in self.axes) or "1"

    def record(self) -> dict[str, Any]:
        return {"powers": np.array(self)}


@dataclass(frozen=True)
class Formula(Coefficient):
    """A parsed expression."""

    tree: Tree

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(sorted({leaf[1] for leaf in leaves(self.tree) if isinstance(leaf, tuple)}))

    @property
    def is_real(self) -> bool:
        return is_real(self.tree)

    def of(self, parameters: Sequence[Any]) -> Any:
        return evaluate(self.tree, parameters)

    def text(self, names: Sequence[str]) -> str:
        return unparse(self.tree, names)

    def record(self) -> dict[str, Any]:
        count = max(self.axes, default=0) + 1
        return {"expression": self.text(_positions(count)), "parameters": count}


@dataclass(frozen=True)
class Fitted(Coefficient):
    """What is kept of a callable: p(x(ε)) for a polynomial p, or if `sign` is ±1, ±exp p(x(ε))."""

    variables: Variables
    polynomial: Polynomial
    sign: int
    misfit: float = field(compare=False)
    name: str = field(compare=False)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.polynomial.degrees).tolist())

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.polynomial.coefficients)

    @property
    def error(self) -> float:
        return self.misfit

    def of(self, parameters: Sequence[Any]) -> Any:
        found: Any
        if isinstance(parameters[0], Series):
            points = np.stack([each.value for each in parameters], axis=-1)
            shape = parameters[0].terms.shape
            terms = [
                derivative(self.variables, points, k, self.polynomial.at)
                / float(prod(map(factorial, k)))
                for k in np.ndindex(shape[:-1])
            ]
            found = Series(np.reshape(terms, shape))
        else:
            found = self.polynomial.at(to_unit(self.variables, np.stack(parameters, axis=-1)))
        return self.sign * np.exp(found) if self.sign else found

    def text(self, names: Sequence[str]) -> str:
        return f"{self.name}({', '.join(names[axis] for axis in self.axes)})"

    def record(self) -> dict[str, Any]:
        fit = {
            "variables": [each.record() for each in self.variables],
            "indices": np.array(self.polynomial.indices),
            "coefficients": np.array(self.polynomial.coefficients),
            "sign": self.sign,
            "error": self.misfit,
            "name": self.name,
        }
        return {"fit": fit}


@dataclass(frozen=True)
class Product(Coefficient):
    factors: tuple[Coefficient, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(sorted({axis for factor in self.factors for axis in factor.axes}))

    @property
    def is_real(self) -> bool:
        return all(factor.is_real for factor in self.factors)

    @property
    def error(self) -> float:
        return sum(factor.error for factor in self.factors)

    def of(self, parameters: Sequence[Any]) -> Any:
        return prod(factor.of(parameters) for factor in self.factors)

    def text(self, names: Sequence[str]) -> str:
        return "*".join(f"({factor.text(names)})" for factor in self.factors)

    def record(self) -> dict[str, Any]:
        return {"factors": [factor.record() for factor in self.factors]}


@dataclass(frozen=True)
class Quotient(Coefficient):
    """It arises only inside a run, so no file holds one."""

    above: Coefficient
    below: Coefficient

    @property
    def axes(self) -> tuple[int, ...]:
        return Product((self.above, self.below)).axes

    @property
    def error(self) -> float:
        return self.above.error + self.below.error

    @np.errstate(all="ignore")
    def of(self, parameters: Sequence[Any]) -> Any:
        return np.divide(self.above.of(parameters), self.below.of(parameters))

    def text(self, names: Sequence[str]) -> str:
        return f"{self.above.text(names)}, divided by the mass's {self.below.text(names)},"

    def record(self) -> dict[str, Any]:
        raise TypeError("a quotient is not stored")


def constant(parameters: int) -> Monomial:
    return Monomial((0,) * parameters)


def _positions(count: int) -> list[str]:
    return [f"p{axis}" for axis in range(count)]
