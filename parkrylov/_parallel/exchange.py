"""Move single rows of distributed arrays between ranks, through a PETSc star forest."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .layout import Layout
from .petsc import logged

Self = TypeVar("Self", bound="Exchange")


class Exchange:
    """Links this rank's *leaves* to the global `rows` of a layout, their *roots*.

    The transfers work inside a `with` block, and are collective. They take contiguous arrays
    whose rows are a whole number of 8-byte words.
    """

    def __init__(self, layout: Layout, rows: NDArray[Any]) -> None:
        self.layout, self.rows, self.size = layout, rows, len(rows)
        self._owners = np.searchsorted(layout.starts, rows, side="right") - 1
        self.neighbours = np.count_nonzero(np.bincount(self._owners))

    def __enter__(self: Self) -> Self:
        places = self.rows - np.array(self.layout.starts)[self._owners]
        roots = np.column_stack([self._owners, places]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(self.layout.comm)
        self._forest.setType(PETSc.SF.Type.BASIC)
        self._forest.setGraph(self.layout.local_size, None, roots)
        return self

    def __exit__(self, *exception: object) -> None:
        self._forest.destroy()

    @contextmanager
    def fetching(self, roots: NDArray[Any], leaves: NDArray[Any]) -> Iterator[None]:
        """Copy each root to its leaves while the block runs. It must not change those rows."""
        with _row_type(roots) as unit:
            self._forest.bcastBegin(unit, roots, leaves, MPI.REPLACE)
            yield
            with logged("Halo"):
                self._forest.bcastEnd(unit, roots, leaves, MPI.REPLACE)

    def fetch(self, roots: NDArray[Any]) -> NDArray[Any]:
        """The value of each leaf's root."""
        leaves = np.empty((self.size, *roots.shape[1:]), roots.dtype)
        with self.fetching(np.ascontiguousarray(roots), leaves):
            return leaves

    def send(self, leaves: NDArray[Any], roots: NDArray[Any], op: MPI.Op = MPI.REPLACE) -> None:
        """Put each leaf in the place of its root; or with `MPI.SUM`, add a double to it."""
        with _row_type(roots) as unit:
            self._forest.reduceBegin(unit, leaves, roots, op)
            self._forest.reduceEnd(unit, leaves, roots, op)


class Halo(Exchange):
    """The rows of other ranks that the local rows of some matrices refer to, in rising order."""

    def __init__(self, layout: Layout, matrices: Iterable[sparse.csr_matrix]) -> None:
        matrices = list(matrices) * (layout.comm.size > 1)
        # A table of all rows is far quicker than a search, and may be smaller than the matrices.
        self._has_table = layout.size <= sum(matrix.nnz for matrix in matrices)
        if self._has_table:
            is_read = np.zeros(layout.size, bool)
            for matrix in matrices:
                is_read[matrix.indices] = True
            is_read[layout.owned] = False
            super().__init__(layout, np.flatnonzero(is_read))
        else:
            foreign = [matrix.indices[_is_foreign(layout, matrix.indices)] for matrix in matrices]
            super().__init__(layout, np.unique(np.concatenate([np.empty(0, np.int64), *foreign])))

    def localised(self, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        """The matrix with its columns counting first the local rows, and then the halo's.

        On one rank it shares all its arrays with `matrix`, and on several none.
        """
        if self.layout.comm.size == 1:
            return sparse.csr_matrix((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
        count, columns = self.layout.local_size, matrix.indices
        if self._has_table:
            table = np.empty(self.layout.size, columns.dtype)
            table[self.layout.owned] = np.arange(count)
            table[self.rows] = count + np.arange(self.size)
            columns = table.take(columns)
        else:
            foreign = _is_foreign(self.layout, columns)
            columns = columns - self.layout.owned.start
            columns[foreign] = count + np.searchsorted(self.rows, matrix.indices[foreign])
        # These columns are out of order, and scipy sorts in place, which would mix up shared data.
        arrays = matrix.data.copy(), columns, matrix.indptr.copy()
        return sparse.csr_matrix(arrays, (count, count + self.size))

    def extend(self, local: NDArray[Any]) -> NDArray[Any]:
        """A vector's local entries followed by those of the halo."""
        return np.concatenate([local, self.fetch(local)])

    def fold(self, extended: NDArray[Any]) -> NDArray[Any]:
        """The transpose of `extend`: each halo entry is added at its owner."""
        local, outgoing = np.split(extended, [self.layout.local_size])
        self.send(outgoing, local, MPI.SUM)
        return local


def _is_foreign(layout: Layout, columns: NDArray[Any]) -> NDArray[np.bool_]:
    return (columns < layout.owned.start) | (columns >= layout.owned.stop)


@contextmanager
def _row_type(array: NDArray[Any]) -> Iterator[MPI.Datatype]:
    words, rest = divmod(array.itemsize * int(np.prod(array.shape[1:])), 8)
    assert not rest and array.flags.c_contiguous
    if words == 1:
        yield MPI.DOUBLE
        return
    unit = MPI.DOUBLE.Create_contiguous(words).Commit()
    try:
        yield unit
    finally:
        unit.Free()
