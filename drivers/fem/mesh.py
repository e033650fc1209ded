"""A whole tetrahedral mesh with named groups of triangles, and its refinement. Serial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skfem.refdom import RefTet

from parkrylov import InputError

# Children in terms of the corners, followed by the midpoints in the order of `combinations`.
_TRIANGLE_CHILDREN = [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]]
_CORNER_CHILDREN = [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]]
# An octahedron is left in the middle. It is cut in four about one of its three diagonals.
_DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
_INNER_CHILDREN = np.array(
    [
        [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
        [[5, 8, 6, 4], [5, 8, 9, 6], [5, 8, 7, 9], [5, 8, 4, 7]],
        [[6, 7, 4, 5], [6, 7, 5, 9], [6, 7, 9, 8], [6, 7, 8, 4]],
    ]
)


@dataclass(frozen=True)
class Mesh:
    """Rows of `cells` and of each group hold numbers of rows of `points`."""

    points: NDArray[Any]
    cells: NDArray[Any]
    groups: dict[str, NDArray[Any]]

    def volumes(self) -> NDArray[Any]:
        """Signed by the orientation of each cell."""
        corners = self.points[self.cells]
        return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6


def refined(mesh: Mesh, times: int = 1) -> Mesh:
    """Cut every tetrahedron in eight, `times` over. Unlike scikit-fem's, this keeps the groups."""
    for _ in range(times):
        mesh = _halve_edges(mesh)
    return mesh


def boundary_faces(
    mesh: Mesh, surfaces: Mapping[str, Sequence[str] | None]
) -> dict[str, NDArray[Any]]:
    """For each surface, which of the four faces of each cell lie on it.

    A surface is a list of groups, or None for the boundary that no other surface takes.
    """
    names = sorted({name for groups in surfaces.values() for name in groups or ()})
    for name in names:
        if name not in mesh.groups:
            known = ", ".join(mesh.groups) or "none; add a Physical Surface to the geometry"
            raise InputError(f"the mesh has no group of triangles {name!r}. It has: {known}")
    faces = mesh.cells[:, RefTet.facets].reshape(-1, 3)
    labels, *group_labels = _label_triangles([faces, *(mesh.groups[name] for name in names)])
    labels = labels.reshape(-1, 4)
    outside = np.bincount(labels.ravel())[labels] == 1

    on_group = {}
    for name, members in zip(names, group_labels, strict=True):
        if not np.isin(members, labels[outside]).all():
            raise InputError(f"the group {name!r} is not on the boundary of the mesh")
        on_group[name] = np.isin(labels, members)

    def union(groups: Sequence[str]) -> NDArray[Any]:
        return np.any([np.zeros_like(outside), *(on_group[name] for name in groups)], axis=0)

    rest = outside & ~union(names)
    if None in surfaces.values() and not rest.any():
        raise InputError(f"{', '.join(names)} leave nothing of the boundary; name fewer groups")
    return {key: rest if groups is None else union(groups) for key, groups in surfaces.items()}


def _label_triangles(lists: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """Number the triangles of all lists so that those with the same corners agree."""
    a, b, c = np.sort(np.concatenate(lists), axis=1).T
    base = c.max() + 1
    # In two steps, since base³ can overflow.
    pairs = np.unique(a * base + b, return_inverse=True)[1]
    labels = np.unique(pairs * base + c, return_inverse=True)[1]
    return np.split(labels, np.cumsum([len(triangles) for triangles in lists])[:-1])


def _halve_edges(mesh: Mesh) -> Mesh:
    count = len(mesh.points)

    def edge_keys(simplices: NDArray[Any]) -> NDArray[Any]:
        ends = simplices[:, list(combinations(range(simplices.shape[1]), 2))]
        return ends.min(axis=2) * count + ends.max(axis=2)

    edges = np.unique(edge_keys(mesh.cells))
    midpoints = (mesh.points[edges // count] + mesh.points[edges % count]) / 2
    points = np.vstack([mesh.points, midpoints])

    def with_midpoints(simplices: NDArray[Any]) -> NDArray[Any]:
        return np.hstack([simplices, count + np.searchsorted(edges, edge_keys(simplices))])

    nodes = with_midpoints(mesh.cells)
    # The shortest diagonal keeps the cells from growing flatter at each level.
    diagonals = points[nodes[:, _DIAGONALS[:, 0]]] - points[nodes[:, _DIAGONALS[:, 1]]]
    shortest = np.linalg.norm(diagonals, axis=2).argmin(axis=1)
    inner = np.take_along_axis(nodes, _INNER_CHILDREN[shortest].reshape(-1, 16), axis=1)
    cells = np.vstack([nodes[:, _CORNER_CHILDREN].reshape(-1, 4), inner.reshape(-1, 4)])
    groups = {
        name: with_midpoints(triangles)[:, _TRIANGLE_CHILDREN].reshape(-1, 3)
        for name, triangles in mesh.groups.items()
    }
    return Mesh(points, cells, groups)
