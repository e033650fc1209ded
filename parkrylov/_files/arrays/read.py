"""Read a matrix or a vector from a file into a distributed PETSc object."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc
from scipy import sparse

from ..._errors import InputError
from ..._parallel.collective import collective, private_comm
from ..._parallel.layout import Layout
from ..._parallel.petsc import logged, new_mat, new_vec
from ..._store.drafts import PathLike
from .contents import Kind, blamed_on
from .distribute import distribute
from .formats import open_contents


def read_matrix(path: PathLike, *, model: Iterable[PathLike] = (), comm: Any = None) -> PETSc.Mat:
    """The matrix in a file, as an AIJ Mat with PETSc's default split of the rows. Collective.

    The format is told from the content: Matrix Market, Harwell-Boeing, PETSc, hypre, Abaqus,
    COMSOL, MATLAB, .npy, .npz, triplets, or a table as text or CSV, each also compressed.
    `file:name` picks an array or a column, and `file:symmetric` mirrors a triangle.
    A vector that is neither row nor column, such as a PETSc Vec, gives a matrix of one row.
    `model` names the other files of an Abaqus model, so that all get one numbering.

    Only rank 0 of `comm` (by default the world) opens the file. What cannot be read raises
    InputError on every rank. The caller destroys the Mat.
    """
    layout, rows = _read(path, "matrix", model, comm)
    return new_mat(layout, rows, Layout.even(layout.comm, rows.shape[1]))


def read_vector(path: PathLike, *, model: Iterable[PathLike] = (), comm: Any = None) -> PETSc.Vec:
    """The row or column in a file, sparse or dense, as a Vec. Collective.

    Formats, layout and errors are those of `read_matrix`. The caller destroys the Vec.
    """
    layout, rows = _read(path, "vector", model, comm)
    return new_vec(layout, rows.toarray().ravel())


def _read(path: Any, wanted: Kind, model: Any, comm: Any) -> tuple[Layout, sparse.csr_matrix]:
    comm = private_comm(comm)
    with collective(comm):
        is_list = isinstance(model, Iterable) and not isinstance(model, str | bytes)
        model = list(model) if is_list else [model]
        for each in (path, *model):
            if not isinstance(each, str | bytes | os.PathLike):
                raise InputError(f"path must be a str or a Path, not {type(each).__name__}")
    source, *others = comm.allgather(os.fsdecode(path))
    # The folders may differ, as those of copies on each node's own disk do.
    if others := [name for name in others if os.path.basename(name) != os.path.basename(source)]:
        raise InputError(
            f"the ranks name different files, {source} and {others[0]}; pass the same path on "
            "all, or comm=MPI.COMM_SELF to read one on each"
        )
    with blamed_on(source), logged("Read"), ExitStack() as files:
        with collective(comm):
            model = list(map(os.fsdecode, model))
            contents = open_contents(source, wanted, files, model) if comm.rank == 0 else None
        return distribute(comm, contents)
