"""Truncated Taylor series in several variables, on which numpy's functions act.

The operator D = Σ x_i ∂_i multiplies each term by its total degree, so the recurrences for one
variable (Griewank and Walther, Evaluating Derivatives, chapter 13) hold for any number.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from .ranges import Powers


class Series(NDArrayOperatorsMixin):
    """`terms[k]` holds the Taylor coefficient of the multi-order k, for each of many points."""

    def __init__(self, terms: NDArray[Any]) -> None:
        self.terms = terms

    @classmethod
    def variables(cls, points: NDArray[Any], order: Powers) -> list["Series"]:
        """Each coordinate as a series about the points, up to `order`."""
        shape = *(k + 1 for k in order), len(points)
        found = [cls.constant(column, shape) for column in points.T]
        for axis in np.flatnonzero(order):
            found[axis].terms[tuple(np.eye(len(order), dtype=int)[axis])] = 1
        return found

    @classmethod
    def constant(cls, value: Any, shape: tuple[int, ...]) -> "Series":
        terms = np.zeros(shape, np.result_type(value, float))
        terms[(0,) * (len(shape) - 1)] = value
        return cls(terms)

    @property
    def value(self) -> NDArray[Any]:
        return self.terms[(0,) * (self.terms.ndim - 1)]

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **_: Any) -> "Series":
        parts = [
            x if isinstance(x, Series) else Series.constant(x, self.terms.shape) for x in given
        ]
        if ufunc in (np.add, np.subtract, np.negative):
            return Series(ufunc(*(part.terms for part in parts)))
        if (
            ufunc is np.power
            and not isinstance(given[1], Series)
            and given[1] == given[1].real // 1
        ):
            return _whole_power(parts[0], int(given[1].real))
        return _RULES[ufunc](ufunc(*(part.value for part in parts)), *parts)


def _product(first: Any, a: Series, b: Series) -> Series:
    terms = np.zeros(a.terms.shape, first.dtype)
    for k in np.argwhere(a.terms.any(axis=-1)):
        lower = tuple(slice(size - i) for size, i in zip(terms.shape, k, strict=False))
        terms[tuple(slice(i, None) for i in k)] += a.terms[tuple(k)] * b.terms[lower]
    return Series(terms)


def _recurrence(first: Any, a: Series, term: Callable[[Powers, Any], Any]) -> Series:
    """The y whose term k is `term(k, s)`, where s is term k of a·y without y's own."""
    terms = Series.constant(first + 0 * a.value, a.terms.shape).terms
    for k in list(np.ndindex(terms.shape[:-1]))[1:]:
        up, down = tuple(slice(i + 1) for i in k), tuple(slice(i, None, -1) for i in k)
        terms[k] = term(k, (a.terms[up] * terms[down]).sum(axis=tuple(range(len(k)))))
    return Series(terms)


def _quotient(first: Any, a: Series, b: Series) -> Series:
    return _recurrence(first, b, lambda k, known: (a.terms[k] - known) / b.value)


def _degrees(s: Series) -> NDArray[Any]:
    return np.indices(s.terms.shape[:-1]).sum(axis=0)[..., None]


def _exponential(first: Any, s: Series) -> Series:
    """`first` · exp(s − s(0))."""
    return _recurrence(first, Series(s.terms * _degrees(s)), lambda k, known: known / sum(k))


def _integral(first: Any, s: Series, divisor: Any) -> Series:
    """The y with the value `first` and Dy = Ds / divisor."""
    slope = Series(s.terms * _degrees(s)) / divisor
    return Series(slope.terms / np.maximum(_degrees(s), 1)) + first


def _turned(s: Series, unit: complex, even: Any, odd: Any) -> Series:
    """even · cos δ + odd · sin δ for δ = s − s(0), or with cosh and sinh if `unit` is 1."""
    plus, minus = (_exponential(1.0, Series(s.terms * sign)).terms for sign in (unit, -unit))
    terms = even * (plus + minus) / 2 + odd * (plus - minus) / (2 * unit)
    return Series(terms if np.iscomplexobj(s.terms) else terms.real)


def _whole_power(s: Any, power: int) -> Series:
    if power < 0:
        return _whole_power(1 / s, -power)
    result = Series.constant(1.0, s.terms.shape)
    for digit in f"{power:b}":
        result = result * result * s if digit == "1" else result * result
    return result


def _chosen(first: Any, a: Series, b: Series) -> Series:
    return Series(np.where(first == a.value, a.terms, b.terms))


# From the value of a function and the series of its arguments to its series.
_RULES: dict[Any, Callable[..., Series]] = {
    np.multiply: _product,
    np.divide: _quotient,
    np.power: lambda y, s, p: _exponential(y, p * np.log(s)),
    np.sqrt: lambda y, s: _exponential(y, 0.5 * np.log(s)),
    np.exp: _exponential,
    np.log: lambda y, s: _integral(y, s, s),
    np.log10: lambda y, s: _integral(y, s, np.log(10) * s),
    np.arctan: lambda y, s: _integral(y, s, 1 + s * s),
    np.arcsin: lambda y, s: _integral(y, s, np.sqrt(1 - s * s)),
    np.arccos: lambda y, s: _integral(y, s, -np.sqrt(1 - s * s)),
    np.sin: lambda y, s: _turned(s, 1j, y, np.cos(s.value)),
    np.cos: lambda y, s: _turned(s, 1j, y, -np.sin(s.value)),
    np.tan: lambda y, s: _turned(s, 1j, y, 1) / _turned(s, 1j, 1, -y),
    np.sinh: lambda y, s: _turned(s, 1, y, np.cosh(s.value)),
    np.cosh: lambda y, s: _turned(s, 1, y, np.sinh(s.value)),
    np.tanh: lambda y, s: _turned(s, 1, y, 1) / _turned(s, 1, 1, y),
    np.abs: lambda y, s: _chosen(y, s, -s),
    np.minimum: _chosen,
    np.maximum: _chosen,
}
