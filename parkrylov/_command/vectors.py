"""Write distributed vectors for other programs to read."""

import os
from collections.abc import Iterable, Iterator
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._parallel.collective import on_root
from .._parallel.layout import Layout
from .._parallel.memory import give_back
from .._parallel.petsc import SCALAR, as_scalars
from .._store.atomic import replacing
from .._store.drafts import reported, require_room, rewriting
from .._store.shared import writing
from .tables import Stream, format_of, npy_header
from .variables import write_variables

# This rank's rows of distributed vectors, each with its number. They may come in any order.
Vectors = Iterable[tuple[int, NDArray[Any]]]

_VEC_CLASS = 1211214
_PETSC_SCALAR, _PETSC_INDEX = SCALAR.newbyteorder(">"), np.dtype(PETSc.IntType).newbyteorder(">")
_TOO_COMPLEX = "the result, which .npy can hold,"
# Entries that are held at once.
_BATCH = 1 << 19
# More than the headers of all arrays in an .npz file take.
_GAP_BYTES = 1 << 12


def norms(comm: MPI.Intracomm, vectors: Vectors) -> NDArray[Any]:
    """The 2-norms of distributed vectors, in the order of their numbers. Collective."""
    local = {number: np.hypot.reduce(abs(rows), initial=0) for number, rows in vectors}
    return np.hypot.reduce(comm.allgather([local[number] for number in sorted(local)]))


def write_petsc_table(path: str, values: Stream) -> None:
    """A Vec for each row. Not collective."""
    require_room(path, values.nbytes)
    width = values.shape[-1]
    with rewriting(path) as file:
        for block in values.blocks:
            rows = as_scalars(block, _TOO_COMPLEX).reshape(-1, width)
            vecs = np.empty(
                len(rows), [("head", _PETSC_INDEX, 2), ("row", _PETSC_SCALAR, (width,))]
            )
            vecs["head"], vecs["row"] = (_VEC_CLASS, width), rows
            file.write(vecs.view(np.uint8).data)


def write_vectors(
    path: str, layout: Layout, shape: tuple[int, ...], dtype: np.dtype[Any], vectors: Vectors
) -> None:
    """Write a grid of them as one .npy array, or as PETSc Vecs one after another. Collective."""
    comm = layout.comm
    if format_of(path) == "petsc":
        header, prefix = b"", np.array([_VEC_CLASS, layout.size], _PETSC_INDEX).tobytes()
        dtype = _PETSC_SCALAR
    else:
        header, prefix = npy_header((*shape, layout.size), dtype), b""
    on_root(comm, lambda: require_room(path, prod(shape) * layout.size * dtype.itemsize))
    with replacing(path, comm) as draft:
        _place(draft, path, layout, dtype, vectors, header, prefix)


def write_grids(
    path: str,
    layout: Layout,
    shape: tuple[int, ...],
    dtypes: dict[str, np.dtype[Any]],
    vectors: Vectors,
    others: dict[str, Any],
) -> None:
    """Write a grid of them for each name, and some small arrays, as .npz or .mat. Collective.

    Neither format lets the ranks write their own rows. So they put the bare numbers a little way
    into the file, and rank 0 writes over those from the start, always behind what it has read.
    """
    count, stored = prod(shape) * layout.size, np.result_type(*dtypes.values())

    def blocks(file: BinaryIO, first: int, dtype: np.dtype[Any]) -> Iterator[NDArray[Any]]:
        for start in range(0, count, _BATCH):
            file.seek(_GAP_BYTES + (first + start) * stored.itemsize)
            block = np.fromfile(file, stored, min(_BATCH, count - start))
            yield block if dtype == stored else block.real

    def rewrite(draft: Path) -> None:
        with reported(path), open(draft, "rb") as source, open(draft, "r+b") as file:
            grids = {
                name: Stream((*shape, layout.size), dtype, blocks(source, k * count, dtype))
                for k, (name, dtype) in enumerate(dtypes.items())
            }
            write_variables(file, format_of(path), grids | others)
            file.truncate()
            os.fsync(file.fileno())

    with replacing(path, layout.comm) as draft:
        _place(draft, path, layout, stored, vectors, bytes(_GAP_BYTES), b"")
        give_back()
        on_root(layout.comm, lambda: rewrite(draft))


def _place(
    draft: Path,
    path: str,
    layout: Layout,
    dtype: np.dtype[Any],
    vectors: Vectors,
    header: bytes,
    prefix: bytes,
) -> None:
    """The header, and then each vector after the prefix. No rank gathers a vector."""
    # Several at a time, since each batch is synced to the disk.
    size, rest = _BATCH // (layout.most_rows + 32) + 1, iter(vectors)
    while batch := list(islice(rest, size)):
        with writing(draft, path, layout.comm) as file:
            for number, rows in batch:
                start = len(header) + number * (len(prefix) + layout.size * dtype.itemsize)
                if layout.comm.rank == 0:
                    file.write_bytes(0, header * (number == 0))
                    file.write_bytes(start, prefix)
                offset = start + len(prefix) + layout.owned.start * dtype.itemsize
                file.write(offset, as_scalars(rows, _TOO_COMPLEX) if prefix else rows, dtype)
        batch.clear()
