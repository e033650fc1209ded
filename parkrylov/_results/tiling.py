"""Outputs and errors over a range of ε that several results cover between them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import perm, prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import ComputationError, InputError
from .._small.coefficients import Coefficient
from .._small.ranges import Domain, Powers
from .._small.sizes import require_memory
from .arguments import (
    Order,
    Values,
    by_tile,
    checked_order,
    checked_points,
    checked_time_order,
    checked_times,
    clipped,
)
from .result import Result

# A table is held so many times over while it is made.
_COPIES = 2

# From the checked times to the `Response` of each open input that gets a signal.
Driven: TypeAlias = Callable[[NDArray[Any]], Sequence[Any]] | None


@dataclass(frozen=True)
class Tiling:
    """Results whose domains tile `domain`. Nothing here is collective.

    The outputs and errors are those of `Solution`, and check their arguments.
    """

    results: Sequence[Result]
    domain: Domain
    t_end: float
    rtol: float
    atol: float
    # The 2-norm of each row of C_1, C_2, …, or None if there is no C.
    output_norms: NDArray[Any] | None
    # The type of the values of u and of y.
    scalar: np.dtype[Any]
    # Whether u is a polynomial in ε on each tile.
    polynomial: bool
    # The θ_i of y = Σ θ_i C_i u, where the results give all the C_i u. With none, y = C_1 u.
    coefficients: tuple[Coefficient, ...] = ()
    # Of the parameters, if they have any.
    names: tuple[str, ...] = ()
    # The times between 0 and this one are refused.
    earliest: float = 0.0
    # With inputs in time, `rtol` is relative to the largest ‖u‖ of the whole run.
    is_driven: bool = False

    @property
    def t_reached(self) -> float:
        return float(min((result.t_reached for result in self.results), key=abs))

    @property
    def output_count(self) -> int:
        """For a caller that needs outputs."""
        return self.row_norms.shape[1]

    @property
    def row_norms(self) -> NDArray[Any]:
        """Those of the C_i, as terms by outputs."""
        if self.output_norms is None:
            raise InputError(
                "this solution has no outputs; give the matrix C to solve as outputs=C "
                "(--outputs in the command)"
            )
        return self.output_norms.reshape(max(len(self.coefficients), 1), -1)

    def outputs(
        self,
        t: ArrayLike,
        eps: Values,
        order: Order = 0,
        time_order: int = 0,
        driven: Driven = None,
    ) -> NDArray[Any]:
        count, time_order = self.output_count, checked_time_order(time_order)
        times, points, powers = self.checked(t, eps, order)
        flat, added = points.reshape(-1, len(powers)), driven(times) if driven else []
        values = self.values(times.ravel(), flat, powers, time_order)
        values = sum((each.outputs(flat, powers) for each in added if values.size), values)
        check_finite(values)
        return values.reshape(*times.shape, *points.shape[:-1], count)

    def error(self, t: ArrayLike, eps: Values, order: Order = 0) -> Any:
        times, points, powers = self.checked(t, eps, order)
        errors = self.errors(times.ravel(), points.reshape(-1, len(powers)), powers)
        errors = errors.reshape(times.shape + points.shape[:-1])
        return errors if errors.ndim else float(errors)

    def output_error(
        self, t: ArrayLike, eps: Values, time_order: int = 0, driven: Driven = None
    ) -> NDArray[Any]:
        count, time_order = self.output_count, checked_time_order(time_order)
        times, points, powers = self.checked(t, eps, 0)
        flat, added = points.reshape(-1, len(powers)), driven(times) if driven else []
        errors = self.in_outputs(self.errors(times.ravel(), flat, powers, time_order), flat)
        errors = sum((each.errors(flat) for each in added if errors.size), errors)
        errors[np.isnan(errors)] = np.inf
        return errors.reshape(*times.shape, *points.shape[:-1], count)

    def traces(self, t: ArrayLike, driven: Driven = None) -> "Traces":
        times = checked_times(t, self.t_reached, self.t_end, self.earliest)
        if not times.size * self.output_count:
            raise InputError("statistics and fits need at least one time")
        return Traces(self, times, driven(times) if driven else [])

    def tolerances(self, t: ArrayLike, eps: Values) -> NDArray[Any]:
        """About the error of u that the promise allows, shaped like `error`."""
        return self.atol + self.rtol * self.largest_norms(t, eps)

    def largest_norms(self, t: ArrayLike, eps: Values) -> NDArray[Any]:
        times, points, powers = self.checked(t, eps, 0)
        flat = points.reshape(-1, len(powers))
        norms = np.empty((times.size, len(flat)))
        ends = np.array([self.t_reached]) if self.is_driven else times.ravel()
        for tile, chosen in self.by_tile(flat):
            norms[:, chosen] = self.results[tile].largest_norms(ends, flat[chosen])
        return norms.reshape(times.shape + points.shape[:-1])

    def values(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        """`outputs` for checked arguments, as times by points by outputs."""
        with np.errstate(over="ignore", invalid="ignore"):
            evaluate = self._combined if self.coefficients else self._stacked
            values = evaluate(times, points, order, time_order)
        check_finite(values)
        return values

    def errors(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        """`error` for checked arguments, as times by points."""
        require_memory((len(times), len(points)), 8 * _COPIES)
        errors = np.empty((len(times), len(points)))
        with np.errstate(all="ignore"):
            for tile, chosen in self.by_tile(points):
                if len(times) * len(chosen) > 1 and not time_order and not any(order):
                    errors[:, chosen] = self.results[tile].error_table(times, points[chosen])
                    continue
                result, pairs = self.results[tile], list(product(range(len(times)), chosen))
                # A result may keep its work for one time, or with several parameters for one ε.
                for i, j in pairs if len(order) == 1 else sorted(pairs, key=lambda pair: pair[1]):
                    errors[i, j] = result.error(float(times[i]), points[j], order, time_order)
        # An estimate that has overflowed must not pass a test such as `not error > limit`.
        errors[np.isnan(errors)] = np.inf
        return errors

    def in_outputs(self, errors: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        """What errors of u, as times by points, allow in each output."""
        require_memory((*errors.shape, self.output_count), 8 * _COPIES)
        gains = self.gains(points)
        return np.where(gains > 0, errors[..., None], 0) * gains

    def checked(
        self, t: ArrayLike, eps: Values, order: Order
    ) -> tuple[NDArray[Any], NDArray[Any], Powers]:
        times = checked_times(t, self.t_reached, self.t_end, self.earliest)
        points = checked_points(eps, self.domain, self.names)
        return times, points, checked_order(order, self.domain, self.names)

    def by_tile(self, points: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
        """The number of each result that holds some of the points, with the numbers of those."""
        return by_tile([result.domain for result in self.results], points)

    def typed(self, values: NDArray[Any]) -> NDArray[Any]:
        """A real problem has a real solution, even where a complex build has stored it."""
        return np.asarray(values if self.scalar.kind == "c" else values.real, self.scalar)

    def gains(self, points: NDArray[Any]) -> NDArray[Any]:
        """A bound on the 2-norm of each row of C(ε), as points by outputs."""
        weights = [each.values(points) for each in self.coefficients] or [np.ones(len(points))]
        return np.abs(weights).T @ self.row_norms

    def _combined(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int
    ) -> NDArray[Any]:
        """A derivative of Σ θ_i C_i u, by Leibniz's rule."""
        series = np.stack([each.taylor(points, order) for each in self.coefficients], axis=-1)
        shape = len(times), len(points), *self.row_norms.shape
        total = np.zeros((*shape[:2], shape[3]), self.scalar)
        for k in np.ndindex(series.shape[:-2]):
            if series[k].any():
                rest = tuple(np.subtract(order, k).tolist())
                parts = self._stacked(times, points, rest, time_order)
                weights = series[k] * float(prod(map(perm, order, k)))
                total += self.typed(np.einsum("pi,tpiy->tpy", weights, parts.reshape(shape)))
        return total

    def _stacked(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int
    ) -> NDArray[Any]:
        """A derivative of all the C_i u, as times by points by rows."""
        shape = len(times), len(points), self.row_norms.size
        require_memory(shape, self.scalar.itemsize * _COPIES)
        values = np.empty(shape, self.scalar)
        if values.size and len(self.results) == 1:
            values[:] = self.typed(self.results[0].outputs(times, points, order, time_order))
        elif values.size:
            for tile, chosen in self.by_tile(points):
                values[:, chosen] = self.typed(
                    self.results[tile].outputs(times, points[chosen], order, time_order)
                )
        return values


@dataclass(frozen=True)
class Traces:
    """The outputs at fixed times, as a function from points to points by components."""

    tiling: Tiling
    times: NDArray[Any]
    # The `Response` of each open input that gets a signal.
    added: Sequence[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.times.shape, self.tiling.output_count

    def __call__(self, points: NDArray[Any]) -> NDArray[Any]:
        points, zero = clipped(points, self.tiling.domain), (0,) * points.shape[1]
        values = self.tiling.values(self.times.ravel(), points, zero)
        values = sum((each.outputs(points, zero) for each in self.added), values)
        return values.swapaxes(0, 1).reshape(len(points), -1)

    def batches(self, points: NDArray[Any]) -> list[NDArray[Any]]:
        """The points in runs whose traces take a few megabytes."""
        return np.array_split(
            points, min(len(points) * prod(self.shape) >> 20, len(points) - 1) + 1
        )

    def errors(self, point: NDArray[Any]) -> NDArray[Any]:
        """Of each component."""
        tiling, points = self.tiling, point[None]
        errors = tiling.errors(self.times.ravel(), points, (0,) * len(point))
        errors = tiling.in_outputs(errors, points)
        return sum((each.errors(points) for each in self.added), errors).ravel()


def check_finite(values: NDArray[Any]) -> None:
    if not np.isfinite(values).all():
        raise ComputationError("overflow: the result is past the largest floating-point number")
