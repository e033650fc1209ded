"""What the entries of assembled matrices tell: a balanced norm, size, damping and growth."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._polynomials.families import Chebyshev, Family
from .._polynomials.ranges import Powers
from .halo import Halo

_BALANCING_SWEEPS = 12
# Balancing must shrink the operator by this factor to be worth a weighted norm.
_WORTHWHILE = 4.0
_LARGEST_WEIGHT = 2.0**40
_MOST_CORNER_TERMS = 5


@dataclass(frozen=True)
class Survey:
    """Facts on A(x) over the whole unit set, in the norm ‖`weights` · u‖."""

    # At least 1, so that the weighted norm bounds the 2-norm. None stands for all ones.
    weights: NDArray[Any] | None = None
    norm: float = 0.0
    # The size of what was summed to centre the range, which may have cancelled.
    entry_norm: float = 0.0
    # The share of the entries' total size that is negative diagonal: ½ for diffusion, 0 for waves.
    damping: float = 0.5
    # A bound on the logarithmic norm.
    log_norm: float = np.inf
    # There were no entries to look at.
    is_blind: bool = False


def survey(
    layout: Layout,
    terms: dict[Powers, sparse.csr_matrix],
    families: tuple[Family, ...],
    halo: Halo,
    *,
    cancellation: float,
    balance: bool,
) -> Survey:
    """Survey the polynomial Σ x^k terms[k], whose making lost the factor `cancellation`.

    Collective.
    """
    comm, shape = layout.comm, (layout.local_size, layout.local_size + halo.size)
    columns = {powers: halo.local_columns(term) for powers, term in terms.items()}
    sizes = [
        sparse.csr_matrix((abs(term.data), columns[powers], term.indptr), shape)
        for powers, term in terms.items()
    ]
    weights, row_sums, norm = _balance(layout, sizes, halo, _BALANCING_SWEEPS if balance else 0)
    if weights is not None:
        extended = halo.extend(weights)
        terms = {
            powers: _with_data(
                term,
                term.data * np.repeat(weights, np.diff(term.indptr)) / extended[columns[powers]],
            )
            for powers, term in terms.items()
        }
    constant = terms.get((0,) * len(families))
    trace = 0.0 if constant is None else constant.diagonal(layout.owned.start).real.sum()
    trace, total = summed(comm, np.array([trace, row_sums.sum()]))
    log_norm = _log_norm(layout, terms, families)
    return Survey(weights, norm, norm * cancellation, -trace / (total or 1), log_norm)


def _balance(
    layout: Layout, sizes: list[sparse.csr_matrix], halo: Halo, sweeps: int
) -> tuple[NDArray[Any] | None, NDArray[Any], float]:
    """Weights that even out row and column sums, with the row sums and the norm that result.

    This is Osborne's iteration, for all rows at once and therefore at half the step. The
    diagonal counts, so that a triangular matrix is not scaled without end.
    """

    def measure(weights: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], float]:
        inverse = 1 / halo.extend(weights)
        rows = weights * sum((size @ inverse for size in sizes), np.zeros(len(weights)))
        folded = halo.fold(sum((size.T @ weights for size in sizes), np.zeros(len(inverse))))
        columns = folded / weights
        norm = np.sqrt(largest(layout.comm, rows)) * np.sqrt(largest(layout.comm, columns))
        return rows, columns, norm

    weights = np.ones(layout.local_size)
    rows, columns, norm = plain_rows, _, plain_norm = measure(weights)
    for _ in range(sweeps):
        step = np.divide(columns, rows, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
        trial = weights * np.sqrt(np.sqrt(step))
        trial = np.minimum(trial * largest(layout.comm, 1 / trial), _LARGEST_WEIGHT)
        trial_rows, trial_columns, trial_norm = measure(trial)
        if not trial_norm < 0.9 * norm:
            break
        weights, rows, columns, norm = trial, trial_rows, trial_columns, trial_norm
    if not norm * _WORTHWHILE < plain_norm:
        return None, plain_rows, plain_norm
    return weights, rows, norm


def _log_norm(
    layout: Layout, terms: dict[Powers, sparse.csr_matrix], families: tuple[Family, ...]
) -> float:
    """Gershgorin's bound on the Hermitian part, which is convex in the values of the monomials.

    So the corners of their box decide. Past a few terms, and on a disc, the triangle inequality
    stands in.
    """
    first = layout.owned.start
    rest = np.zeros(layout.local_size)
    fixed = sparse.csr_matrix((layout.local_size, layout.size))
    varying: list[tuple[sparse.csr_matrix, tuple[int, int]]] = []
    for powers, term in terms.items():
        adjoint = _adjoint(layout, term)
        real = all(f is Chebyshev for f, power in zip(families, powers, strict=True) if power)
        if not any(powers):
            fixed = term + adjoint
        elif real and len(varying) < _MOST_CORNER_TERMS:
            varying.append((term + adjoint, (-1 if any(p % 2 for p in powers) else 0, 1)))
        else:
            rest += _row_sums(term) + _row_sums(adjoint)
    varying = [(part, ends) for part, ends in varying if part.nnz]
    bound = -np.inf
    for corner in product(*(ends for _, ends in varying)):
        total = fixed
        for value, (part, _) in zip(corner, varying, strict=True):
            total = total + value * part
        diagonal = total.diagonal(first).real
        discs = diagonal - abs(diagonal) + _row_sums(total) + rest
        bound = max(bound, discs.max(initial=-np.inf))
    return largest(layout.comm, bound) / 2


def _adjoint(layout: Layout, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """This rank's rows of the conjugate transpose."""
    if layout.comm.size == 1:
        return matrix.T.tocsr().conj(copy=False)
    owned, entries = layout.owned, matrix.tocoo(copy=False)
    foreign = np.flatnonzero((entries.col < owned.start) | (entries.col >= owned.stop))
    foreign = foreign[np.argsort(entries.col[foreign], kind="stable")]
    cuts = np.searchsorted(entries.col[foreign], layout.starts[1:-1])
    parcels = layout.comm.alltoall(
        [
            (entries.data[part], entries.col[part], entries.row[part] + np.int64(owned.start))
            for part in np.split(foreign, cuts)
        ]
    )
    data, rows, columns = map(np.concatenate, zip(*parcels, strict=True))
    result = sparse.csr_matrix((data, (rows - owned.start, columns)), matrix.shape)
    block = matrix[:, owned].T.tocsr()
    shifted = block.indices.astype(matrix.indices.dtype) + owned.start
    result = result + sparse.csr_matrix((block.data, shifted, block.indptr), matrix.shape)
    return result.conj(copy=False)


def _row_sums(matrix: sparse.csr_matrix) -> NDArray[Any]:
    # As a product with one column: scipy's own sum makes a vector of global size.
    column = np.zeros(matrix.nnz, matrix.indices.dtype)
    squashed = sparse.csr_matrix((abs(matrix.data), column, matrix.indptr), (matrix.shape[0], 1))
    return squashed @ np.ones(1)


def _with_data(matrix: sparse.csr_matrix, data: NDArray[Any]) -> sparse.csr_matrix:
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)
