"""Operations on a rank's rows of a sparse matrix that make nothing of global size."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.layout import Layout


def adjoint(layout: Layout, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """This rank's rows of the conjugate transpose. Collective."""
    if layout.comm.size == 1:
        return matrix.T.tocsr().conj(copy=False)
    first, count = layout.owned.start, layout.local_size
    columns = matrix.indices - first
    foreign = np.flatnonzero((columns < 0) | (columns >= count))
    foreign = foreign[np.argsort(columns[foreign], kind="stable")]
    rows = first + rows_of(matrix, foreign)
    entries = matrix.data[foreign], matrix.indices[foreign], rows
    cuts = np.searchsorted(entries[1], layout.starts[1:-1])
    parcels = list(zip(*(np.split(each, cuts) for each in entries), strict=True))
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


def row_sums(matrix: sparse.csr_matrix) -> NDArray[Any]:
    """Of the absolute values."""
    # As a product with one column: scipy's own sum makes a vector of global size.
    column = np.zeros(matrix.nnz, matrix.indices.dtype)
    squashed = sparse.csr_matrix((abs(matrix.data), column, matrix.indptr), (matrix.shape[0], 1))
    return squashed @ np.ones(1)


def with_data(matrix: sparse.csr_matrix, data: NDArray[Any]) -> sparse.csr_matrix:
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def pattern_of(matrices: Iterable[sparse.csr_matrix], shape: tuple[int, int]) -> sparse.csr_matrix:
    """True wherever one of the matrices stores an entry."""
    patterns = [with_data(matrix, np.ones(matrix.nnz, bool)) for matrix in matrices]
    return sum(patterns[1:], patterns[0]) if patterns else sparse.csr_matrix(shape, dtype=bool)


def scattered(matrix: sparse.csr_matrix, places: NDArray[Any], target: Layout) -> sparse.csr_matrix:
    """This rank's rows in `target`, when each local row goes to its global place. Collective."""
    if target.comm.size > 1:
        owners = np.searchsorted(target.starts, places, side="right") - 1
        chosen = np.split(
            np.argsort(owners, kind="stable"),
            np.cumsum(np.bincount(owners, minlength=target.comm.size))[:-1],
        )
        parts = target.comm.alltoall([(matrix[rows], places[rows]) for rows in chosen])
        matrix = sparse.vstack([part for part, _ in parts], "csr")
        places = np.concatenate([its_places for _, its_places in parts])
    return matrix[inverse(places - target.owned.start)]


def inverse(permutation: NDArray[Any]) -> NDArray[Any]:
    places = np.empty(len(permutation), np.int64)
    places[permutation] = np.arange(len(permutation))
    return places


def is_diagonal(layout: Layout, matrix: sparse.csr_matrix) -> bool:
    """Whether no rank stores an entry off the diagonal. Collective."""
    rows = np.repeat(np.arange(layout.owned.start, layout.owned.stop), np.diff(matrix.indptr))
    return all(layout.comm.allgather(np.array_equal(matrix.indices, rows)))
