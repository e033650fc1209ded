"""Hand each rank its part of a mesh, which rank 0 reads."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..ranks import root_only
from . import gmsh
from .mesh import Mesh, boundary_faces, refined


@dataclass(frozen=True)
class Part:
    """A rank's nodes and every cell that touches them, so that assembly needs no messages."""

    # The owned nodes come first, then the other corners of the cells.
    points: NDArray[Any]
    owned: int
    # The global number of each node, and how many nodes all ranks own.
    numbers: NDArray[Any]
    total: int
    cells: NDArray[Any]
    # For each surface, which of the four faces of each cell lie on it.
    faces: dict[str, NDArray[Any]]
    # The lowest and the highest corner of the box around the whole mesh.
    bounds: NDArray[Any]

    @property
    def owned_points(self) -> NDArray[Any]:
        return self.points[: self.owned]

    @property
    def owned_cells(self) -> NDArray[Any]:
        """In global numbers. A cell belongs to the owner of its first corner."""
        return self.numbers[self.cells[self.cells[:, 0] < self.owned]]


def distribute(
    path: str | Path,
    surfaces: Mapping[str, Sequence[str] | None],
    refine: int,
    comm: MPI.Intracomm,
) -> Part:
    """This rank's part of the refined mesh. Collective. See `boundary_faces` for `surfaces`."""

    def prepare() -> Iterator[Part]:
        mesh = refined(gmsh.read(path), refine)
        return _parts(mesh, boundary_faces(mesh, surfaces), comm.size)

    parts = root_only(comm, prepare)
    if parts is None:
        return comm.recv(source=0)
    own = next(parts)
    for rank, part in enumerate(parts, start=1):
        comm.send(part, rank)
    return own


def _parts(mesh: Mesh, faces: dict[str, NDArray[Any]], count: int) -> Iterator[Part]:
    total = len(mesh.points)
    starts = np.arange(0, mesh.cells.size + 1, 4)
    incidence = sparse.csr_matrix((np.ones(mesh.cells.size, bool), mesh.cells.ravel(), starts))
    cells_at = incidence.T.tocsr()
    # Neighbours get near numbers, so that a product finds them in the cache.
    banded = reverse_cuthill_mckee(cells_at @ incidence, symmetric_mode=True)
    shares = _bisect(mesh.points, banded, count)
    numbers = np.argsort(np.concatenate(shares))
    bounds = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    local = np.empty(total, int)
    for owned in shares:
        cells = np.unique(cells_at[owned].indices)
        nodes = np.concatenate([owned, np.setdiff1d(mesh.cells[cells], owned)])
        local[nodes] = np.arange(len(nodes))
        yield Part(
            points=mesh.points[nodes],
            owned=len(owned),
            numbers=numbers[nodes],
            total=total,
            cells=local[mesh.cells[cells]],
            faces={name: flags[cells] for name, flags in faces.items()},
            bounds=bounds,
        )


def _bisect(points: NDArray[Any], nodes: NDArray[Any], count: int) -> list[NDArray[Any]]:
    """`count` equal shares of `nodes`, in their order, by cuts across the longest side."""
    if count == 1 or len(nodes) == 0:
        return [nodes] * count
    along = points[nodes, np.ptp(points[nodes], axis=0).argmax()]
    half = count // 2
    low = np.zeros(len(nodes), bool)
    low[np.argsort(along, kind="stable")[: len(nodes) * half // count]] = True
    return _bisect(points, nodes[low], half) + _bisect(points, nodes[~low], count - half)
