"""Outputs and errors of u(t, ε) = Z y(t, ε), from the small model for y and without Z."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._small.centring import monomials
from ..._small.exponential import EPSILON, Flow
from ..._small.interpolation import MOST_NODES, chebyshev_series, evaluate
from ..._small.ranges import Domain, Interval, Powers
from ..._small.recent import Recent
from ..._small.variables import describe, graded, place_of
from .clock import Clock
from .estimate import Gauge, History, allowance, column_norms, history
from .model import Model

# The share of the allowed error that interpolation in ε may take.
_INTERPOLATION = 0.2
# Interpolation keeps the modes at every node, which take too much memory past this size.
_LARGEST_INTERPOLATED = 500
# An estimate this far above the allowed error shows that the small model has failed.
_FAILED = 30.0

# These keys belong to the file format, so a field that is added or renamed does not change them.
_SCALE_KEYS = "t_end", "unit", "rtol", "atol"
_GAUGE_KEYS = "places", "gains", "rounding", "seen"
_MODEL_KEYS = (
    "operators",
    "source",
    "initial",
    "matrix_powers",
    "source_powers",
    "initial_powers",
    "stiffness",
    "accuracy",
)


@dataclass
class ReducedResult:
    """Implements `Result`. The small model runs in τ = t / `t_end`; y is in units of `unit`."""

    domain: Domain
    # C Z.
    observed: NDArray[Any]
    model: Model
    # None if the run was stopped, when only t = 0 is served.
    gauge: Gauge | None
    t_end: float
    unit: float
    rtol: float
    atol: float
    t_eval: tuple[float, ...]

    def __post_init__(self) -> None:
        self._clock = Clock.of(self.model.stiffness)
        self._named_times = {1.0, *self._scaled(self.t_eval)}
        self._flows = Recent(MOST_NODES + 32 if self._interpolates(()) else 8)
        self._paths, self._recent_series = Recent(1), Recent(8)

    @property
    def t_reached(self) -> float:
        return self.t_end if self.gauge else 0.0

    def coordinates(self, t: float, points: NDArray[Any], order: Powers) -> NDArray[Any]:
        """A derivative in ε of the coordinates of u in Z, as points by coordinates."""
        if not any(order) and (series := self.series(t)) is not None:
            values = self.sum_series(series, points)
        else:
            taus = self._scaled([t])
            values = np.array([self._direct(taus, point, order) for point in points])
        return self._in_units(values.reshape(len(points), self.model.size))

    def series(self, t: float) -> NDArray[Any] | None:
        """The Chebyshev series in ε of y(t, ·), as terms by coordinates, if one serves."""
        tau = self._scaled(t)
        found = self._series_at(tau) if self._interpolates(()) and tau > 0 else None
        return found[0][..., 0] if found else None

    def sum_series(self, series: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        """A Chebyshev series in ε at each point, along the first axis."""
        return evaluate(series, graded(self.domain[0]).to_unit(points[:, 0].real))

    def outputs(self, times: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        taus = self._scaled(times)
        found = None
        if self._interpolates(order) and len(points) > 8:
            found = self._series_at(taus[0]) if len(taus) == 1 else self._series(taus)
        if found:
            result = self.sum_series(self.observed @ found[0], points)
        else:
            result = np.array([self.observed @ self._direct(taus, p, order) for p in points])
        shape = len(points), len(self.observed), len(taus)
        return self._in_units(result.reshape(shape).transpose(2, 0, 1))

    def error(self, t: float, point: NDArray[Any], order: Powers) -> float:
        if self.model.size == 0:
            return 0.0
        tau = self._scaled(t)
        if tau == 0 or self.gauge is None:
            sizes = column_norms(self.model.initial) @ abs(
                monomials(self.model.initial_powers, point)
            )
            start = self._direct(np.zeros(1), point, order)
            return float(64 * EPSILON * self.unit * (sizes + np.linalg.norm(start)))
        with np.errstate(all="ignore"):
            flow = self._flow(point)
            errors = self._paths.get((_key(point), order), lambda: self._errors(flow, point, order))
            total = errors.at(self._clock.times, tau, column_norms(flow.states(np.array([tau])))[0])
        if self._interpolates(order) and (found := self._series_at(tau)):
            total = np.hypot(total, 2 * found[1][0])
        return float(total * self.unit)

    def _errors(self, flow: Flow, point: NDArray[Any], order: Powers) -> History:
        assert self.gauge is not None
        times, zero = self._clock.times, (0,) * len(point)
        paths = self.model.derivatives(point, times, order) if any(order) else {}
        paths[zero] = self.model.trajectory(point, times, flow)
        allowed = allowance(paths[zero].states, self.rtol, self.atol / self.unit)
        return history(self.gauge, self.domain, point, paths, order, allowed)

    def record(self) -> dict[str, Any]:
        """All that `from_record` needs, under the keys of the file format."""
        record: dict[str, Any] = {
            "observed": self.observed,
            "model": {key: getattr(self.model, key) for key in _MODEL_KEYS},
            **{key: getattr(self, key) for key in _SCALE_KEYS},
        }
        if self.gauge:
            record["gauge"] = {key: getattr(self.gauge, key) for key in _GAUGE_KEYS}
        return record

    @classmethod
    def from_record(
        cls, record: dict[str, Any], domain: Domain, t_eval: tuple[float, ...]
    ) -> "ReducedResult":
        model = Model(**{key: record["model"][key] for key in _MODEL_KEYS})
        gauge = None
        if "gauge" in record:
            gauge = Gauge(**{key: record["gauge"][key] for key in _GAUGE_KEYS})
        scales = {key: float(record[key]) for key in _SCALE_KEYS}
        return cls(domain, record["observed"], model, gauge, t_eval=t_eval, **scales)

    def _scaled(self, times: Any) -> Any:
        return np.clip(np.asarray(times, float) / (self.t_end or np.inf), 0, 1)

    def _in_units(self, values: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            values = values * self.unit
        if not np.all(np.isfinite(values)):
            raise ComputationError("overflow: the result is beyond the largest double")
        return values

    def _direct(self, taus: NDArray[Any], point: NDArray[Any], order: Powers) -> NDArray[Any]:
        """y or a derivative of it, as coordinates by times."""
        if self.model.size == 0:
            return np.zeros((0, len(taus)))
        with np.errstate(all="ignore"):
            if any(order) or not taus.any():
                return self.model.derivatives(point, taus, order)[order].states
            # The modes cost more, but then serve every time.
            once = len(taus) == 1 and (len(point) > 1 or taus[0] in self._named_times)
            if once and (state := self.model.quick_state(point, taus[0])) is not None:
                return state[:, None]
            return self._flow(point).states(taus)

    def _flow(self, point: NDArray[Any]) -> Flow:
        return self._flows.get(_key(point), lambda: self._checked_flow(point))

    def _checked_flow(self, point: NDArray[Any]) -> Flow:
        """A projection may be unstable at an ε that the run has not met, so look once more."""
        assert self.gauge is not None
        with np.errstate(all="ignore"):
            flow = self.model.flow(point)
            path = self.model.trajectory(point, self._clock.times, flow)
            errors = self.gauge.errors(place_of(self.domain, point), path.residuals)
            excesses = errors / allowance(path.states, self.rtol, self.atol / self.unit)
        if not np.all(excesses <= _FAILED):
            raise ComputationError(
                f"the stiff method's small model fails at ε = {describe(point)}, which its checks "
                'had not met; solve on a narrower range, or use method="krylov"'
            )
        return flow

    def _interpolates(self, order: Powers) -> bool:
        part = self.domain[0]
        one_interval = len(self.domain) == 1 and isinstance(part, Interval) and part.radius > 0
        fits = 0 < self.model.size <= _LARGEST_INTERPOLATED
        return one_interval and not any(order) and fits and bool(self.t_reached)

    def _series_at(self, tau: float) -> tuple[NDArray[Any], NDArray[Any]] | None:
        return self._recent_series.get(tau, lambda: self._series(np.array([tau])))

    def _series(self, taus: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
        def values_at(x: float) -> NDArray[Any]:
            return self._direct(taus, np.array([graded(self.domain[0]).from_unit(x)]), (0,))

        def allowed(x: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
            points = graded(self.domain[0]).from_unit(x)[:, None]
            starts = np.array([[np.linalg.norm(self.model.start(point))] for point in points])
            least = np.maximum(np.linalg.norm(values, axis=1), starts).min(axis=0)
            return _INTERPOLATION * (self.atol / self.unit + self.rtol * least)

        return chebyshev_series(values_at, allowed)


def _key(point: NDArray[Any]) -> bytes:
    return np.asarray(point, complex).tobytes()
