"""The stiff method's result: u(t, ε) = Z y(t, ε), with y from the small model."""

from dataclasses import dataclass, field, fields
from itertools import product
from math import comb, prod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._parallel.record import Record, Rows
from ..._polynomials.ranges import Domain, Interval, Powers
from ..piece import Snapshot
from ..problem import Problem, Settings
from .basis import Basis
from .estimate import Gauge, allowance, column_norms
from .flows import ROUNDOFF, Flow
from .interpolation import MOST_NODES, chebyshev_series, evaluate
from .model import Model
from .sampling import Clock, describe, from_unit, place_of, to_unit

# The share of the allowed error that interpolation in ε may take.
_INTERPOLATION = 0.2
# An estimate this far above the allowed error shows that the small model has failed.
_FAILED = 30.0


@dataclass
class StiffPiece:
    """Implements `Piece`. The small model runs in τ = t / `t_end`, and y is in units of `unit`."""

    method: ClassVar[str] = "stiff"

    domain: Domain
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
    _flows: dict[bytes, Flow] = field(default_factory=dict, repr=False)
    _last_series: tuple[float, Any] = field(default=(np.nan, None), repr=False)

    def __post_init__(self) -> None:
        self._clock = Clock.of(self.model.stiffness)
        self._named_times = {1.0, *self._scaled(self.t_eval)}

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

    @property
    def t_reached(self) -> float:
        return self.t_end if self.gauge else 0.0

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        return self.vectors @ self._at_time(t, point[None], (0,) * len(point))[0]

    def snapshot(self, t: float) -> Snapshot:
        return Snapshot(self.vectors, lambda points, order: self._at_time(t, points, order))

    def outputs(self, times: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        taus = self._scaled(times)
        result = None
        if self._interpolates(order) and len(points) > 8 and (found := self._series(taus)):
            result = evaluate(self.observed @ found[0], to_unit(self.domain[0], points[:, 0].real))
        if result is None:
            result = np.array([self.observed @ self._direct(taus, p, order) for p in points])
        shape = len(points), len(self.observed), len(taus)
        return self._in_units(result.reshape(shape).transpose(2, 0, 1))

    def error(self, t: float, point: NDArray[Any], order: Powers) -> float:
        if self.model.size == 0:
            return 0.0
        tau, times = self._scaled(t), self._clock.times
        if tau == 0 or self.gauge is None:
            sizes = column_norms(self.model.initial).sum()
            start = self._direct(np.zeros(1), point, order)
            return float(16 * ROUNDOFF * self.unit * (sizes + np.linalg.norm(start)))
        # An error may persist, so all times count up to the second after t.
        count = np.searchsorted(times, tau) + 2
        place, zero = place_of(self.domain, point), (0,) * len(point)
        with np.errstate(all="ignore"):
            paths = self.model.derivatives(point, times, order) if any(order) else {}
            paths[zero] = self.model.trajectory(point, times, self._flow(point))
        sizes = {k: column_norms(path.states)[:count].max() for k, path in paths.items()}
        rounding = 16 * ROUNDOFF * (np.sqrt(self.model.stiffness) + 8)
        total = 0.0
        for k in product(*(range(n + 1) for n in order)):
            own = self.gauge.errors(self._clock, place, paths[k].residuals)[:count].max()
            # The error of a lower derivative drives this one much as u drives its own.
            gap = tuple(n - j for n, j in zip(order, k, strict=True))
            growth = sizes[gap] / sizes[zero] if sizes[zero] else float(gap == zero)
            total += prod(map(comb, order, k)) * growth * (own + rounding * sizes[k])
        if not self.model.initial.size:
            total *= min(tau / times[0], 1)
        if self._interpolates(order) and (found := self._series_at(tau)):
            total += found[1][0]
        return float(total * self.unit)

    def record(self) -> Record:
        record = {
            "vectors": Rows(self.vectors),
            "observed": self.observed,
            "model": _as_record(self.model),
            **{name: getattr(self, name) for name in ("t_end", "unit", "rtol", "atol")},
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
            *(float(record[name]) for name in ("t_end", "unit", "rtol", "atol")),
            problem.t_eval,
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
        """The flow at `point`.

        A projection may be unstable at a value of ε that the run has not met, so the residual is
        looked at once more.
        """
        key = np.asarray(point, complex).tobytes()
        if key not in self._flows:
            assert self.gauge is not None
            with np.errstate(all="ignore"):
                flow = self.model.flow(point)
                path = self.model.trajectory(point, self._clock.times, flow)
                allowed = allowance(path.states, self.rtol, self.atol / self.unit)
                errors = self.gauge.errors(self._clock, place_of(self.domain, point), path.residuals)
                if not np.all(errors / allowed <= _FAILED):
                    raise ComputationError(
                        f"the stiff method's small model fails at ε = {describe(point)}, which "
                        'its checks had not met; solve on a narrower range, or use method="krylov"'
                    )
            if len(self._flows) > (2 * MOST_NODES if len(point) == 1 else 8):
                del self._flows[next(iter(self._flows))]
            self._flows[key] = flow
        return self._flows[key]

    def _interpolates(self, order: Powers) -> bool:
        part = self.domain[0]
        one_interval = len(self.domain) == 1 and isinstance(part, Interval) and part.radius > 0
        return one_interval and not any(order) and self.model.size > 0 and bool(self.t_reached)

    def _series_at(self, tau: float) -> tuple[NDArray[Any], NDArray[Any]] | None:
        if self._last_series[0] != tau:
            self._last_series = tau, self._series(np.array([tau]))
        return self._last_series[1]

    def _series(self, taus: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
        def values_at(x: float) -> NDArray[Any]:
            return self._direct(taus, np.array([from_unit(self.domain[0], x)]), (0,))

        def allowed(x: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
            points = from_unit(self.domain[0], x)[:, None]
            starts = np.array([[np.linalg.norm(self.model.start(point))] for point in points])
            least = np.maximum(np.linalg.norm(values, axis=1), starts).min(axis=0)
            return _INTERPOLATION * (self.atol / self.unit + self.rtol * least)

        return chebyshev_series(values_at, allowed)


def _as_record(data: Any) -> Record:
    return {each.name: getattr(data, each.name) for each in fields(data)}
