"""A function space's unknowns: which this rank owns, and what identifies each on any ranks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem, la, mesh
from numpy.typing import NDArray

from .._parallel.layout import Layout

# The columns of `identities` that change sign with the orientation of an edge or a face.
ORIENTED = [0, 1, 2, 4]
# The one that is 1 where an unknown is a value at a point.
UNIT = 4


def layout_of(V: Any, comm: Any) -> Layout:
    """Collective."""
    return Layout.of_local_size(comm, owned_count(V))


def owned_count(V: Any) -> int:
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def owned(function: Any) -> NDArray[Any]:
    """A view of this rank's rows."""
    return function.x.array[: owned_count(function.function_space)]


def leaves(function: Any) -> Iterator[Any]:
    """Views of its components and of the parts of a mixed function, on its own array."""
    count = function.function_space.num_sub_spaces
    if not count:
        yield function
    for k in range(count):
        yield from leaves(function.sub(k))


def cell_dofs(V: Any) -> NDArray[Any]:
    """As this rank's own cells by local places in a Function's array."""
    cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    blocks, size = V.dofmap.list[:cells], V.dofmap.bs
    return (size * blocks[:, :, None] + np.arange(size)).reshape(cells, blocks.shape[1] * size)


def identities(V: Any) -> NDArray[Any]:
    """A row for each of this rank's unknowns, which does not depend on the partition. Collective.

    It holds the unknown's values for the functions x, y and z, which for a Lagrange element are
    its coordinates; its field; its value for 1; and the centre of its cells, which tells apart
    unknowns at one point.
    """
    function, table = fem.Function(V), np.zeros((owned_count(V), 8))
    for column, axis in zip(ORIENTED, range(4), strict=True):
        for leaf in leaves(function):
            size = int(np.prod(leaf.ufl_shape))
            leaf.interpolate(lambda x, axis=axis, size=size: _test_function(x, axis, size))
        table[:, column] = owned(function).real
    for field, leaf in enumerate(leaves(function)):
        function.x.array[:] = 0
        function.x.array[cell_dofs(leaf.function_space)] = 1
        function.x.scatter_reverse(la.InsertMode.add)
        table[owned(function) != 0, 3] = field
    dofs, sums = cell_dofs(V), []
    centres = mesh.compute_midpoints(V.mesh, V.mesh.topology.dim, np.arange(len(dofs), dtype="i4"))
    for weights in (*centres.T, np.ones(len(dofs))):
        function.x.array[:] = 0
        np.add.at(function.x.array, dofs, weights[:, None])
        function.x.scatter_reverse(la.InsertMode.add)
        sums.append(owned(function).real.copy())
    table[:, 5:] = np.transpose(sums[:3]) / np.maximum(sums[3], 1)[:, None]
    return table


def _test_function(x: NDArray[Any], axis: int, size: int) -> NDArray[Any]:
    """One of x, y, z and 1. For an element of vectors, it points in a general direction."""
    values = x[axis] if axis < 3 else np.ones(x.shape[1])
    return values if size == 1 else np.outer(np.cos(1 + np.arange(size) * (axis + 0.7)), values)
