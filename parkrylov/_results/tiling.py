"""Outputs, errors and statistics over a range of ε that several results cover between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import ComputationError, InputError
from .._small.ranges import Disc, Domain, Powers
from .arguments import by_tile, checked_order, checked_points, checked_rtol, checked_times, clipped
from .marginals import Marginal, marginals
from .result import Result
from .segments import Segment, segments
from .statistics import OutputStatistics, output_statistics

Order: TypeAlias = int | Sequence[int]

# Where the solution is far smaller than its own error, a fit this much better than that is enough.
# That takes a polynomial in ε: other solutions are rough at the size of their error.
_SHARE_OF_ERROR = 0.01


@dataclass(frozen=True)
class Tiling:
    """Results whose domains tile `domain`. Nothing here is collective.

    `outputs`, `error` and `output_statistics` are those of `Solution`, and check their arguments.
    """

    results: Sequence[Result]
    domain: Domain
    t_end: float
    rtol: float
    atol: float
    # The 2-norm of each row of C, or None if there is no C.
    output_norms: NDArray[Any] | None
    # The type of the values of u and of y.
    scalar: np.dtype[Any]
    # Whether u is a polynomial in ε on each tile.
    polynomial: bool

    @property
    def t_reached(self) -> float:
        return float(min((result.t_reached for result in self.results), key=abs))

    def outputs(self, t: ArrayLike, eps: ArrayLike, order: Order = 0) -> NDArray[Any]:
        count = len(self.gains())
        times, points, powers = self.checked(t, eps, order)
        values = self._outputs(times.ravel(), points.reshape(-1, len(powers)), powers)
        return values.reshape(*times.shape, *points.shape[:-1], count)

    def error(self, t: ArrayLike, eps: ArrayLike, order: Order = 0) -> Any:
        times, points, powers = self.checked(t, eps, order)
        flat = points.reshape(-1, len(powers))
        errors = np.empty((times.size, len(flat)))
        with np.errstate(all="ignore"):
            for tile, chosen in self.by_tile(flat):
                pairs = list(product(range(times.size), chosen))
                # A result may keep its work for one time, or with several parameters for one ε.
                for i, j in pairs if len(powers) == 1 else sorted(pairs, key=lambda pair: pair[1]):
                    errors[i, j] = self.results[tile].error(float(times.flat[i]), flat[j], powers)
        # An estimate that has overflowed must not pass a test such as `not error > limit`.
        errors[np.isnan(errors)] = np.inf
        errors = errors.reshape(times.shape + points.shape[:-1])
        return errors if errors.ndim else float(errors)

    def output_statistics(
        self, t: ArrayLike, distribution: Any = None, *, rtol: float | None = None
    ) -> OutputStatistics:
        gains = self.gains()
        times = checked_times(t, self.t_reached, self.t_end)
        if not times.size:
            raise InputError("statistics need at least one time")

        def outputs(points: NDArray[Any]) -> NDArray[Any]:
            no_derivative = (0,) * len(self.domain)
            values = self._outputs(times.ravel(), clipped(points, self.domain), no_derivative)
            return values.swapaxes(0, 1).reshape(len(points), -1)

        rtol = checked_rtol(rtol, self.rtol)
        axes = self.axes(self.laws(distribution, rtol))
        floors = self.floors(times.ravel(), axes).reshape(*times.shape, 1) * gains
        return output_statistics(outputs, axes, rtol, floors)

    def checked(
        self, t: ArrayLike, eps: ArrayLike, order: Order
    ) -> tuple[NDArray[Any], NDArray[Any], Powers]:
        times = checked_times(t, self.t_reached, self.t_end)
        return times, checked_points(eps, self.domain), checked_order(order, self.domain)

    def by_tile(self, points: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
        """The number of each result that holds some of the points, with the numbers of those."""
        return by_tile([result.domain for result in self.results], points)

    def typed(self, values: NDArray[Any]) -> NDArray[Any]:
        """A real problem has a real solution, even where a complex build has stored it."""
        return np.asarray(values if self.scalar.kind == "c" else values.real, self.scalar)

    def laws(self, distribution: Any, rtol: float) -> list[Marginal]:
        """The distribution of each parameter."""
        return marginals(distribution, self.domain, max(rtol, self.rtol))

    def axes(self, laws: list[Marginal]) -> list[list[Segment]]:
        """The segments of each parameter in the part of `domain` that the results cover."""
        axes = []
        for axis, (law, whole) in enumerate(zip(laws, self.domain, strict=True)):
            cuts = [-np.inf, np.inf]
            if not isinstance(whole, Disc) and whole.radius > 0:
                parts: list[Any] = [result.domain[axis] for result in self.results]
                outer = {whole.lo: -np.inf, whole.hi: np.inf}
                cuts = [outer.get(end, end) for part in parts for end in (part.lo, part.hi)]
            spans_zero = isinstance(whole, Disc) or whole.lo * whole.hi <= 0
            axes.append(segments(law, cuts, graded=not (self.polynomial or spans_zero)))
        return axes

    def floors(self, times: NDArray[Any], axes: list[list[Segment]]) -> NDArray[Any]:
        """For each time, an error of the state that is not worth going below."""
        likely = [max(row, key=lambda segment: segment.mass) for row in axes]
        point = np.array([[segment.nodes[np.argmax(segment.weights)] for segment in likely]])
        ((tile, _),) = self.by_tile(point)
        result = self.results[tile]
        point, order = clipped(point, result.domain)[0], (0,) * len(axes)
        errors = np.array([result.error(t, point, order) for t in times.tolist()])
        return self.atol + (_SHARE_OF_ERROR if self.polynomial else 1) * errors

    def _outputs(self, times: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        values = np.empty((len(times), len(points), len(self.gains())), self.scalar)
        if values.size:
            for tile, chosen in self.by_tile(points):
                values[:, chosen] = self.typed(
                    self.results[tile].outputs(times, points[chosen], order)
                )
        check_finite(values)
        return values

    def gains(self) -> NDArray[Any]:
        """`output_norms`, for a caller that needs outputs."""
        if self.output_norms is None:
            raise InputError(
                "this solution has no outputs; give the matrix C to solve as outputs=C "
                "(--outputs in the command)"
            )
        return self.output_norms


def check_finite(values: NDArray[Any]) -> None:
    if not np.isfinite(values).all():
        raise ComputationError("overflow: the result is past the largest floating-point number")
