"""The states of u = w + the lift of the fixed rows, from those of w."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._methods.piece import Piece, Snapshot
from .._parallel.collective import summed
from .._problem.constraints import lift_terms
from .._problem.problem import Problem
from .._results.lift import LiftedResult
from .._results.statistics import safe_norms
from .._small.ranges import Powers


def lifted(problem: Problem, pieces: Sequence[Piece]) -> list[Any]:
    """Pieces that evaluate u, given those that a method found for w. Collective."""
    if not problem.walls:
        return list(pieces)
    comm, outputs = problem.layout.comm, problem.outputs_transposed
    weights, vectors = lift_terms(problem)
    observed = vectors[:0].T if outputs is None else summed(comm, (outputs.T @ vectors).T)
    norms = np.hypot.reduce(comm.allgather(safe_norms(vectors)))
    return [
        _LiftedPiece(piece, LiftedResult(piece.result, weights, observed, norms), vectors)
        for piece in pieces
    ]


@dataclass
class _LiftedPiece:
    """The part of `Piece` that evaluates."""

    free: Piece
    result: LiftedResult
    # This rank's rows of the terms of the lift.
    vectors: NDArray[Any]

    def __post_init__(self) -> None:
        self.method, self.domain = self.free.method, self.free.domain

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        return self.free.state(t, point) + self._lift(t, point, 0)

    def velocity(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        return self.free.velocity(t, point) + self._lift(t, point, 1)

    def snapshot(self, t: float) -> Snapshot:
        free, weights = self.free.snapshot(t), self.result.weights
        signals = weights.in_time(np.array([t]))

        def coordinates(points: NDArray[Any], order: Powers) -> NDArray[Any]:
            own = signals * weights.in_eps(points, order)
            return np.hstack([free.coordinates(points, order), own])

        return Snapshot(np.hstack([free.vectors, self.vectors]), coordinates)

    def _lift(self, t: float, point: NDArray[Any], time_order: int) -> NDArray[Any]:
        weights = self.result.weights
        in_eps = weights.in_eps(point[None], (0,) * len(point))
        return self.vectors @ (weights.in_time(np.array([t]), time_order) * in_eps)[0]
