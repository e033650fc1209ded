"""Recognise a coefficient that stands outside the derivatives, as in c(x, ε)² Δu.

Then the terms are row scalings of the constant one, B: their sum is a(x) B with a diagonal a(x).
Growth needs a bound for each x on its own, so the inner product may depend on x. Where a(x) is
positive, 1 / a(x) acts as a lumped mass, and what is left to bound is B.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.multipliers import Multiplier
from .sparse_rows import by_rows, diagonal_matrix, row_sums, with_data
from .symmetriser import symmetriser

# Of a row's sum, what a term may lack of being a scaling.
_MISFIT = 1e-5
_ROUNDS = 3

# The values for each row that go with each multiplier, whose own values are real.
Slopes = dict[Multiplier, NDArray[Any]]


@dataclass(frozen=True)
class RowScaling:
    """a(x) = 1 + Σ p(x) `slopes`[p], which is positive on the whole unit set."""

    layout: Layout
    one: Multiplier
    slopes: Slopes
    # For each row, no a(x) is below this.
    lowest: NDArray[Any]
    # It holds all entries of 1 / a(x).
    interval: tuple[float, float]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, layout: Layout, terms: AffineOperator[Multiplier]) -> "RowScaling | None":
        """None unless the terms are such scalings, outside their diagonals. Collective."""
        one = next((key for key in terms if not key.axes), None)
        if one is None or len(terms) == 1 or any(key.least is None for key in terms):
            return None
        links = terms.mapped(lambda A: A - diagonal_matrix(layout, A.diagonal(layout.owned.start)))
        base, slopes = links[one], {}
        signs, sizes = with_data(base, abs(base.data) / base.data), row_sums(base)
        for key in (key for key in terms if key.axes):
            overlaps = row_sums(links[key].multiply(signs), np.real)
            slopes[key] = overlaps / np.where(sizes, sizes, 1)
            misfits = row_sums(links[key] - by_rows(np.multiply, base, slopes[key]))
            if largest(layout.comm, not np.all(misfits <= _MISFIT * sizes)):
                return None
        lowest = 1 - _highest({key: -each for key, each in slopes.items()})
        if largest(layout.comm, not np.all(lowest > 0)):
            return None
        interval = 1 / largest(layout.comm, 1 + _highest(slopes)), largest(layout.comm, 1 / lowest)
        return cls(layout, one, slopes, lowest, interval)

    def removed(self, terms: AffineOperator[Multiplier]) -> AffineOperator[Multiplier]:
        """Terms that bound the sum of these, divided by a(x). Any terms will do.

        The constant one has the largest real diagonal that any x gives. The others bound the rest
        entry by entry, so their multipliers count as complex.
        """
        layout = self.layout
        zero = sparse.csr_matrix((layout.local_size, layout.size))
        base, diagonals, result = terms.get(self.one, zero), {}, {}
        for key in (key for key in {**self.slopes, **terms} if key.axes):
            rest = terms.get(key, zero)
            if key in self.slopes:
                rest = rest - by_rows(np.multiply, base, self.slopes[key])
            if key.least is not None:
                diagonals[key] = rest.diagonal(layout.owned.start).real
                rest = rest - diagonal_matrix(layout, diagonals[key])
            result[Multiplier(key.polynomial, None)] = by_rows(np.divide, rest, self.lowest)
        base = base + diagonal_matrix(layout, self._highest_ratio(diagonals))
        return AffineOperator({self.one: base} | result)

    def _highest_ratio(self, above: Slopes) -> NDArray[Any]:
        """A bound on Σ p(x) `above`[p] / a(x), by Dinkelbach's iteration over the corners."""
        ratio, below = 0 * self.lowest, {key: self.slopes.get(key, 0) for key in above}
        for _ in range(_ROUNDS):
            corner = _best_corner({key: above[key] - ratio * below[key] for key in above})
            ratio = _at(corner, above) / (1 + _at(corner, below))
        excess = _highest({key: above[key] - ratio * below[key] for key in above}) - ratio
        return ratio + np.maximum(excess, 0) / self.lowest


def symmetrisers(
    layout: Layout, terms: AffineOperator[Multiplier]
) -> Iterator[tuple[NDArray[Any], RowScaling | None]]:
    """Diagonals that may make the terms symmetric, as they are or once scaled. Collective."""
    first = min(terms, key=lambda key: bool(key.axes), default=None)
    if first is not None and (D := symmetriser(layout, terms[first])) is not None:
        yield D, None
        if scaling := RowScaling.of(layout, terms):
            yield D, scaling


def _best_corner(slopes: Slopes) -> Slopes:
    return {key: np.where(each > 0, 1, key.least or 0) for key, each in slopes.items()}


def _at(corner: Slopes, slopes: dict[Multiplier, Any]) -> Any:
    return sum(corner[key] * slopes[key] for key in corner)


def _highest(slopes: Slopes) -> Any:
    return _at(_best_corner(slopes), slopes)
