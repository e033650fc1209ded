"""Write a record to an HDF5 file on some ranks, and read it back on others.

Rank 0 lays the file out, and then all ranks write their rows straight into it at once. That
needs no parallel HDF5, and has no collective I/O call in which a failed write could hang.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import are_same, collective, summed
from .._parallel.layout import Layout
from .._parallel.record import Record, Rows
from .atomic import replacing
from .checksum import chunks, combined, share
from .drafts import PathLike, as_path
from .opening import Source, damaged, held, opened
from .outline import Dense, Sparse, map_leaves, stamp_of, write_outline
from .shared import writing

# Another node may still know an older file by the name for a while.
_ATTEMPTS, _PAUSE_SECONDS = 20, 0.01


@dataclass(frozen=True)
class _Part:
    """This rank's stretch of a dataset."""

    dataset: Dense
    start: int
    rows: NDArray[Any]

    def checksum_share(self) -> int:
        after = self.dataset.shape[0] - self.start - len(self.rows)
        return share(chunks(self.rows, self.dataset.dtype), after * self.dataset.row_bytes)


def write_record(path: PathLike, record: Record, comm: MPI.Intracomm) -> None:
    """Replace the file at `path`, or raise and leave it as it was. Collective."""
    outline, parts = _plan(record, comm)
    with replacing(path, comm) as draft:
        with writing(draft, path, comm):
            offsets = write_outline(draft, outline) if comm.rank == 0 else {}
        offsets = comm.bcast(offsets)
        with writing(draft, path, comm) as file:
            for part in parts:
                offset = offsets[part.dataset.name] + part.start * part.dataset.row_bytes
                file.write(offset, part.rows, part.dataset.dtype)


def outline_of(record: Record, comm: MPI.Intracomm) -> Record:
    """The outline that a file of this record would have. Collective."""
    return _plan(record, comm)[0]


@contextmanager
def held_by_all(path: PathLike, comm: MPI.Intracomm) -> Iterator[Source]:
    """The same file on every rank, though a checkpoint may take its name meanwhile. Collective."""
    for attempt in range(_ATTEMPTS):
        with ExitStack() as stack:
            with collective(comm):
                source = stack.enter_context(held(as_path(path)))
                stamp = stamp_of(source)
            if are_same(comm, stamp):
                yield source
                return
        time.sleep(_PAUSE_SECONDS * attempt)
    raise InputError(f"the ranks find different files at {path}; choose a folder that they share")


def read_rows(path: Source, outline: Record, layout: Layout) -> Record:
    """The record of which `outline` is the small part, with its rows checked. Collective."""
    parts: list[_Part] = []

    def read(dataset: Dense, start: int, stop: int) -> NDArray[Any]:
        parts.append(_Part(dataset, start, file[dataset.name][start:stop]))
        return parts[-1].rows

    def fill(name: str, leaf: Any) -> Any:
        start, stop = layout.owned.start, layout.owned.stop
        if isinstance(leaf, Dense):
            return Rows(read(leaf, start, stop))
        if not isinstance(leaf, Sparse):
            return leaf
        read(leaf.indptr, start + (layout.comm.rank > 0), stop + 1)
        indptr = file[leaf.indptr.name][start : stop + 1]
        first, last = int(indptr[0]), int(indptr[-1])
        arrays = read(leaf.data, first, last), read(leaf.indices, first, last), indptr - first
        return Rows(sparse.csr_matrix(arrays, (stop - start, leaf.columns)))

    with collective(layout.comm), opened(path) as file:
        record = map_leaves(outline, fill)
        shares = [part.checksum_share() for part in parts]
    for part, crc in zip(parts, combined(layout.comm, shares), strict=True):
        if crc != part.dataset.crc32:
            raise damaged(path, f"the checksum of {part.dataset.name} is wrong")
    return record


def _plan(record: Record, comm: MPI.Intracomm) -> tuple[Record, list[_Part]]:
    local: dict[str, NDArray[Any]] = {}
    map_leaves(record, lambda name, leaf: local.update(_arrays(name, leaf, comm)))
    parts = _placed(local, comm)
    crcs = combined(comm, [part.checksum_share() for part in parts])
    datasets = {
        part.dataset.name: replace(part.dataset, crc32=crc)
        for part, crc in zip(parts, crcs, strict=True)
    }
    return map_leaves(record, lambda name, leaf: _outlined(name, leaf, datasets)), parts


def _arrays(name: str, leaf: Any, comm: MPI.Intracomm) -> dict[str, NDArray[Any]]:
    """This rank's stretch of each dataset of a leaf. Collective."""
    if not isinstance(leaf, Rows):
        return {}
    if not sparse.issparse(leaf.local):
        return {name: leaf.local}
    matrix = leaf.local
    indptr = matrix.indptr.astype(np.int64) + (comm.scan(matrix.nnz) - matrix.nnz)
    index = np.int32 if matrix.shape[1] < 2**31 else np.int64
    return {
        f"{name}/indptr": indptr[1:] if comm.rank else indptr,
        f"{name}/indices": matrix.indices[: matrix.nnz].astype(index, copy=False),
        f"{name}/data": matrix.data[: matrix.nnz],
    }


def _placed(local: dict[str, NDArray[Any]], comm: MPI.Intracomm) -> list[_Part]:
    """Where each stretch belongs. Data with no imaginary part is stored as real. Collective."""
    lengths = np.array([len(rows) for rows in local.values()], np.int64)
    ends, totals = np.empty_like(lengths), summed(comm, lengths)
    comm.Scan(lengths, ends)
    imaginary = [np.iscomplexobj(rows) and rows.imag.any() for rows in local.values()]
    parts = []
    for (name, rows), end, total, is_complex in zip(
        local.items(), ends, totals, summed(comm, np.array(imaginary, np.int64)), strict=True
    ):
        dtype = np.result_type(rows.dtype, np.complex64) if is_complex else rows.real.dtype
        dataset = Dense(name, (int(total), *rows.shape[1:]), dtype, 0)
        parts.append(_Part(dataset, int(end) - len(rows), rows if is_complex else rows.real))
    return parts


def _outlined(name: str, leaf: Any, datasets: dict[str, Dense]) -> Any:
    if isinstance(leaf, Rows):
        if not sparse.issparse(leaf.local):
            return datasets[name]
        arrays = (datasets[f"{name}/{key}"] for key in ("indptr", "indices", "data"))
        return Sparse(int(leaf.local.shape[1]), *arrays)
    if isinstance(leaf, np.generic):
        return leaf.item()
    if not isinstance(leaf, str | int | float | complex | np.ndarray):
        raise TypeError(f"a record cannot hold the {type(leaf).__name__} at {name}")
    return leaf
