"""Gershgorin's bound on the logarithmic norm of a matrix polynomial, over the whole unit set."""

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
from .sparse_rows import adjoint, row_sums, with_data

_MOST_CORNER_TERMS = 5


def log_norm_bound(
    layout: Layout, terms: AffineOperator[Multiplier], weights: NDArray[Any] | None
) -> float:
    """A bound on the largest eigenvalue of the Hermitian part of W A(x) W⁻¹. Collective.

    It is convex in the values of the multipliers, so the corners of their box decide. Past a few
    terms, and on a disc, the triangle inequality stands in.
    """
    rest = np.zeros(layout.local_size)
    fixed = sparse.csr_matrix((layout.local_size, layout.size))
    varying: list[tuple[sparse.csr_matrix, tuple[int, int]]] = []
    for key, term in (terms if weights is None else _weighted(layout, terms, weights)).items():
        mirrored = adjoint(layout, term)
        if not key.axes:
            fixed = term + mirrored
        elif key.least is not None and len(varying) < _MOST_CORNER_TERMS:
            varying.append((term + mirrored, (key.least, 1)))
        else:
            rest += row_sums(term) + row_sums(mirrored)
    varying = [(part, ends) for part, ends in varying if part.nnz]
    bound = -np.inf
    for corner in product(*(ends for _, ends in varying)):
        total = fixed
        for value, (part, _) in zip(corner, varying, strict=True):
            total = total + value * part if value else total
        diagonal = total.diagonal(layout.owned.start).real
        discs = diagonal - abs(diagonal) + row_sums(total) + rest
        bound = max(bound, discs.max(initial=-np.inf))
    return largest(layout.comm, bound) / 2


def _weighted(layout: Layout, terms: AffineOperator, weights: NDArray[Any]) -> AffineOperator:
    with Halo(layout, terms.values()) as halo:
        of_columns = halo.extend(weights)

    def weigh(term: sparse.csr_matrix) -> sparse.csr_matrix:
        of_rows = np.repeat(weights, np.diff(term.indptr))
        return with_data(term, term.data * of_rows / of_columns[halo.localised(term).indices])

    return terms.mapped(weigh)
