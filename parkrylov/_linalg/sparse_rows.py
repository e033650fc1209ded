"""Operations on a rank's rows of a sparse matrix that make nothing of global size."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.layout import Layout

_RUN_ENTRIES = 1 << 15


def adjoint(layout: Layout, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """This rank's rows of the conjugate transpose. Collective."""
    if layout.comm.size == 1:
        return matrix.T.tocsr().conj(copy=False)
    first, count = layout.owned.start, layout.local_size
    columns = matrix.indices - first
    foreign = np.flatnonzero((columns < 0) | (columns >= count))
    rows = np.repeat(first + np.arange(count), np.diff(np.searchsorted(foreign, matrix.indptr)))
    entries = matrix.data[foreign], matrix.indices[foreign], rows
    parcels = [[each[chosen] for each in entries] for chosen in by_owner(layout, entries[1])]
    data, rows, theirs = map(np.concatenate, zip(*layout.comm.alltoall(parcels), strict=True))
    result = sparse.csr_matrix((data, (rows - first, theirs)), matrix.shape)
    # A further column takes the foreign entries, which is quicker than to pick the others.
    columns[foreign] = count
    block = sparse.csr_matrix((matrix.data, columns, matrix.indptr), (count, count + 1)).tocsc()
    end = block.indptr[count]
    shifted = block.indices[:end].astype(matrix.indices.dtype) + first
    result += sparse.csr_matrix((block.data[:end], shifted, block.indptr[:-1]), matrix.shape)
    return result.conj(copy=False)


def rows_of(matrix: sparse.csr_matrix, entries: NDArray[Any]) -> NDArray[Any]:
    """The local row of each of these entries."""
    return np.searchsorted(matrix.indptr, entries, side="right") - 1


def row_sums(matrix: sparse.csr_matrix, of: Callable[[Any], Any] = abs) -> NDArray[Any]:
    """Of the absolute values, or of another real function of the entries."""
    sums = np.zeros(matrix.shape[0])
    for rows, entries, lengths in _runs(matrix):
        filled = rows.start + np.flatnonzero(lengths)
        firsts = matrix.indptr[filled] - entries.start
        sums[filled] = np.add.reduceat(of(matrix.data[entries]), firsts)
    return sums


def by_rows(
    operation: np.ufunc, matrix: sparse.csr_matrix, values: Any, in_place: bool = False
) -> sparse.csr_matrix:
    """The operation between each entry and its row's value."""
    data = matrix.data if in_place else np.empty(matrix.nnz, np.result_type(matrix.data, values))
    for rows, entries, lengths in _runs(matrix):
        operation(matrix.data[entries], np.repeat(values[rows], lengths), out=data[entries])
    return with_data(matrix, data)


def _runs(matrix: sparse.csr_matrix) -> Iterator[tuple[slice, slice, NDArray[Any]]]:
    """Rows, their entries and their lengths, so few at a time that temporaries stay in cache."""
    count = matrix.shape[0]
    step = max(_RUN_ENTRIES * count // max(matrix.nnz, 1), 1)
    for first in range(0, count, step):
        starts = matrix.indptr[first : first + step + 1]
        yield slice(first, first + step), slice(starts[0], starts[-1]), np.diff(starts)


def with_adjoint(layout: Layout, matrix: sparse.csr_matrix, sign: int = 1) -> sparse.csr_matrix:
    """The Hermitian part, or with the sign −1 the rest. Collective."""
    result, operation = adjoint(layout, matrix), operator.iadd if sign > 0 else operator.isub
    if have_one_pattern(result, matrix):
        operation(result.data, matrix.data)
    else:
        result = operation(result, matrix)
    result.data *= sign / 2
    return result


def have_one_pattern(first: sparse.csr_matrix, second: sparse.csr_matrix) -> bool:
    is_alike = np.array_equal(first.indptr, second.indptr)
    return is_alike and np.array_equal(first.indices, second.indices)


def with_data(matrix: sparse.csr_matrix, data: NDArray[Any]) -> sparse.csr_matrix:
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def entries_where(matrix: sparse.csr_matrix, is_kept: NDArray[np.bool_]) -> sparse.csr_matrix:
    """Of the entries that are not zero."""
    kept = sparse.csr_matrix(
        (matrix.data * is_kept, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape
    )
    kept.eliminate_zeros()
    return kept


def diagonal_matrix(layout: Layout, values: NDArray[Any]) -> sparse.csr_matrix:
    starts = np.arange(layout.local_size + 1)
    entries = values, layout.owned.start + starts[:-1], starts
    return sparse.csr_matrix(entries, (layout.local_size, layout.size))


def summed_moduli(
    layout: Layout, weights: Iterable[complex], terms: Iterable[sparse.csr_matrix]
) -> sparse.csr_matrix:
    """Σ |weight · term|, entry by entry."""
    pairs = zip(weights, terms, strict=True)
    parts = (with_data(term, abs(weight * term.data)) for weight, term in pairs if weight)
    return sum(parts, sparse.csr_matrix((layout.local_size, layout.size)))


def pattern_of(matrices: Iterable[sparse.csr_matrix], shape: tuple[int, int]) -> sparse.csr_matrix:
    """True wherever one of the matrices stores an entry."""
    patterns = [with_data(matrix, np.ones(matrix.nnz, bool)) for matrix in matrices]
    return sum(patterns[1:], patterns[0]) if patterns else sparse.csr_matrix(shape, dtype=bool)


def scattered(matrix: sparse.csr_matrix, places: NDArray[Any], target: Layout) -> sparse.csr_matrix:
    """This rank's rows in `target`, when each local row goes to its global place. Collective."""
    if target.comm.size > 1:
        parcels: list[Any] = [(matrix[rows], places[rows]) for rows in by_owner(target, places)]
        # What stays need not be packed.
        own, parcels[target.comm.rank] = parcels[target.comm.rank], None
        parts = [each or own for each in target.comm.alltoall(parcels)]
        matrix = sparse.vstack([part for part, _ in parts], "csr")
        places = np.concatenate([its_places for _, its_places in parts])
    return matrix if np.all(np.diff(places) > 0) else matrix[inverse(places - target.owned.start)]


def by_owner(layout: Layout, rows: NDArray[Any]) -> list[NDArray[Any]]:
    """For each rank, where its own are among these global rows."""
    size = layout.comm.size
    # Short integers are sorted by their digits.
    owners = np.searchsorted(layout.starts[1:], rows, side="right").astype(np.min_scalar_type(size))
    cuts = np.cumsum(np.bincount(owners, minlength=size))[:-1]
    return np.split(np.argsort(owners, kind="stable"), cuts)


def inverse(permutation: NDArray[Any]) -> NDArray[Any]:
    places = np.empty(len(permutation), np.int64)
    places[permutation] = np.arange(len(permutation))
    return places


def is_diagonal(layout: Layout, matrix: sparse.csr_matrix) -> bool:
    """Whether no rank stores an entry off the diagonal. Collective."""
    rows = layout.owned.start + np.flatnonzero(np.diff(matrix.indptr))
    return all(layout.comm.allgather(np.array_equal(matrix.indices, rows)))
