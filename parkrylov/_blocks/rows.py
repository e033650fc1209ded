"""Operations on a rank's rows of a sparse matrix that make nothing of global size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.layout import Layout


def adjoint(layout: Layout, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """This rank's rows of the conjugate transpose. Collective."""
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


def row_sums(matrix: sparse.csr_matrix) -> NDArray[Any]:
    """Of the absolute values."""
    # As a product with one column: scipy's own sum makes a vector of global size.
    column = np.zeros(matrix.nnz, matrix.indices.dtype)
    squashed = sparse.csr_matrix((abs(matrix.data), column, matrix.indptr), (matrix.shape[0], 1))
    return squashed @ np.ones(1)


def with_data(matrix: sparse.csr_matrix, data: NDArray[Any]) -> sparse.csr_matrix:
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)
