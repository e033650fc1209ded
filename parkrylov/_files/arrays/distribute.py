"""Deal the entries that rank 0 reads to the ranks that own their rows, a batch at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ..._errors import InputError
from ..._parallel.collective import collective
from ..._parallel.layout import Layout
from ..._parallel.memory import budget, format_size
from ..._parallel.petsc import SCALAR, as_scalars
from .contents import Contents, Entries, Symmetry, differ, disagreement, finite

_INDEX = np.dtype(PETSc.IntType)
_LARGEST_INDEX = int(np.iinfo(_INDEX).max)
# A lower limit: PETSc's and scipy's row arrays, and two copies of each entry.
_BYTES_PER_ROW = 8 * _INDEX.itemsize
_BYTES_PER_ENTRY = 2 * (_INDEX.itemsize + SCALAR.itemsize)


def distribute(comm: MPI.Intracomm, contents: Contents | None) -> tuple[Layout, sparse.csr_matrix]:
    """The even layout, and this rank's rows of what rank 0 has opened. Collective."""
    shape, count, mirrored = comm.bcast(
        contents and (contents.shape, contents.count, contents.symmetry is not None)
    )
    _require_room(comm, shape, count)
    layout = Layout.even(comm, shape[0])
    symmetry = contents.symmetry if contents else None
    batches = contents.batches if contents else iter(())

    listed: list[Entries] = []
    images: list[Entries] = []
    while True:
        with collective(comm):
            parcels = _next_parcels(batches, layout, symmetry) if contents else []
        parcel = comm.scatter(parcels)
        if parcel is None:
            break
        listed.append(parcel[0])
        images.extend(parcel[1:])

    with collective(comm):
        rows = _assemble(listed, layout, shape[1])
        clash = None
        if mirrored:
            rows, clash = _with_images(rows, _assemble(images, layout, shape[1]), layout)
        if not np.isfinite(rows.data).all():
            raise InputError("entries listed at the same place add up to Inf; scale them down")
    clashes = [found for found in comm.allgather(clash) if found]
    if clashes:
        with collective(comm):
            if symmetry:  # Only rank 0 can look up the lines.
                raise disagreement(symmetry, *clashes[0])
    return layout, rows


def _require_room(comm: MPI.Intracomm, shape: tuple[int, int], count: int) -> None:
    claim = f"the file claims {shape[0]} rows and {shape[1]} columns"
    claim += f" with {count} entries" if count else ""
    if min(shape) < 1:
        raise InputError(f"the array is empty ({shape[0]}×{shape[1]}); save one with entries")
    needed = (max(shape) * _BYTES_PER_ROW + count * _BYTES_PER_ENTRY) // comm.size
    if max(*shape, count // comm.size) > _LARGEST_INDEX:
        raise InputError(
            f"{claim}, too many for the "
            f"{8 * _INDEX.itemsize}-bit indices of this PETSc; correct the header, or if it is "
            "right, use a PETSc configured --with-64-bit-indices"
        )
    if needed > (free := budget(comm)):
        raise InputError(
            f"{claim}, which take at least "
            f"{format_size(needed)} of memory on each rank, where {format_size(free)} is free; "
            "correct the header, or if it is right, use more nodes"
        )


def _next_parcels(
    batches: Iterator[Entries], layout: Layout, symmetry: Symmetry | None
) -> list[Any]:
    """For each rank its share of the next batch and of that batch's mirror image, or None."""
    batch = next(batches, None)
    if batch is None:
        return [None] * layout.comm.size
    batch = _checked(batch)
    shares = [_by_owner(batch, layout)]
    if symmetry:
        rows, columns, values = (part[batch.rows != batch.columns] for part in batch)
        shares.append(_by_owner(Entries(columns, rows, symmetry.mirror(values)), layout))
    return list(zip(*shares, strict=True))


def _checked(batch: Entries) -> Entries:
    """In PETSc's types, and finite."""
    values = np.ascontiguousarray(as_scalars(finite(batch).values, "the data"))
    return Entries(batch.rows.astype(_INDEX), batch.columns.astype(_INDEX), values)


def _by_owner(batch: Entries, layout: Layout) -> list[Entries]:
    if layout.comm.size == 1:
        return [batch]
    owners = np.searchsorted(layout.starts, batch.rows, side="right") - 1
    order = np.argsort(owners, kind="stable")
    cuts = np.searchsorted(owners[order], np.arange(1, layout.comm.size))
    return [Entries(*(part[share] for part in batch)) for share in np.split(order, cuts)]


def _assemble(batches: list[Entries], layout: Layout, width: int) -> sparse.csr_matrix:
    """This rank's rows. It empties `batches`, to free their memory."""
    shape = (layout.local_size, width)
    if not batches:
        return sparse.csr_matrix(shape, dtype=SCALAR)
    rows, columns, values = map(np.concatenate, zip(*batches, strict=True))
    batches.clear()
    rows -= layout.owned.start
    return sparse.csr_matrix((values, (rows, columns)), shape)


def _with_images(
    listed: sparse.csr_matrix, images: sparse.csr_matrix, layout: Layout
) -> tuple[sparse.csr_matrix, tuple[int, int] | None]:
    """Fill in the entries that are not listed; and a place where the two triangles disagree."""
    if not listed.nnz:
        return images, None
    places, image_places = _flat_places(listed), _flat_places(images)
    partners = np.minimum(np.searchsorted(places, image_places), listed.nnz - 1)
    twice = np.flatnonzero(places[partners] == image_places)
    wrong = twice[differ(listed.data[partners[twice]], images.data[twice])]
    if wrong.size:
        row, column = divmod(int(image_places[wrong[0]]), listed.shape[1])
        return listed, (layout.owned.start + row, column)
    del places, image_places, partners
    images.data[twice] = 0
    return listed + images, None


def _flat_places(rows: sparse.csr_matrix) -> NDArray[Any]:
    starts = np.arange(rows.shape[0], dtype=np.int64) * rows.shape[1]
    return np.repeat(starts, np.diff(rows.indptr)) + rows.indices
