"""Read a matrix or a vector from a file into a distributed PETSc object."""

import os
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import collective, private_comm
from .._parallel.layout import Layout
from .._parallel.petsc import logged, new_mat, new_vec
from .contents import Contents, Entries, Kind
from .distribute import distribute
from .formats import open_contents


def read_matrix(path: str | os.PathLike[str], *, comm: Any = None) -> PETSc.Mat:
    """The matrix in a file, as an AIJ Mat with PETSc's default split of the rows. Collective.

    The format is told from the content: Matrix Market, PETSc binary, MATLAB, .npy, .npz, or a
    table as text or CSV, each also compressed. `file.mat:name` and `file.npz:name` pick an array.
    A vector that is neither row nor column, such as a PETSc Vec, gives a matrix of one row.

    Only rank 0 of `comm` (by default the world) opens the file. What cannot be read raises
    InputError on every rank. The caller destroys the Mat.
    """
    layout, rows = _read(path, "matrix", comm)
    return new_mat(layout, rows, Layout.even(layout.comm, rows.shape[1]))


def read_vector(path: str | os.PathLike[str], *, comm: Any = None) -> PETSc.Vec:
    """The row or column in a file, sparse or dense, as a Vec. Collective.

    Formats, layout and errors are those of `read_matrix`. The caller destroys the Vec.
    """
    layout, rows = _read(path, "vector", comm)
    return new_vec(layout, rows.toarray().ravel())


def _read(path: Any, wanted: Kind, comm: Any) -> tuple[Layout, sparse.csr_matrix]:
    comm = private_comm(comm)
    with collective(comm):
        if not isinstance(path, str | bytes | os.PathLike):
            raise InputError(f"path must be a str or a Path, not {type(path).__name__}")
    source, *others = comm.allgather(os.fsdecode(path))
    # The folders may differ, as those of copies on each node's own disk do.
    if others := [name for name in others if os.path.basename(name) != os.path.basename(source)]:
        raise InputError(
            f"the ranks name different files, {source} and {others[0]}; pass the same path on "
            "all, or comm=MPI.COMM_SELF to read one on each"
        )
    try:
        with logged("Read"), ExitStack() as files:
            with collective(comm):
                contents = open_contents(source, wanted, files) if comm.rank == 0 else None
                if contents and wanted == "vector":
                    contents = _as_column(contents)
            return distribute(comm, contents)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def _as_column(contents: Contents) -> Contents:
    rows, columns = contents.shape
    if min(rows, columns) > 1:
        raise InputError(
            f"this is a {rows}×{columns} matrix, not a vector; give a single row or column"
        )
    if rows != 1:
        return contents
    batches = (Entries(batch.columns, batch.rows, batch.values) for batch in contents.batches)
    return replace(contents, shape=(columns, rows), batches=batches)
