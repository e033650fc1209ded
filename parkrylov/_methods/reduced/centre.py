"""The pencil about one value of ε, as rational Arnoldi sees it."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from .context import Context
from .system import Site


class Centre:
    """Implements `Pencil`. Methods are collective."""

    def __init__(self, context: Context, point: NDArray[Any]) -> None:
        self._solvers, self._point = context.solvers, point
        self._system = system = context.system
        self.order, self.summed = system.order, system.summed
        self._weights: dict[tuple[int, ...], NDArray[Any]] = {}

    def start(self, axis: int, degree: int) -> NDArray[Any]:
        return self._system.initial.sums(self.order, self._point, self._powers(axis, degree))

    def loads(self, axis: int, degree: int) -> NDArray[Any]:
        count = len(self._system.forcing) + 1
        return self._system.loads.sums(count, self._point, self._powers(axis, degree))

    def product(self, axis: int, degree: int, blocks: Sequence[Any]) -> Any:
        if (powers := self._powers(axis, degree)) not in self._weights:
            self._weights[powers] = self._system.weights(self._point, powers)
        weights = self._weights[powers]
        if not weights.any():
            return 0 * blocks[-1]
        columns = [None if each is None else each[:, None] for each in blocks]
        return self._system.combination(weights, columns)[:, 0]

    def solve(self, jobs: Sequence[tuple[float, NDArray[Any]]]) -> list[NDArray[Any]]:
        self._system.stats.steps += len(jobs)
        return self._solvers.solve([(Site(shift, self._point), block) for shift, block in jobs])

    def _powers(self, axis: int, degree: int) -> tuple[int, ...]:
        return tuple(degree * (k == axis) for k in range(len(self._point)))
