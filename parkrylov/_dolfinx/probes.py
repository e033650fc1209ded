"""The value of a function at a point, as a vector: a sensor, or a point source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, geometry, la
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import InputError
from .._parallel.collective import check_same, collective
from .spaces import cell_dofs, leaves, owned


@dataclass(frozen=True)
class Probe:
    """A point, and which component it takes of a vector or of a mixed function, from 0 on."""

    point: Sequence[float]
    component: int | None = None


def probe_rows(V: Any, probe: Probe, comm: MPI.Intracomm) -> NDArray[Any]:
    """This rank's rows of the values of all basis functions there. Collective."""
    domain, function = V.mesh, fem.Function(V)
    parts = [(leaf, k) for leaf in leaves(function) for k in range(int(np.prod(leaf.ufl_shape)))]
    with collective(comm):
        point = np.atleast_1d(np.asarray(probe.point, float))
        if point.shape not in ((3,), (domain.geometry.dim,)) or not np.isfinite(point).all():
            raise InputError(f"a point needs {domain.geometry.dim} coordinates, not {probe.point}")
        component = 0 if probe.component is None and len(parts) == 1 else probe.component
        if component not in range(len(parts)):
            raise InputError(
                f"the space has {len(parts)} component(s); name one from 0 on, as in "
                f"Probe({tuple(point.tolist())}, 0)"
            )
    check_same(comm, point, component)
    x = np.pad(point, (0, 3 - len(point)))[None].astype(domain.geometry.x.dtype)
    size = comm.allreduce(abs(domain.geometry.x).max(initial=0), MPI.MAX)
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=1e-9 * size)
    near = geometry.compute_collisions_points(tree, x).links(0)
    near = near[near < len(cell_dofs(V))]
    distances = geometry.squared_distance(domain, domain.topology.dim, near, x.repeat(len(near), 0))
    # On a facet the function may jump, so the choice of the cell must not depend on the ranks.
    found = [
        (domain.topology.original_cell_index[cell], comm.rank, cell)
        for cell in near[distances <= (1e-9 * size) ** 2]
    ]
    if not (found := sum(comm.allgather(found), [])):
        raise InputError(f"the point {tuple(point.tolist())} lies outside the mesh; move it inside")
    _, rank, cell = min(found)
    (leaf, k), values = parts[component or 0], np.zeros_like(function.x.array)
    with collective(comm):
        for dof in cell_dofs(leaf.function_space)[cell] if rank == comm.rank else ():
            function.x.array[dof] = 1
            values[dof] = np.ravel(leaf.eval(x, np.array([cell], "i4")))[k]
            function.x.array[dof] = 0
    function.x.array[:] = values
    function.x.scatter_reverse(la.InsertMode.add)
    return owned(function).copy()
