"""Read a mesh with meshio, and find the unknown of each field at each of its points."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import InputError
from .._parallel.collective import collective, largest
from .._parallel.layout import Layout
from .._parallel.lookup import NONE, find_rows
from .xdmf import Mesh

# Mesh files are often written as text or in single precision.
_SAME_POINT = 2e-6
_MOST_FIELDS = 64


def read_mesh(path: str, comm: MPI.Intracomm) -> Mesh:
    """Rank 0 keeps the cells of the highest dimension, and deals out the points. Collective."""
    with collective(comm):
        whole = _read(path) if comm.rank == 0 else None
    count, mesh = comm.bcast(
        whole and (len(whole.points), replace(whole, points=np.zeros(0), cells=whole.cells[:0]))
    )
    return replace(whole or mesh, points=Layout.even(comm, count).spread(whole and whole.points, 0))


def unknowns_at(
    mesh: Mesh, layout: Layout, coordinates: NDArray[Any] | None, numbering: str | None
) -> NDArray[Any]:
    """The global rows, as this rank's points by fields. Collective."""
    points = Layout.of_local_size(layout.comm, len(mesh.points))
    if coordinates is not None:
        if numbering:
            raise InputError("the result knows where its unknowns lie; leave out --numbering")
        return _by_coordinates(mesh.points, layout, coordinates)
    count, rest = divmod(layout.size, points.size)
    if rest or count > _MOST_FIELDS:
        raise InputError(
            f"the mesh has {points.size} points, and the result {layout.size} unknowns; give the "
            "mesh that it was assembled on, or solve with coordinates= to place the unknowns"
        )
    if count > 1 and not numbering:
        raise InputError(
            f"there are {count} unknowns for each point; give --numbering by-point if those of a "
            "point follow each other, or --numbering by-field if whole fields do"
        )
    own, fields = np.arange(points.owned.start, points.owned.stop)[:, None], np.arange(count)
    return own + fields * points.size if numbering == "by-field" else own * count + fields


def _by_coordinates(points: NDArray[Any], layout: Layout, table: NDArray[Any]) -> NDArray[Any]:
    comm = layout.comm
    count = int(np.clip(largest(comm, table[:, 3]) + 1, 1, _MOST_FIELDS))
    scales = np.r_[[_SAME_POINT * largest(comm, abs(points)) or 1.0] * 3, 0.25]
    wanted = np.c_[np.repeat(points, count, axis=0), np.tile(np.arange(count), len(points))]
    rows = find_rows(layout, table[:, :4] / scales, wanted / scales)
    with collective(comm):
        for k in np.flatnonzero(rows < 0)[:1]:
            where = f"of field {wanted[k, 3]:g} at ({', '.join(f'{x:g}' for x in wanted[k, :3])})"
            raise InputError(
                f"the result has no unknown {where}; give the mesh that it was solved on, in the "
                "same units and with no unused points"
                if rows[k] == NONE
                else f"the result has several unknowns {where}; give each its field in "
                "coordinates=, or write a discontinuous field with parkrylov.dolfinx"
            )
    return rows.reshape(-1, count)


def _read(path: str) -> Mesh:
    if find_spec("meshio") is None:
        raise InputError("--mesh needs meshio; install the extra parkrylov[mesh]")
    import meshio
    from meshio.xdmf.common import meshio_to_xdmf_type, meshio_type_to_xdmf_index

    try:
        # meshio prints each format that it tries, and then exits.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            found = meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, SystemExit) else f" ({error})"
        raise InputError(
            f"meshio cannot read {path}{cause}; give a mesh such as FILE.msh"
        ) from error
    highest = max((block.dim for block in found.cells if len(block)), default=None)
    blocks = [block for block in found.cells if block.dim == highest]
    kinds = {block.type for block in blocks}
    if not blocks or not kinds <= set(meshio_type_to_xdmf_index) & set(meshio_to_xdmf_type):
        raise InputError(
            f"{path} has {', '.join(kinds) or 'no'} cells, which XDMF cannot show; give a mesh of "
            "the first or second order"
        )
    if any(b.data.min() < 0 or b.data.max() >= len(found.points) for b in blocks if len(b)):
        raise InputError(f"the cells of {path} name points that it lacks; write it again")
    points = np.pad(found.points.astype(float), ((0, 0), (0, 3 - found.points.shape[1])))
    count = sum(map(len, blocks))
    if len(kinds) == 1:
        cells = np.vstack([block.data for block in blocks])
        return Mesh(points, cells, meshio_to_xdmf_type[blocks[0].type][0], count)
    # In a mixed list, a line also tells its number of points.
    heads = [[meshio_type_to_xdmf_index[b.type], *[2] * (b.type == "line")] for b in blocks]
    rows = (np.c_[np.tile(h, (len(b), 1)), b.data] for h, b in zip(heads, blocks, strict=True))
    return Mesh(points, np.concatenate([each.ravel() for each in rows]), "Mixed", count)
