"""Outputs and errors of u(t, ε) = Z y(t, ε), from the small model for y and without Z."""

import warnings
from dataclasses import dataclass
from functools import partial
from math import factorial, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._small.descriptor import Descriptor
from ..._small.exponential import EPSILON
from ..._small.interpolation import MOST_NODES, chebyshev_series, evaluate
from ..._small.ranges import Domain, Interval, Powers
from ..._small.recent import Recent
from ..._small.variables import describe, graded, place_of
from .estimate import Gauge, History, Promise, column_norms, history
from .model import Flow, Model

# The share of the allowed error that interpolation in ε may take.
_INTERPOLATION = 0.2
# Interpolation keeps the modes at every node, which take too much memory past this size.
_LARGEST_INTERPOLATED = 700
# Otherwise the modes that are kept have about so many entries.
_KEPT_ENTRIES = 1 << 22
_KEPT_HISTORIES = 1024
# A series of outputs may have so many entries in each term.
_LARGEST_TRACE = 200_000
# Estimates this far above the allowed error are past their margin, or show a failed small model.
_DOUBTFUL, _FAILED = 2.0, 30.0
# The residual of a derivative in time is looked at so far back, in shares of the smooth past.
_LOOKS_BACK = np.array([0, 0.004, 0.013, 0.03, 0.07, 0.12, 0.2, 0.31])


@dataclass
class ReducedResult:
    """Implements `Result`. The small model runs in τ = t / `t_end`; y is in units of `unit`."""

    domain: Domain
    # C Z.
    observed: NDArray[Any]
    model: Model
    promise: Promise
    # None if the run was stopped, when only t = 0 is served.
    gauge: Gauge | None
    t_end: float
    unit: float
    t_eval: tuple[float, ...]
    # By name, what each signal was divided by.
    input_sizes: dict[str, float]

    def __post_init__(self) -> None:
        self._named_times = {1.0, *self._scaled(self.t_eval)}
        fitting = _KEPT_ENTRIES // ((self.model.order * self.model.size) ** 2 + 1)
        kept = MOST_NODES + 32
        self._flows = Recent(kept if self._interpolates(()) else min(max(fitting, 4), kept))
        self._histories, self._recent_series = Recent(_KEPT_HISTORIES), Recent(8)
        self._traces, self._tails = Recent(4), Recent(_KEPT_HISTORIES)
        self._tail_tables = Recent(4)

    @property
    def t_reached(self) -> float:
        return self.t_end if self.gauge else 0.0

    def coordinates(
        self, t: float, points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        """A derivative of the coordinates of u in Z, as points by coordinates."""
        if not any(order) and not time_order and (series := self.series(t)) is not None:
            values = self.sum_series(series, points)
        else:
            taus = self._scaled([t])
            values = np.array([self._direct(taus, point, order, time_order) for point in points])
        return self._in_units(values.reshape(len(points), self.model.size), time_order)

    def series(self, t: float) -> NDArray[Any] | None:
        """The Chebyshev series in ε of y(t, ·), as terms by coordinates, if one serves."""
        tau = self._scaled(t)
        found = self._series_at(tau) if self._interpolates(()) and tau > 0 else None
        return found[0][..., 0] if found else None

    def sum_series(self, series: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        """A Chebyshev series in ε at each point, along the first axis."""
        return evaluate(series, graded(self.domain[0]).to_unit(points[:, 0].real))

    def outputs(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        taus = self._scaled(times)
        # The arguments alone decide, so that no value depends on the calls before it.
        is_many = len(taus) > 1 or len(points) > 8
        fits = len(taus) * len(self.observed) <= _LARGEST_TRACE or len(points) > 8
        series = None
        if is_many and fits and self._has_one_interval and not any(order) and not time_order:
            series = self._traces.get(taus.tobytes(), lambda: self._trace_series(taus))
        if series is not None:
            result = self.sum_series(series, points)
            if not taus.all():
                starts = [self.observed @ self._direct(np.zeros(1), p, order) for p in points]
                result[..., taus == 0] = starts
        else:
            states = (self._direct(taus, point, order, time_order) for point in points)
            result = np.array([self.observed @ each for each in states])
        shape = len(points), len(self.observed), len(taus)
        return self._in_units(result.reshape(shape).transpose(2, 0, 1), time_order)

    def matrices(self, point: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """The T_p, the loads as columns, and y(0), y'(0) as rows, in the user's units."""
        model, span = self.model, self.t_end or 1.0
        (operators, loads, initial), powers = model.at(point), np.arange(model.order + 1)
        sizes = np.array([1.0, *self.input_sizes.values()]) * span**model.order
        return (
            operators[:, : model.size] * span ** (powers - model.order)[:, None, None],
            loads[:, : model.size].T * self.unit / sizes,
            initial * self.unit / span ** powers[:-1, None],
        )

    def impulses(self, point: NDArray[Any]) -> NDArray[Any]:
        """For each output, the weight in τ of the impulses at 0 that the constant load causes."""
        model = self.model
        flow = model.flow(point) if model.is_singular and model.size else None
        if not isinstance(flow, Descriptor):
            return np.zeros(len(self.observed))
        return self.unit * abs(self.observed @ flow.direct[1:, : model.size, 0].T).sum(axis=1)

    def error(self, t: float, point: NDArray[Any], order: Powers, time_order: int = 0) -> float:
        if self.model.size == 0:
            return 0.0
        tau, initial = float(self._scaled(t)), self.model.initial
        if time_order and (self.gauge is None or not self.t_end or tau < self.promise.earliest):
            return np.inf
        if not time_order and (tau == 0 or self.gauge is None):
            weights = abs(initial.weights(point)) * (initial.groups == 0)
            misfit = 64 * EPSILON + sum(each.error for each in initial.coefficients)
            start = np.linalg.norm(self._direct(np.zeros(1), point, order))
            return float(misfit * self.unit * (column_norms(initial.values.T) @ weights + start))
        with np.errstate(all="ignore"):
            errors = self._histories.get((_key(point), order), lambda: self._errors(point, order))
            if self.promise.is_uniform:
                total = errors.errors.max()
            else:
                norm = column_norms(self._motion(np.array([tau]), point))[0]
                total = errors.at(self.promise.times, tau, norm)
            if time_order:
                total = self._error_of_rate(total, tau, point, order, time_order)
                return float(total * self.unit / abs(self.t_end) ** time_order)
        if self._interpolates(order):
            total = np.hypot(total, 2 * self._tail(tau))
        return float(total * self.unit)

    def error_table(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        taus, zero = self._scaled(times), (0,) * points.shape[1]
        table, later = np.zeros((len(taus), len(points))), taus > 0
        if self.gauge is None or self.model.size == 0:
            later[:] = False
        taus, tails = taus[later], np.zeros(1)
        if self._interpolates(zero):
            each = map(self._tail, taus.tolist())
            tails = self._tail_tables.get(taus.tobytes(), lambda: np.array(list(each)))
        for j, point in enumerate(points):
            if not later.all():
                table[~later, j] = self.error(0.0, point, zero)
            if later.any():
                found = self._histories.get((_key(point), zero), partial(self._errors, point, zero))
                total = found.errors.max()
                if not self.promise.is_uniform:
                    norms = column_norms(self._motion(taus, point))
                    total = found.at(self.promise.times, taus, norms)
                table[later, j] = np.hypot(total, 2 * tails) * self.unit
        return table

    def _tail(self, tau: float) -> float:
        """What the series in ε of the state misses."""
        return self._tails.get(tau, lambda: (found := self._series_at(tau)) and found[1][0]) or 0.0

    def largest_norms(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        taus = np.union1d(self._scaled(times), self.promise.times if self.gauge else 0.0)
        states = (self.model.measured(self._direct(taus, p, (0,) * len(p))) for p in points)
        norms = np.transpose(list(map(column_norms, states)))
        return self.unit * np.maximum.accumulate(norms)[taus.searchsorted(self._scaled(times))]

    def _errors(self, point: NDArray[Any], order: Powers) -> History:
        assert self.gauge is not None
        model, times, zero = self.model, self.promise.times, (0,) * len(point)
        paths = {zero: model.trajectory(self._flow(point), point, times)}
        if any(order):
            paths = model.trajectories(model.flow(point, order), point, times, order) | paths
        return history(self.gauge, self.promise, self.domain, point, paths, order)

    def _error_of_rate(
        self, error: float, tau: float, point: NDArray[Any], order: Powers, time_order: int
    ) -> float:
        """The error of a derivative in time, where that of the state is `error`.

        It solves the same equation as the error of the state, with that derivative of the
        residual. Each break in a signal also starts a transient, as fast as it is young.
        """
        assert self.gauge is not None
        model, promise = self.model, self.promise
        age = model.forcing.age(tau)
        fastest = 1 / (model.stiffness + 1)
        if not promise.is_uniform and age < fastest:
            later = min(fastest, 1.0) * self.t_end
            error = self.error(later, point, order) / self.unit
        times = np.maximum(tau - age * _LOOKS_BACK, promise.earliest)
        flow = model.flow(point, order) if any(order) else self._flow(point)
        path = model.trajectories(flow, point, times, order, time_order)[order]
        gains = self.gauge.gains_at(place_of(self.domain, point))
        gain = (gains if promise.is_uniform else gains[: promise.times.searchsorted(tau) + 1]).max()
        steady = 4 * gain * column_norms(path.residuals) + self.gauge.floor * column_norms(
            path.states
        )
        return float(steady.max() + error * (4 / max(age, fastest)) ** time_order)

    def record(self) -> dict[str, Any]:
        """All that `from_record` needs, under the keys of the file format."""
        parts = {"model": self.model.record(), "promise": self.promise.record()}
        record = {"observed": self.observed, "t_end": self.t_end, "unit": self.unit, **parts}
        if self.input_sizes:
            record["inputs"] = [{"name": k, "size": v} for k, v in self.input_sizes.items()]
        return record | ({"gauge": self.gauge.record()} if self.gauge else {})

    @classmethod
    def from_record(
        cls, record: dict[str, Any], domain: Domain, t_eval: tuple[float, ...]
    ) -> "ReducedResult":
        parts = Model.from_record(record["model"]), Promise.from_record(record["promise"])
        gauge = Gauge.from_record(record["gauge"]) if "gauge" in record else None
        scales = float(record["t_end"]), float(record["unit"])
        sizes = {each["name"]: each["size"] for each in record.get("inputs", [])}
        return cls(domain, record["observed"], *parts, gauge, *scales, t_eval, sizes)

    def _scaled(self, times: Any) -> Any:
        return np.clip(np.asarray(times, float) / (self.t_end or np.inf), 0, 1)

    def _in_units(self, values: NDArray[Any], time_order: int) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            values = values * (self.unit / (self.t_end or 1.0) ** time_order)
        if not np.all(np.isfinite(values)):
            raise ComputationError("overflow: the result is beyond the largest double")
        return values

    def _direct(
        self, taus: NDArray[Any], point: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        """y or a derivative of it, as coordinates by times."""
        model, scale = self.model, float(prod(map(factorial, order)))
        if model.size == 0:
            return np.zeros((0, len(taus)))
        with np.errstate(all="ignore"):
            if time_order or taus.all():
                return scale * self._evolved(taus, point, order, time_order)
            # The modes would give the start with their rounding, which `error` does not count.
            start = model.initial.sums(1, point, order).T
            later = self._evolved(taus, point, order, 0) if taus.any() else 0.0
            return scale * np.where(taus == 0, start, later)

    def _evolved(
        self, taus: NDArray[Any], point: NDArray[Any], order: Powers, time_order: int
    ) -> NDArray[Any]:
        """A Taylor coefficient in ε."""
        model = self.model
        if any(order) or self.gauge is None:
            motion = model.motion(model.flow(point, order), point, taus, time_order)
            return motion[-1][-model.size :]
        # The modes cost more, but then serve every time.
        once = len(taus) == 1 and (len(point) > 1 or taus[0] in self._named_times)
        if once and not time_order and (state := model.quick_state(point, taus[0])) is not None:
            return state[:, None]
        return self._motion(taus, point, time_order)

    def _motion(self, taus: NDArray[Any], point: NDArray[Any], time_order: int = 0) -> NDArray[Any]:
        return self.model.motion(self._flow(point), point, taus, time_order)[-1]

    def _flow(self, point: NDArray[Any]) -> Flow:
        return self._flows.get(_key(point), lambda: self._checked_flow(point))

    def _checked_flow(self, point: NDArray[Any]) -> Flow:
        """A projection may be unstable at an ε that the run has not met, so look once more."""
        assert self.gauge is not None
        with np.errstate(all="ignore"):
            flow = self.model.flow(point)
            path = self.model.trajectory(flow, point, self.promise.times)
            errors = self.gauge.errors(place_of(self.domain, point), path.residuals)
            excesses = errors / self.promise.allowed(path.states, path.measured)
        if not np.all(excesses <= _FAILED):
            raise ComputationError(
                f"the stiff method's small model fails at ε = {describe(point)}, which its checks "
                'had not met; solve on a narrower range, or use method="krylov"'
            )
        if excesses.max() > _DOUBTFUL:
            warnings.warn(
                "the stiff method may miss the tolerance at some of these values of ε, which its "
                "checks had not met; see error(), or solve with a smaller rtol or a narrower range",
                stacklevel=2,
            )
        return flow

    @property
    def _has_one_interval(self) -> bool:
        part = self.domain[0]
        is_interval = len(self.domain) == 1 and isinstance(part, Interval) and part.radius > 0
        is_smooth = self.gauge is not None and not self.gauge.grows
        return is_interval and self.model.size > 0 and bool(self.t_reached) and is_smooth

    def _interpolates(self, order: Powers) -> bool:
        """Whether states come from a series, whose error `error` then adds."""
        # An oscillation or a signal would need many nodes, each of them costly.
        decays = self.model.order == 1 and not self.model.forcing
        fits = decays and self.model.size <= _LARGEST_INTERPOLATED
        return self._has_one_interval and not any(order) and fits

    def _trace_series(self, taus: NDArray[Any]) -> NDArray[Any] | None:
        """The Chebyshev series in ε of the outputs, as terms by outputs by times, if one serves."""
        if self._interpolates(()):
            found = self._series_at(taus[0]) if len(taus) == 1 else self._series(taus)
            return self.observed @ found[0] if found else None
        variable = graded(self.domain[0])
        errors: list[list[float]] = []
        norms = np.linalg.norm(self.observed, axis=1, keepdims=True) + np.finfo(float).tiny

        def values_at(x: float) -> NDArray[Any]:
            point = np.array([variable.from_unit(x)])
            if len(errors) < 3:
                errors.append([self.error(t, point, (0,)) for t in taus * self.t_end])
            return self.observed / norms @ self._direct(taus, point, (0,)) * (taus > 0)

        # It hides in the margin of the reported error.
        found = chebyshev_series(values_at, lambda *_: 0.05 * np.min(errors, axis=0) / self.unit)
        return found[0] * norms if found else None

    def _series_at(self, tau: float) -> tuple[NDArray[Any], NDArray[Any]] | None:
        return self._recent_series.get(tau, lambda: self._series(np.array([tau])))

    def _series(self, taus: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
        def values_at(x: float) -> NDArray[Any]:
            return self._direct(taus, np.array([graded(self.domain[0]).from_unit(x)]), (0,))

        def allowed(x: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
            points = graded(self.domain[0]).from_unit(x)[:, None]
            starts = np.array([self.model.initial.sums(1, point).T for point in points])
            norms = (np.linalg.norm(self.model.measured(each), axis=1) for each in (values, starts))
            least = np.maximum(*norms).min(axis=0)
            return _INTERPOLATION * (self.promise.atol + self.promise.rtol * least)

        return chebyshev_series(values_at, allowed)


def _key(point: NDArray[Any]) -> bytes:
    return np.asarray(point, complex).tobytes()
