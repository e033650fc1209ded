"""The states of u = w + the lift of the fixed rows, from those of w."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._methods.piece import Piece, Snapshot
from .._parallel.collective import summed
from .._parallel.record import Record
from .._problem.constraints import lift_factor, lift_terms
from .._problem.problem import Problem
from .._results.lift import LiftedResult
from .._small.ranges import Powers


def sensors_of(problem: Problem) -> Record:
    """What the outputs need of the problem's large arrays. Collective."""
    comm, outputs, found = problem.layout.comm, problem.outputs_transposed, {}
    if outputs is not None:
        squares = np.bincount(outputs.indices, abs(outputs.data) ** 2, outputs.shape[1])
        found["norms"] = np.sqrt(summed(comm, squares.astype(float)))
    if problem.walls:
        vectors = lift_terms(problem)[1]
        found["lift"] = vectors[:0].T if outputs is None else summed(comm, (outputs.T @ vectors).T)
        found["lift_factor"] = lift_factor(problem, vectors)
    return found


def lifted(problem: Problem, pieces: Sequence[Piece], sensors: Record) -> list[Any]:
    """Pieces that evaluate u, given those that a method found for w. Not collective."""
    if not problem.walls:
        return list(pieces)
    weights, vectors = lift_terms(problem)
    small = weights, sensors["lift"], sensors["lift_factor"]
    return [LiftedPiece(piece, LiftedResult(piece.result, *small), vectors) for piece in pieces]


@dataclass
class LiftedPiece:
    """A piece for w, with what turns it into one for u."""

    free: Piece
    result: LiftedResult
    # This rank's rows of the terms of the lift.
    vectors: NDArray[Any]

    def __post_init__(self) -> None:
        self.method, self.domain = self.free.method, self.free.domain

    def snapshot(self, t: float) -> Snapshot:
        free, weights = self.free.snapshot(t), self.result.weights
        signals = weights.in_time(np.array([t]))

        def coordinates(points: NDArray[Any], order: Powers) -> NDArray[Any]:
            own = signals * weights.in_eps(points, order)
            return np.hstack([free.coordinates(points, order), own])

        return Snapshot(np.hstack([free.vectors, self.vectors]), coordinates)

    def lift(self, t: float, point: NDArray[Any], order: Powers, time_order: int) -> NDArray[Any]:
        weights = self.result.weights
        in_eps = weights.in_eps(point[None], order)
        return self.vectors @ (weights.in_time(np.array([t]), time_order) * in_eps)[0]
