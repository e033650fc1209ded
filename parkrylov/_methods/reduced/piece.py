"""The stiff method's states: u(t, ε) = Z y(t, ε), with y from the small model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._parallel.record import Record, Rows
from ..._problem.problem import Problem, Settings
from ..._results.reduced.estimate import Gauge
from ..._results.reduced.result import ReducedResult
from ..._small.recent import Recent
from ..piece import Snapshot
from .basis import Basis
from .context import Context


@dataclass
class StiffPiece:
    """Implements `Piece`: the basis Z, in which `result` gives the coordinates of u."""

    method: ClassVar[str] = "stiff"

    # Z, and after it any vectors that an unfinished extension to a later time has found.
    vectors: NDArray[Any]
    result: ReducedResult

    def __post_init__(self) -> None:
        self.domain = self.result.domain
        self._basis = self.vectors[:, : self.result.model.size]
        self._recent_states = Recent(3)

    @classmethod
    def of(cls, context: Context, basis: Basis, gauge: Gauge | None) -> "StiffPiece":
        """The piece for the basis as it stands. Collective."""
        system, problem = basis.system, basis.system.problem
        vectors, observed = system.to_user(basis.vectors).copy(order="F"), np.zeros((0, basis.size))
        if problem.outputs_transposed is not None:
            transposed = problem.outputs_transposed
            rows = np.flatnonzero(np.diff(transposed.indptr))
            observed = system.summed(transposed[rows].T @ vectors[rows])
        parts = observed, context.model(basis), context.promise, gauge
        scales = problem.t_end, context.unit, problem.t_eval, system.input_sizes
        return cls(vectors, ReducedResult(problem.domain, *parts, *scales))

    def with_spares(self, basis: Basis) -> "StiffPiece":
        """This piece, keeping for a later run what `basis` holds beyond it. Collective."""
        known = basis.coordinates(basis.system.from_user(self._basis))
        spares = basis.system.to_user(basis.expand(np.linalg.svd(known)[0][:, known.shape[1] :]))
        return replace(self, vectors=np.asfortranarray(np.hstack([self._basis, spares])))

    @property
    def t_reached(self) -> float:
        return self.result.t_reached

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        result = self.result
        if (series := result.series(t)) is None:
            return self._basis @ result.coordinates(t, point[None], (0,) * len(point))[0]
        # The series has far fewer terms than the basis has vectors.
        states = self._recent_states.get(t, lambda: series @ self._basis.T)
        # The caller looks for overflow, on all ranks together.
        with np.errstate(over="ignore"):
            return result.sum_series(states, point[None])[0] * result.unit

    def velocity(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        return self._basis @ self.result.coordinates(t, point[None], (0,) * len(point), 1)[0]

    def snapshot(self, t: float) -> Snapshot:
        return Snapshot(self._basis, partial(self.result.coordinates, t))

    def record(self) -> Record:
        return {"vectors": Rows(self.vectors), **self.result.record()}

    @classmethod
    def from_record(cls, record: Record, problem: Problem, settings: Settings) -> "StiffPiece":
        result = ReducedResult.from_record(record, problem.domain, problem.t_eval)
        return cls(np.asfortranarray(record["vectors"].local), result)
