"""Compare a solution with an independent one at a few values of ε."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._methods.piece import Piece, StepResponse
from .._parallel.collective import check_same, collective
from .._parallel.petsc import SCALAR, logged
from .._problem.problem import Problem
from .._problem.superposition import superposed
from .._results.arguments import Values, checked_points
from .._results.tiling import Tiling
from .._small.ranges import Disc, Domain
from .._small.variables import describe, from_unit, graded
from .reference import Reference

_SHARES = 0.125, 0.5, 1.0
# Each round divides the reference's tolerance by this, until it has settled or is too slow.
_TIGHTER, _ROUNDS, _ENOUGH_STEPS = 16.0, 5, 10_000


@dataclass(frozen=True, repr=False)
class Check:
    """Absolute 2-norm errors of u, each as times by values of ε."""

    t: NDArray[Any]
    # As values by parameters.
    eps: NDArray[Any]
    # It is 0 where the reference cannot tell it from 0.
    true: NDArray[Any]
    reported: NDArray[Any]
    tolerance: NDArray[Any]
    # How far `true` may be off: the change of the reference in its last refinement.
    uncertainty: NDArray[Any]
    # The same for the step response of each open input.
    step_responses: dict[str, "Check"] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether no true error is shown to be above the tolerance."""
        is_kept = bool(np.all(self.true - self.uncertainty <= self.tolerance))
        return is_kept and all(each.passed for each in self.step_responses.values())

    def __repr__(self) -> str:
        columns = self.true, self.uncertainty, self.reported, self.tolerance
        rows = [["t", "eps", "true error", "+/-", "reported", "tolerance"]] + [
            [f"{self.t[i]:.6g}", describe(self.eps[j]), *(f"{each[i, j]:.2e}" for each in columns)]
            for j, i in np.ndindex(self.true.T.shape)
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        lines += [f"step response of {name}\n{each}" for name, each in self.step_responses.items()]
        return "\n".join(lines)


def check(
    problem: Problem,
    tiling: Tiling,
    pieces: Sequence[Piece],
    steps: Sequence[StepResponse],
    eps: Values | None,
) -> Check:
    """`pieces` are those of the free rows. Collective."""
    comm, domain = problem.layout.comm, problem.domain
    ends = [piece.t_reached for run in (pieces, *(each.pieces for each in steps)) for piece in run]
    end = min(ends, key=abs)
    with collective(comm):
        points = _telling(domain) if eps is None else checked_points(eps, domain, tiling.names)
        if problem.matrices.is_missing:
            raise InputError("check needs the shell matrices; give them to load as A=")
        if not end or not points.size:
            raise InputError("there is nothing to check; give an eps, and resume a stopped run")
    (points,) = check_same(comm, points.reshape(-1, len(domain)))
    free, stepped = superposed(problem)
    others = {}
    for step in steps:
        results = [piece.result for piece in step.pieces]
        own = replace(tiling, results=results, atol=step.atol, is_driven=False)
        others[step.name] = _check(stepped[step.name], own, step.pieces, points, end)
    return replace(_check(free, tiling, pieces, points, end), step_responses=others)


def _check(
    problem: Problem, tiling: Tiling, pieces: Sequence[Piece], points: NDArray[Any], end: float
) -> Check:
    comm, domain = problem.layout.comm, problem.domain
    shares = sorted({max(share, min(problem.earliest / end, 1)) for share in _SHARES})
    times, given = end * np.array(shares), points[:, 0] if len(domain) == 1 else points
    with collective(comm):
        own = tiling.error(times, given), tiling.tolerances(times, given)
    reported, tolerance = comm.bcast(own)
    found = np.empty((2, *reported.shape))
    for tile, chosen in tiling.by_tile(points):
        for j in chosen:
            piece, stiff = pieces[tile], pieces[tile].method == "stiff"
            ours = [piece.state(t, points[j]) for t in times.tolist()]
            # Less than the reported error, or a small share of the tolerance, is not worth seeing.
            negligible = np.minimum(0.3 * reported[:, j], 1e-3 * tolerance[:, j])
            aim = min(tolerance[:, j].max() / 4, 10 * reported[:, j].max())
            with logged("Check"), ExitStack() as objects:
                reference = Reference(problem, points[j], end, stiff, objects)
                found[:, :, j] = _compared(comm, reference, shares, ours, aim, negligible)
    return Check(times, points, found[0], reported, tolerance, found[1])


def _compared(
    comm: Any,
    reference: Reference,
    shares: list[float],
    ours: list[NDArray[Any]],
    aim: float,
    negligible: NDArray[Any],
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The distance from the reference at each time, and the uncertainty of that."""

    def norms(states: Any) -> NDArray[Any]:
        local = [np.hypot.reduce(abs(rows), initial=0) for rows in states]
        return np.hypot.reduce(comm.allgather(local))

    rounding = 1e-15 * norms(ours).max()
    aim = max(aim, _TIGHTER * rounding)
    states = np.array(list(reference.states(shares, aim, 0)))
    for level in range(1, _ROUNDS + 1):
        aim /= _TIGHTER
        earlier, states = states, np.array(list(reference.states(shares, aim, level)))
        true, change = norms(states - ours), np.maximum.accumulate(norms(states - earlier))
        is_settled = np.all(change <= np.maximum.accumulate(np.maximum(true / 2, negligible)))
        if is_settled or aim <= _TIGHTER * rounding or reference.steps > _ENOUGH_STEPS:
            break
    change += 10 * rounding
    return np.where(true > change, true, 0), change


def _telling(domain: Domain) -> NDArray[Any]:
    """Opposite corners, where errors are largest, and a point inside."""
    x = np.ones((3, len(domain)), complex) * [[-1], [0.23], [1]]
    x[1, 1::2] *= -3
    if SCALAR.kind == "c":
        x[1] *= np.where([isinstance(part, Disc) for part in domain], 1j, 1)
    points = from_unit(tuple(map(graded, domain)), x)
    return np.unique(points if points.imag.any() else points.real, axis=0)
