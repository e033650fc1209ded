"""One matrix or vector as the caller holds it, turned into this rank's rows of it."""

import copy
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import collective, same_ranks
from .._parallel.entries import entries_of
from .._parallel.layout import Layout
from .._parallel.petsc import as_scalars
from .._parallel.shells import shell_in_layout


@dataclass(frozen=True)
class Operand:
    """A checked copy of a matrix or a vector, or a reference to a Mat that has no entries."""

    name: str
    shape: tuple[int, ...]
    # This rank's rows in `layout`, or all rows if that is None.
    rows: Any
    layout: Layout | None

    @property
    def size(self) -> str:
        """The shape in words."""
        return "of length " * (len(self.shape) == 1) + " x ".join(map(str, self.shape))

    def in_layout(self, layout: Layout) -> Any:
        """Collective."""
        if self.layout is None:
            if layout.local_size == layout.size:
                return self.rows
            # A slice of a numpy array would keep the whole alive.
            rows = self.rows[layout.owned]
            return rows if sparse.issparse(rows) else rows.copy()
        if isinstance(self.rows, PETSc.Mat):
            return shell_in_layout(self.rows, self.layout, layout)
        return self.layout.move(self.rows, layout)

    def transposed_in_layout(self, layout: Layout) -> sparse.csr_matrix:
        """The rows of the transpose, taking a vector for a matrix of one row. Collective."""
        if len(self.shape) == 1:
            return sparse.csr_matrix(self.in_layout(layout)[:, None])
        if self.layout is None:
            return self.rows[:, layout.owned].T.tocsr()
        if isinstance(self.rows, PETSc.Mat):
            raise InputError(
                f"{self.name} has the type {self.rows.getType()}, whose entries cannot be read; "
                "give it as an AIJ or dense Mat, or as an array"
            )
        entries = self.rows.tocoo()
        owners = np.searchsorted(layout.starts, entries.col, side="right") - 1
        triples = (entries.data, entries.col, entries.row + self.layout.owned.start)
        parcels = [[part[owners == rank] for part in triples] for rank in range(layout.comm.size)]
        data, rows, columns = map(np.concatenate, zip(*layout.comm.alltoall(parcels), strict=True))
        shape = (layout.local_size, self.shape[0])
        return sparse.csr_matrix((data, (rows - layout.owned.start, columns)), shape)


def matrix_operand(given: Any, name: str, comm: MPI.Intracomm) -> Operand:
    """Collective."""
    if not isinstance(given, PETSc.Mat):
        with collective(comm):
            array = numeric(given, name)
            if array.ndim != 2 and array.shape != ():
                raise InputError(f"{name} must be a matrix, but has the shape {array.shape}")
            rows = sparse.csr_matrix(array, copy=True)
        return _operand(name, rows.shape, rows, None, comm)
    layout = _layout_of(given, name, comm)
    with collective(comm):
        if not given.getType() or not given.isAssembled():
            raise InputError(f"{name} is not assembled; call its assemble() first")
    if (entries := entries_of(given)) is not None:
        return _operand(name, given.getSize(), entries, layout, comm)
    if layout is None:
        raise InputError(f"{name} is a sequential {given.getType()} Mat; pass comm=PETSc.COMM_SELF")
    # A reference of our own, in case the caller destroys theirs.
    return Operand(name, given.getSize(), copy.copy(given), layout)


def vector_operand(given: Any, name: str, comm: MPI.Intracomm) -> Operand:
    """Collective."""
    if isinstance(given, PETSc.Vec):
        layout = _layout_of(given, name, comm)
        return _operand(name, (given.getSize(),), given.array_r.copy(), layout, comm)
    with collective(comm):
        array = numeric(given, name)
        if sum(length != 1 for length in array.shape) > 1:
            raise InputError(
                f"{name} must be a vector, but has the shape {array.shape}; give a polynomial "
                "in eps as a list of vectors"
            )
        rows = (array.toarray() if sparse.issparse(array) else np.asarray(array)).flatten()
    return _operand(name, rows.shape, rows, None, comm)


def numeric(given: Any, name: str) -> Any:
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries; say what they stand for, with its filled()")
    try:
        array = given if sparse.issparse(given) else np.asarray(given)
    except (TypeError, ValueError):
        array = np.empty(0, object)
    if isinstance(given, PETSc.Object) or array.dtype.kind not in "biufc":
        raise InputError(
            f"{name} cannot be a {type(given).__name__}; a matrix is a PETSc Mat, a scipy sparse "
            "matrix or an array of numbers, and a vector is a Vec or an array of numbers"
        )
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _operand(
    name: str, shape: tuple[int, ...], rows: Any, layout: Layout | None, comm: MPI.Intracomm
) -> Operand:
    with collective(comm):
        if sparse.issparse(rows):
            rows.sum_duplicates()
            rows.eliminate_zeros()
            rows.data = values = as_scalars(rows.data, name)
        else:
            rows = values = as_scalars(rows, name)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            if sparse.issparse(rows):
                row = int(np.searchsorted(rows.indptr, row, side="right")) - 1
            row += layout.owned.start if layout else 0
            raise InputError(f"{name} holds NaN or Inf in row {row} (counted from 0); remove it")
    if layout is None and comm.size > 1:
        parts = (rows.indptr, rows.indices, values) if sparse.issparse(rows) else (values,)
        prints = comm.allgather((shape, *(zlib.crc32(np.ascontiguousarray(p).data) for p in parts)))
        if len(set(prints)) > 1:
            raise InputError(
                f"{name} differs from rank to rank; give an array whole and the same on every "
                "rank (seed any random numbers), or give a distributed PETSc object"
            )
    return Operand(name, shape, rows, layout)


def _layout_of(given: PETSc.Mat | PETSc.Vec, name: str, comm: MPI.Intracomm) -> Layout | None:
    """None for a sequential object that every rank holds whole."""
    with collective(comm):
        if not given or not given.getType():
            raise InputError(f"{name} is a PETSc object that was destroyed or never set up")
        own = given.getComm().tompi4py()
        whole = own.size == 1 < comm.size
        if not whole and not same_ranks(own, comm):
            raise InputError(f"{name} lives on other ranks than the run; create it on its comm")
    if whole:
        return None
    # Not from the ownership range, which PETSc leaves empty in a Mat converted to SELL.
    rows = given.getLocalSize()
    return Layout.of_local_size(comm, rows[0] if isinstance(rows, tuple) else rows)
