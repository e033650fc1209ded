"""The bridge between PETSc objects and the rows of them that this rank owns."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .collective import collective
from .layout import Layout

SCALAR = np.dtype(PETSc.ScalarType)
# The same in single precision.
COARSE = np.dtype(np.complex64 if SCALAR.kind == "c" else np.float32)

_PATIENCE_SECONDS = 10.0

# An assembled matrix is kept as its local rows, with global column numbers. That copy is safe
# from later changes by the caller and needs no collective destruction. Any other stays a Mat.
Matrix: TypeAlias = sparse.csr_matrix | PETSc.Mat


def as_scalars(values: NDArray[Any], name: str) -> NDArray[Any]:
    """`values` in PETSc's scalar type; never drops an imaginary part. Not collective."""
    if np.iscomplexobj(values) and SCALAR.kind != "c":
        if np.any(values.imag):
            raise InputError(
                f"{name} is complex, but this PETSc has real scalars; use a complex build of "
                "PETSc (configured --with-scalar-type=complex; on Debian, point PETSC_DIR and "
                "SLEPC_DIR at the complex build)"
            )
        values = values.real
    return np.asarray(values, SCALAR)


def new_vec(layout: Layout, rows: NDArray[Any]) -> PETSc.Vec:
    """A Vec with a copy of these local rows. Collective; the caller destroys it."""
    vec = PETSc.Vec().createMPI((layout.local_size, layout.size), comm=layout.comm)
    vec.array[:] = rows
    return vec


def vec_around(layout: Layout, rows: NDArray[Any]) -> PETSc.Vec:
    """The same, without the copy if it can. Nothing else may use these rows afterwards."""
    if layout.comm.size == 1:
        # PETSc would make it of another type.
        return new_vec(layout, rows)
    memory, sizes = np.ascontiguousarray(rows, SCALAR), (layout.local_size, layout.size)
    return PETSc.Vec().createWithArray(memory, sizes, comm=layout.comm)


def new_mat(layout: Layout, rows: sparse.csr_matrix, columns: Layout | None = None) -> PETSc.Mat:
    """An AIJ Mat with a copy of these local rows. Collective; the caller destroys it."""
    columns = columns or layout
    rows.sum_duplicates()
    mat = PETSc.Mat().create(layout.comm)
    mat.setSizes(((layout.local_size, layout.size), (columns.local_size, columns.size)))
    mat.setType(PETSc.Mat.Type.AIJ)
    index = PETSc.IntType
    mat.setPreallocationCSR(
        (rows.indptr.astype(index), rows.indices.astype(index), rows.data.astype(SCALAR))
    )
    mat.assemble()
    return mat


def local_rows(mat: PETSc.Mat) -> sparse.csr_matrix:
    """A copy of this rank's rows of an AIJ Mat, with global column numbers."""
    indptr, indices, data = mat.getValuesCSR()
    return sparse.csr_matrix((data, indices, indptr), (len(indptr) - 1, mat.getSize()[1]))


@contextmanager
def as_mat(layout: Layout, matrix: Matrix) -> Iterator[PETSc.Mat]:
    """`matrix` as a Mat for the length of the block. Collective."""
    if isinstance(matrix, PETSc.Mat):
        yield matrix
        return
    mat = new_mat(layout, matrix)
    try:
        yield mat
    finally:
        mat.destroy()


@contextmanager
def multiplier(layout: Layout, mat: PETSc.Mat) -> Iterator[Any]:
    """A function from this rank's rows of x to those of `mat` x. Collective, as is that."""
    x, y = (new_vec(layout, np.zeros(layout.local_size)) for _ in range(2))

    def multiply(rows: NDArray[Any]) -> NDArray[Any]:
        x.array[:] = rows
        with user_code(layout):
            mat.mult(x, y)
        return y.array_r.copy()

    try:
        yield multiply
    finally:
        x.destroy()
        y.destroy()


def product(layout: Layout, matrix: Matrix, rows: NDArray[Any]) -> NDArray[Any]:
    """This rank's rows of a single product. Collective."""
    with as_mat(layout, matrix) as mat, multiplier(layout, mat) as multiply:
        return multiply(rows)


def user_code(layout: Layout, runs: bool = True) -> AbstractContextManager[None]:
    """Guard a call that `runs` a shell matrix, which may raise on one rank and strand the rest."""
    return collective(layout.comm, patience=_PATIENCE_SECONDS) if runs else nullcontext()


@contextmanager
def logged(name: str) -> Iterator[None]:
    """Time the block as the event PK<name> under -log_view. Not collective."""
    event = _event(name)
    event.begin()
    try:
        yield
    finally:
        event.end()


def register_events(*names: str) -> None:
    """Make events known to a rank that may never log them. Not collective."""
    for name in names:
        _event(name)


@cache
def _event(name: str) -> Any:
    return PETSc.Log.Event(f"PK{name}")
