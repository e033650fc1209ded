"""Finite differences on a DMDA. Each rank works on its own nodes, in arrays indexed [z, y, x]."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc
from scipy import sparse

from parkrylov import InputError

from .model import matrix_from_rows


class Coupling(NamedTuple):
    """Field `row` at a node gains `weight` times field `column`, `step` nodes along `axis`."""

    weight: ArrayLike
    axis: int = 0
    step: int = 0
    row: int = 0
    column: int = 0


def create_grid(sizes: Sequence[int], fields: int, comm: Any = None) -> PETSc.DMDA:
    """A grid with a star stencil and this many fields interleaved at each node. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    if min(sizes) < 2:
        raise InputError(f"the grid needs at least 2 nodes a side, not {min(sizes)}")
    # The fewest cuts go across x, along which memory is contiguous.
    ranks = MPI.Compute_dims(comm.size, len(sizes))[::-1]
    if max(ranks) > min(sizes):
        raise InputError(
            f"{min(sizes)} nodes a side cannot be split {max(ranks)} ways; "
            "use a larger grid or another number of ranks"
        )
    return PETSc.DMDA().create(
        sizes=sizes,
        proc_sizes=ranks,
        dof=fields,
        stencil_type=PETSc.DMDA.StencilType.STAR,
        stencil_width=1,
        comm=comm,
    )


def node_indices(da: PETSc.DMDA) -> tuple[NDArray[Any], ...]:
    """The x, y and z indices of this rank's nodes, shaped to broadcast against each other."""
    return np.ix_(*(np.arange(*span) for span in da.getRanges()[::-1]))[::-1]


def owned_values(da: PETSc.DMDA, vec: PETSc.Vec, readonly: bool = True) -> NDArray[Any]:
    """A view of this rank's part of `vec`, indexed [z, y, x, field]."""
    return vec.getArray(readonly).reshape(*da.getCorners()[1][::-1], da.getDof())


def grid_vector(da: PETSc.DMDA, first_field: ArrayLike) -> PETSc.Vec:
    """A vector whose other fields are zero. Collective."""
    vec = da.createGlobalVec()
    owned_values(da, vec, readonly=False)[..., 0] = first_field
    return vec


def gaussian(
    coordinates: Iterable[NDArray[Any]], centre: Iterable[float], width: float
) -> NDArray[Any]:
    """exp(−|x − centre|² / (2 width²))."""
    squares = sum((x - c) ** 2 for x, c in zip(coordinates, centre, strict=True))
    return np.exp(-squares / (2 * width**2))


def stencil_matrix(da: PETSc.DMDA, couplings: Sequence[Coupling]) -> PETSc.Mat:
    """The sum of the couplings, without those that reach outside the grid. Collective."""
    fields, sizes, indices = da.getDof(), da.getSizes(), node_indices(da)
    ghost_starts, ghost_sizes = da.getGhostCorners()
    local_to_global = da.getLGMap()
    numbers = local_to_global.getIndices().reshape(*ghost_sizes[::-1], fields)
    local_to_global.destroy()

    couplings = sorted(couplings, key=lambda coupling: coupling.row)
    shape = (*da.getCorners()[1][::-1], len(couplings))
    columns, weights = np.empty(shape, PETSc.IntType), np.empty(shape)
    for slot, (weight, axis, step, _, column) in enumerate(couplings):
        neighbours = list(indices)
        neighbours[axis] = np.clip(indices[axis] + step, 0, sizes[axis] - 1)
        inside = neighbours[axis] == indices[axis] + step
        local = [index - start for index, start in zip(neighbours, ghost_starts, strict=True)]
        columns[..., slot] = numbers[(*local[::-1], column)]
        weights[..., slot] = np.where(inside, weight, 0.0)

    nodes = weights.size // len(couplings)
    lengths = np.bincount([coupling.row for coupling in couplings], minlength=fields)
    starts = np.concatenate([[0], np.cumsum(np.tile(lengths, nodes))])
    rows = sparse.csr_matrix(
        (weights.ravel(), columns.ravel(), starts), (nodes * fields, int(np.prod(sizes)) * fields)
    )
    return matrix_from_rows(rows, da.comm)


def middle_plane(da: PETSc.DMDA, vec: PETSc.Vec) -> NDArray[Any]:
    """The first field on the middle plane in z, indexed [y, x], on every rank. Collective."""
    (x0, x1), (y0, y1), (z0, z1) = da.getRanges()
    nx, ny, nz = da.getSizes()
    plane = np.zeros((ny, nx))
    if z0 <= nz // 2 < z1:
        plane[y0:y1, x0:x1] = owned_values(da, vec)[nz // 2 - z0, :, :, 0].real
    return da.comm.tompi4py().allreduce(plane)
