"""Write distributed vectors for other programs to read."""

from collections.abc import Iterable
from itertools import islice
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._parallel.collective import on_root
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, as_scalars
from .._store.atomic import replacing
from .._store.drafts import require_room
from .._store.shared import writing
from .tables import format_of, npy_header

_VEC_CLASS = 1211214


def norms(comm: MPI.Intracomm, vectors: Iterable[tuple[int, NDArray[Any]]]) -> NDArray[Any]:
    """The 2-norms of distributed vectors, in the order of their numbers. Collective."""
    local = {number: np.hypot.reduce(abs(rows), initial=0) for number, rows in vectors}
    return np.hypot.reduce(comm.allgather([local[number] for number in sorted(local)]))


def write_petsc_table(path: str, values: NDArray[Any], comm: MPI.Intracomm) -> None:
    """A Vec for each row of an array that every rank has. Collective."""
    width = values.shape[-1]
    layout = Layout(comm, (0, *[width] * comm.size))
    vectors = enumerate(values.reshape(-1, width)[:, layout.owned])
    write_vectors(path, layout, values.shape[:-1], values.dtype, vectors)


def write_vectors(
    path: str,
    layout: Layout,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    vectors: Iterable[tuple[int, NDArray[Any]]],
) -> None:
    """Write a grid of distributed vectors, each given with its number, in any order. Collective.

    The result is one .npy array, or PETSc Vecs one after another. No rank gathers a vector.
    """
    comm, petsc = layout.comm, format_of(path) == "petsc"
    if petsc:
        dtype, index = SCALAR.newbyteorder(">"), np.dtype(PETSc.IntType).newbyteorder(">")
        header, prefix = b"", np.array([_VEC_CLASS, layout.size], index).tobytes()
    else:
        header, prefix = npy_header((*shape, layout.size), dtype), b""
    on_root(comm, lambda: require_room(path, prod(shape) * layout.size * dtype.itemsize))
    with replacing(path, comm) as draft:
        for batch in _batches(vectors, layout):
            with writing(draft, path, comm) as file:
                for number, rows in batch:
                    start = len(header) + number * (len(prefix) + layout.size * dtype.itemsize)
                    if comm.rank == 0:
                        file.write_bytes(0, header * (number == 0))
                        file.write_bytes(start, prefix)
                    offset = start + len(prefix) + layout.owned.start * dtype.itemsize
                    rows = as_scalars(rows, "the result, which .npy can hold,") if petsc else rows
                    file.write(offset, rows, dtype)


def _batches(vectors: Iterable[Any], layout: Layout) -> Iterable[list[Any]]:
    """A few megabytes at a time, since each batch is synced to the disk."""
    size = 2**20 // (layout.most_rows + 32) + 1
    iterator = iter(vectors)
    while batch := list(islice(iterator, size)):
        yield batch
