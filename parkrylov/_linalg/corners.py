"""Bound a logarithmic norm of a matrix polynomial over the whole unit set.

Each such norm is convex in the values of the multipliers, so the corners of their box decide.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.collective import largest
from .._parallel.exchange import Halo
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.multipliers import Multiplier
from .sparse_rows import adjoint, by_rows, row_sums, with_adjoint, with_data
from .spectrum import Spectrum, Verdict

_MOST_CORNER_TERMS = 5
# A term whose discs reach no farther than this to one side matters at one end of its range only.
_NEGLIGIBLE = 1e-9
# Against the excess that is aimed at: an eigenvalue that spoils any proof, and a bound that no
# smaller one improves on.
_HOPELESS, _FAR_BELOW = 3.0, 0.01
# A bound against the eigenvalue, and against the bound before.
_NEAR, _QUICKLY = 1.2, 0.75


@dataclass(frozen=True)
class Corners:
    """S(x) = Σ p(x) S_p, measured against a positive diagonal D. Every call is collective."""

    layout: Layout
    metric: NDArray[Any]
    fixed: sparse.csr_matrix
    # Each with the least value of its multiplier, whose greatest is 1.
    varying: list[tuple[sparse.csr_matrix, int]]
    # For each row, a bound on what is in neither: past a few terms, and on a disc.
    rest: NDArray[Any]

    @classmethod
    def of(
        cls,
        layout: Layout,
        terms: AffineOperator[Multiplier],
        metric: NDArray[Any] | None = None,
        hermitian: bool = True,
    ) -> "Corners":
        """Of the terms' Hermitian parts, or else of the terms as they are."""
        metric = np.ones(layout.local_size) if metric is None else metric
        fixed, rest = sparse.csr_matrix((layout.local_size, layout.size)), np.zeros(len(metric))
        varying: list[tuple[sparse.csr_matrix, int]] = []
        for key, term in terms.items():
            if key.least is None:
                rest += (
                    row_sums(term) + row_sums(adjoint(layout, term) if hermitian else term)
                ) / 2
                continue
            part = with_adjoint(layout, term) if hermitian else term
            if not key.axes:
                fixed = fixed + part if fixed.nnz else part
                continue
            centres, radii = _discs(layout, part)
            if largest(layout.comm, (sizes := radii + abs(centres)) / metric) <= _NEGLIGIBLE:
                rest += sizes
                continue
            for sign, value in ((1, key.least), (-1, 1)):
                reach = np.maximum(radii + sign * centres, 0)
                if largest(layout.comm, reach / metric) <= _NEGLIGIBLE:
                    fixed, rest = fixed + value * part, rest + 2 * reach
                    break
            else:
                if len(varying) < _MOST_CORNER_TERMS:
                    varying.append((part, key.least))
                else:
                    rest += sizes
        return cls(layout, metric, fixed, varying, rest)

    def __iter__(self) -> Iterator[sparse.csr_matrix]:
        for corner in product(*((least, 1) for _, least in self.varying)):
            parts = (value * part for value, (part, _) in zip(corner, self.varying, strict=True))
            yield sum(parts, self.fixed)

    def by_discs(self) -> float:
        """Gershgorin's bound on the logarithmic ∞-norm of D⁻¹S, and so on its eigenvalues."""
        bound = -np.inf
        for matrix in self:
            reach = (np.add(*_discs(self.layout, matrix)) + self.rest) / self.metric
            bound = max(bound, reach.max(initial=-np.inf))
        return largest(self.layout.comm, bound)

    def by_lanczos(self, excess: float, most_steps: float = np.inf) -> float:
        """A bound on the eigenvalues of D⁻¹S for a Hermitian S, which may be infinite.

        If none is above 0 and the steps suffice, it is at most about `excess`.
        """
        bound = -np.inf
        for matrix in self:
            spectrum = Spectrum(self.layout, matrix, self.metric)
            bound = max(bound, spectrum.upper_bound(_near_zero(excess), most_steps))
            if bound > _HOPELESS * excess and self.varying:
                return np.inf
        return bound + largest(self.layout.comm, self.rest / self.metric)


def in_rows_times(terms: AffineOperator[Any], factors: NDArray[Any]) -> AffineOperator[Any]:
    return terms.mapped(lambda A: by_rows(np.multiply, A, factors))


def weighted(layout: Layout, terms: AffineOperator[Any], weights: Any) -> AffineOperator[Any]:
    """W A W⁻¹."""
    if weights is None:
        return terms
    with Halo(layout, terms.values()) as halo:
        of_columns = halo.extend(weights)
    rows = in_rows_times(terms, weights)
    return rows.mapped(lambda A: with_data(A, A.data / of_columns[halo.localised(A).indices]))


def _near_zero(excess: float) -> Verdict:
    """A gap in the spectrum makes the bound fall quickly, and then a few more steps pay."""
    bounds = [np.inf]

    def is_settled(reached: float, bound: float) -> bool:
        bounds.append(bound)
        is_falling = _FAR_BELOW * excess < bound < _QUICKLY * bounds[-2]
        is_near = bound <= max(excess, _NEAR * reached)
        return reached > _HOPELESS * excess or (is_near and not is_falling)

    return is_settled


def _discs(layout: Layout, matrix: sparse.csr_matrix) -> tuple[NDArray[Any], NDArray[Any]]:
    """The real part of each centre, and each radius."""
    diagonal = matrix.diagonal(layout.owned.start)
    return diagonal.real, row_sums(matrix) - abs(diagonal)
