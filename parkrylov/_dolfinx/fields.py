"""A solution's states as Functions, however the space numbers its unknowns. Collective."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from .._errors import InputError
from .._files.xdmf import Mesh, write_xdmf
from .._parallel.collective import collective, largest, same_ranks
from .._parallel.lookup import NONE, Fetch, find_rows
from .._parallel.petsc import SCALAR, as_scalars
from .._results.arguments import Order, Values
from .._solution.solution import Solution
from .._store.drafts import PathLike
from .spaces import ORIENTED, UNIT, identities, owned

# Of the largest entry in a column of the identities. They differ only by rounding.
_SAME = 1e-11
_TOPOLOGIES = {"interval": "Polyline", "prism": "Wedge"}
# XDMF goes round a face, where DOLFINx goes row by row.
_CORNERS = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
_MOMENTS = "mean", "variance", "std"


class Fields:
    """The states of `sol` in the space `V`, which may lie on other ranks than when it was solved.

    `V` must have the same element on the same mesh. Each unknown is found by what identifies it.
    """

    def __init__(self, sol: Solution, V: Any) -> None:
        if not isinstance(sol, Solution) or sol._problem.coordinates is None:
            raise InputError(
                "this result does not know which unknown is which; solve with parkrylov.dolfinx, "
                "save the states, and open them with parkrylov.load"
            )
        self._sol, self._V, layout = sol, V, sol._problem.layout
        if not same_ranks(layout.comm, V.mesh.comm):
            raise InputError("the mesh lies on other ranks; give its comm to parkrylov.load")
        saved, wanted = sol._problem.coordinates, identities(V)
        size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        if (size, wanted.shape[1]) != (layout.size, saved.shape[1]):
            raise InputError(
                f"the space has {size} unknowns, and the result {layout.size} from "
                f"{'another program' if size == layout.size else 'its own'}; give the space that "
                "parkrylov.dolfinx solved it in"
            )
        rows, self._signs = _matched(sol, saved, wanted)
        self._fetch = Fetch(layout, rows)
        self._has_point_values = largest(layout.comm, abs(wanted[:, UNIT] - 1)) < 1e-9

    def __call__(self, t: float, eps: Values, order: Order = 0) -> Any:
        """u(t, ε), or a derivative in ε."""
        return self._single(self._sol._rows(t, eps, order), t, eps)

    def velocity(self, t: float, eps: Values) -> Any:
        """u'(t, ε) of a second-order problem."""
        sol = self._sol
        sol._require_second_order()
        return self._single(sol._grid(*sol._agreed(t, eps, 0), time_order=1), t, eps)

    def mean(self, t: float, distribution: Any = None, *, rtol: float | None = None) -> Any:
        """See `Solution.mean`."""
        return next(self._moments(["mean"], t, distribution, rtol))

    def variance(self, t: float, distribution: Any = None, *, rtol: float | None = None) -> Any:
        """At each node."""
        return next(self._moments(["variance"], t, distribution, rtol))

    def write(
        self,
        path: PathLike,
        t: ArrayLike,
        eps: Values | None = None,
        *,
        statistics: Any = (),
        distribution: Any = None,
        name: str = "u",
    ) -> None:
        """An XDMF file with the values at the mesh's vertices, at each time and each ε.

        `statistics` lists any of "mean", "variance" and "std". An older file stays whole if this
        fails.
        """
        sol, comm = self._sol, self._sol._problem.layout.comm
        middle = [[part.centre for part in sol._tiling.domain]]
        times, points, powers = sol._agreed(t, middle if eps is None else eps, 0)
        times, points = times.ravel(), points.reshape(-1, len(powers))[: 0 if eps is None else None]
        statistics = [statistics] if isinstance(statistics, str) else list(statistics)
        if not set(statistics) <= set(_MOMENTS) or not (len(points) + len(statistics)) * len(times):
            raise InputError(f"give times, and eps or statistics, which are among {_MOMENTS}")
        names = [f"{name} at {sol._named(point)}" for point in points]
        names += [f"{each} of {name}" for each in statistics]
        parts = _AtVertices(self._V)

        def arrays() -> Iterator[tuple[int, int, NDArray[Any]]]:
            for i, time in enumerate(times):
                states = sol._grid(times[i : i + 1], points, powers) if len(points) else ()
                functions = ((j, self._function(rows)) for j, rows in states)
                moments = self._moments(statistics, time, distribution, None) if statistics else ()
                for source in functions, enumerate(moments, len(points)):
                    for j, function in source:
                        for k, values in enumerate(parts.values(function), j * len(parts.fields)):
                            yield i, k, values

        fields = [(each + suffix, width) for each in names for suffix, width in parts.fields]
        write_xdmf(path, comm, parts.mesh(), times.tolist(), fields, SCALAR.kind == "c", arrays())

    def _moments(self, names: list[str], t: float, distribution: Any, rtol: Any) -> Iterator[Any]:
        if names != ["mean"] and not self._has_point_values:
            raise InputError(
                "the unknowns of this element are no values at points, so their variances make no "
                "field; take the mean, or the statistics of outputs"
            )
        return map(self._function, self._sol._moments(names, t, distribution, rtol))

    def _single(self, grid: Iterator[tuple[int, NDArray[Any]]], t: Any, eps: Values) -> Any:
        times, points, powers = self._sol._agreed(t, eps, 0)
        if times.size != 1 or points.size != len(powers):
            raise InputError("a Function holds the solution at one t and one eps; give those")
        ((_, rows),) = grid
        return self._function(rows)

    def _function(self, rows: NDArray[Any]) -> Any:
        function, rows = fem.Function(self._V, name="u"), self._fetch(rows)
        with collective(self._sol._problem.layout.comm):
            owned(function)[:] = as_scalars(self._signs * rows, "the solution here")
        function.x.scatter_forward()
        return function


def _matched(sol: Solution, saved: NDArray[Any], wanted: NDArray[Any]) -> tuple[Any, Any]:
    """The solution's row for each unknown, and −1 where its edge or face runs the other way."""
    layout = sol._problem.layout
    scales = np.array([largest(layout.comm, abs(column)) for column in saved.T])
    # A flat mesh has only rounding in one coordinate.
    scales[:3], scales[5:] = scales[:3].max(), scales[5:].max()
    scales = _SAME * np.where(scales > 0, scales, 1)
    turned = wanted.copy()
    turned[:, ORIENTED] *= -1
    both = find_rows(layout, saved / scales, np.vstack([wanted, turned]) / scales).reshape(2, -1)
    with collective(layout.comm):
        if np.any((both.max(axis=0) < 0) | ((both == NONE).sum(axis=0) != 1)):
            raise InputError(
                "the unknowns of this space are not those of the result; give the same element on "
                "the same mesh. Of elements on edges and faces, only the lowest order is matched"
            )
    return both.max(axis=0), np.where(both[0] >= 0, 1, -1)


class _AtVertices:
    """The parts of a function of `V`, interpolated by linear elements."""

    def __init__(self, V: Any) -> None:
        self._domain = V.mesh
        parts = self._parts(fem.Function(V))
        spaces = (
            fem.functionspace(V.mesh, ("Lagrange", 1, each.ufl_shape or None)) for each in parts
        )
        self._targets = list(map(fem.Function, spaces))
        # The end of each one's name, and its components. A vector in the plane gets a third.
        self.fields: list[tuple[str, int]] = []
        for k, each in enumerate(parts):
            size, suffix = int(np.prod(each.ufl_shape)), f" [{k}]" * (len(parts) > 1)
            whole = [(suffix, 1 if size == 1 else 3)]
            self.fields += whole if size <= 3 else [(f"{suffix} [{j}]", 1) for j in range(size)]

    def values(self, function: Any) -> Iterator[NDArray[Any]]:
        for part, target in zip(self._parts(function), self._targets, strict=True):
            target.interpolate(part)
            size = int(np.prod(part.ufl_shape))
            values = owned(target).reshape(-1, size)
            if size > 3:
                yield from np.hsplit(values, size)
            else:
                yield np.pad(values, ((0, 0), (0, int(size == 2))))

    def mesh(self) -> Mesh:
        space, topology = self._targets[0].function_space, self._domain.topology
        numbers, kind = space.dofmap.index_map, topology.cell_type.name
        cells = np.arange(topology.index_map(topology.dim).size_local, dtype="i4")
        local = space.dofmap.list[cells][:, _CORNERS.get(kind, slice(None))]
        cells = numbers.local_to_global(local.ravel()).reshape(local.shape)
        points = space.tabulate_dof_coordinates()[: numbers.size_local]
        count = topology.index_map(topology.dim).size_global
        return Mesh(points, cells, _TOPOLOGIES.get(kind, kind.capitalize()), count)

    def _parts(self, function: Any) -> list[Any]:
        if not function.function_space.ufl_element().is_mixed:
            return [function]
        count = function.function_space.num_sub_spaces
        return [part for k in range(count) for part in self._parts(function.sub(k))]
