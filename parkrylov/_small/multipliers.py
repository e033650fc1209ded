"""The polynomials in x that multiply the terms of an operator, and their matrices on blocks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .expansion import Expansion, Nodes, Space, on_real_pairs
from .families import Chebyshev, Family
from .polynomials import Polynomial
from .ranges import Powers

# A term that is this large against the largest one sets the pace at which blocks fill.
_LEADING = 0.25
# The samples for a polynomial's extremes: in all, and the most and fewest for each degree.
_MOST_SAMPLES, _DENSEST, _SPARSEST = 1 << 21, 256, 3


@dataclass(frozen=True)
class Multiplier:
    """A polynomial p(x) whose modulus is at most 1 on the unit set."""

    polynomial: Polynomial
    # No value is below this. None if it takes complex ones.
    least: int | None

    @staticmethod
    def monomial(families: tuple[Family, ...], powers: Powers) -> "Multiplier":
        factors = [family.power(k).items() for family, k in zip(families, powers, strict=True)]
        terms = {tuple(k for k, _ in t): prod(c for _, c in t) for t in product(*factors)}
        least = -1 if any(power % 2 for power in powers) else int(not any(powers))
        is_real = all(f is Chebyshev for f, k in zip(families, powers, strict=True) if k)
        polynomial = Polynomial(families, tuple(terms), tuple(terms.values()))
        return Multiplier(polynomial, least if is_real else None)

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """Those along which it varies."""
        return tuple(axis for axis, degree in enumerate(self.polynomial.degrees) if degree)

    @cached_property
    def leading(self) -> list[Powers]:
        """The indices of its largest terms but the constant, with some along each of its axes."""
        sizes = {index: abs(c) for index, c in self.polynomial.items() if any(index)}
        found = [index for index, size in sizes.items() if size >= _LEADING * max(sizes.values())]
        units = np.eye(len(self.polynomial.families), dtype=int).tolist()
        return found + [tuple(units[a]) for a in self.axes if not any(k[a] for k in found)]

    def coupling(self, space: Space) -> NDArray[Any]:
        """G, the matrix of multiplication by p, cut to the space."""
        if isinstance(space, Nodes):
            matrix = np.diag(self.polynomial.at(space.points))
            return on_real_pairs(matrix) if space.is_paired else matrix
        return self.between(space, space)

    def between(self, rows: Expansion, columns: Expansion) -> NDArray[Any]:
        """The coefficients in `rows` of p times each polynomial of `columns`."""
        i, j = np.array(rows.indices).T[:, :, None], np.array(columns.indices).T[:, None]
        is_near = np.ones((len(rows), len(columns)), bool)
        for axis, degree in enumerate(self.polynomial.degrees):
            is_near &= abs(i[axis] - j[axis]) <= degree
        near_rows, near_columns = np.nonzero(is_near)
        i, j, table = i[:, near_rows, 0], j[:, 0, near_columns], self._table
        matrix = np.zeros(is_near.shape, table.dtype)
        ways = [rows.families[axis].links(i[axis], j[axis]) for axis in self.axes]
        for way in product(*ways):
            place = tuple(np.minimum(k, n - 1) for (k, _), n in zip(way, table.shape, strict=True))
            matrix[near_rows, near_columns] += prod(w for _, w in way) * table[place]
        return matrix

    @cached_property
    def _table(self) -> NDArray[Any]:
        """The coefficients along its axes, with a layer of zeros beyond."""
        values = np.array(self.polynomial.coefficients)
        table = np.zeros([self.polynomial.degrees[axis] + 2 for axis in self.axes], values.dtype)
        for index, value in zip(self.polynomial.indices, values, strict=True):
            table[tuple(index[axis] for axis in self.axes)] = value
        return table


def in_multipliers(polynomial: Polynomial) -> dict[Multiplier, complex]:
    """The weights of a sum that equals it. Monomials serve where they can: terms share them."""
    families, zero = polynomial.families, (0,) * len(polynomial.families)
    if max(map(sum, polynomial)) <= 1:
        terms = {Multiplier.monomial(families, index): c for index, c in polynomial.items()}
        return {key: c / key.polynomial.coefficients[0] for key, c in terms.items() if c}
    centre, radius, is_real = _enclosure(polynomial)
    shifted = dict(polynomial) | {zero: polynomial.get(zero, 0.0) - centre}
    unit = Polynomial(families, tuple(shifted), tuple(c / radius for c in shifted.values()))
    weights = {
        Multiplier.monomial(families, zero): centre,
        Multiplier(unit, -1 if is_real else None): radius,
    }
    return {key: weight for key, weight in weights.items() if weight}


def _enclosure(polynomial: Polynomial) -> tuple[complex, float, bool]:
    """The centre and the radius of a disc that holds all its values, and whether these are real."""
    whole = Multiplier(polynomial, None)
    families = [polynomial.families[axis] for axis in whole.axes]
    degrees = np.array(polynomial.degrees)[list(whole.axes)]
    centre = polynomial.get((0,) * len(polynomial.families), 0.0)
    radius = polynomial.bound - abs(centre)
    if set(families) != {Chebyshev} or np.iscomplexobj(whole._table):
        return centre, radius, False
    density = min(int((_MOST_SAMPLES / degrees.prod(dtype=float)) ** (1 / len(degrees))), _DENSEST)
    if density < _SPARSEST:
        return centre, radius, True
    values = whole._table
    for degree in degrees:
        x = np.cos(np.linspace(0, np.pi, min(density * degree, 1 << 13) + 1))
        values = np.tensordot(values, Chebyshev.values(x, degree + 2), (0, 1))
    # Ehlich and Zeller's bound on a polynomial between its samples.
    between = np.cos(np.pi / 2 * degrees / (np.array(values.shape) - 1)).prod()
    lo, hi = float(values.min()), float(values.max())
    sampled = (hi - lo) / 2 / between
    return ((lo + hi) / 2, sampled, True) if sampled < radius else (centre, radius, True)
