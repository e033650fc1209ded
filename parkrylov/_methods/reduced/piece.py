"""The stiff method's result: u(t, ε) = Z y(t, ε), with y from the small model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._parallel.record import Record, Rows
from ..._problem.problem import Problem, Settings
from ..._small.ranges import Domain, Interval, Powers
from ..piece import Snapshot
from .basis import Basis
from .estimate import Gauge, History, allowance, column_norms, history
from .flows import EPSILON, Flow
from .interpolation import MOST_NODES, chebyshev_series, evaluate
from .model import Model
from .sampling import Clock, describe, from_unit, place_of, to_unit
from .system import monomials

T = TypeVar("T")

# The share of the allowed error that interpolation in ε may take.
_INTERPOLATION = 0.2
# Interpolation keeps the modes at every node, which take too much memory past this size.
_LARGEST_INTERPOLATED = 500
# An estimate this far above the allowed error shows that the small model has failed.
_FAILED = 30.0
_SCALES = "t_end", "unit", "rtol", "atol"


@dataclass
class StiffPiece:
    """Implements `Piece`. The small model runs in τ = t / `t_end`, and y is in units of `unit`."""

    method: ClassVar[str] = "stiff"

    domain: Domain
    # Z, and after it any vectors that an unfinished extension to a later time has found.
    vectors: NDArray[Any]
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
        self._basis = self.vectors[:, : self.model.size]
        self._flows = _Recent(MOST_NODES + 32 if self._interpolates(()) else 8)
        self._paths, self._recent_series, self._recent_states = _Recent(1), _Recent(8), _Recent(3)

    @classmethod
    def of(cls, basis: Basis, model: Model, unit: float, gauge: Gauge | None) -> "StiffPiece":
        """The piece for the basis as it stands. Collective."""
        system, problem = basis.system, basis.system.problem
        vectors, observed = basis.vectors.copy(order="F"), np.zeros((0, basis.size))
        if problem.outputs_transposed is not None:
            transposed = problem.outputs_transposed
            rows = np.flatnonzero(np.diff(transposed.indptr))
            observed = system.summed(transposed[rows].T @ vectors[rows])
        scales = problem.t_end, unit, problem.rtol, problem.atol, problem.t_eval
        return cls(problem.domain, vectors, observed, model, gauge, *scales)

    def with_spares(self, basis: Basis) -> "StiffPiece":
        """This piece, keeping for a later run what `basis` holds beyond it. Collective."""
        outside = np.linalg.svd(basis.coordinates(self._basis))[0][:, self.model.size :]
        spares = basis.expand(outside)
        return replace(self, vectors=np.asfortranarray(np.hstack([self._basis, spares])))

    @property
    def t_reached(self) -> float:
        return self.t_end if self.gauge else 0.0

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        tau, order = self._scaled(t), (0,) * len(point)
        if self._interpolates(order) and tau > 0 and (found := self._series_at(tau)):
            # The series has far fewer terms than the basis has vectors.
            states = self._recent_states.get(tau, lambda: found[0][..., 0] @ self._basis.T)
            # The caller looks for overflow, on all ranks together.
            with np.errstate(over="ignore"):
                return evaluate(states, to_unit(self.domain[0], point.real))[0] * self.unit
        return self._basis @ self._at_time(t, point[None], order)[0]

    def snapshot(self, t: float) -> Snapshot:
        return Snapshot(self._basis, lambda points, order: self._at_time(t, points, order))

    def outputs(self, times: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        taus = self._scaled(times)
        found = None
        if self._interpolates(order) and len(points) > 8:
            found = self._series_at(taus[0]) if len(taus) == 1 else self._series(taus)
        if found:
            result = evaluate(self.observed @ found[0], to_unit(self.domain[0], points[:, 0].real))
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

    def record(self) -> Record:
        record = {
            "vectors": Rows(self.vectors),
            "observed": self.observed,
            "model": _as_record(self.model),
            **{name: getattr(self, name) for name in _SCALES},
        }
        return record | ({"gauge": _as_record(self.gauge)} if self.gauge else {})

    @classmethod
    def from_record(cls, record: Record, problem: Problem, settings: Settings) -> "StiffPiece":
        return cls(
            problem.domain,
            np.asfortranarray(record["vectors"].local),
            record["observed"],
            Model(**record["model"]),
            Gauge(**record["gauge"]) if "gauge" in record else None,
            t_eval=problem.t_eval,
            **{name: float(record[name]) for name in _SCALES},
        )

    def _scaled(self, times: Any) -> Any:
        return np.clip(np.asarray(times, float) / (self.t_end or np.inf), 0, 1)

    def _in_units(self, values: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            values = values * self.unit
        if not np.all(np.isfinite(values)):
            raise ComputationError("overflow: the result is beyond the largest double")
        return values

    def _at_time(self, t: float, points: NDArray[Any], order: Powers) -> NDArray[Any]:
        """y or a derivative of it, as points by coordinates."""
        tau = self._scaled(t)
        if self._interpolates(order) and tau > 0 and (found := self._series_at(tau)):
            values = evaluate(found[0], to_unit(self.domain[0], points[:, 0].real))
        else:
            values = np.array([self._direct(np.array([tau]), point, order) for point in points])
        return self._in_units(values.reshape(len(points), self.model.size))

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
            return self._direct(taus, np.array([from_unit(self.domain[0], x)]), (0,))

        def allowed(x: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
            points = from_unit(self.domain[0], x)[:, None]
            starts = np.array([[np.linalg.norm(self.model.start(point))] for point in points])
            least = np.maximum(np.linalg.norm(values, axis=1), starts).min(axis=0)
            return _INTERPOLATION * (self.atol / self.unit + self.rtol * least)

        return chebyshev_series(values_at, allowed)


class _Recent:
    """The last few results of a costly computation."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._results: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._results:
            self._results[key] = compute()
            if len(self._results) > self._room:
                del self._results[next(iter(self._results))]
        return self._results[key]


def _key(point: NDArray[Any]) -> bytes:
    return np.asarray(point, complex).tobytes()


def _as_record(data: Any) -> Record:
    return {each.name: getattr(data, each.name) for each in fields(data)}
