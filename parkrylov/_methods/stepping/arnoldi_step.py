"""The Arnoldi step: H comes from inner products, and the length is chosen afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from .active_set import ActiveSet
from .arnoldi_process import HIGHEST_PEAK, MOST_STATIONS, ArnoldiProcess, Plan
from .budget import ARNOLDI
from .context import Context
from .export import Export
from .sizing import Outcome, Sizer, next_try
from .state import State
from .step import Cause, Goal, Origin, Rejection, Segment

# An operator that mostly damps is nearly symmetric or skew, and the shorter window serves it.
_WINDOWS = (2, 3)
_DAMPED = 0.25
# Longer segments waste fewer steps, but their basis must be used often to pay for its pages.
_USUAL_STEPS = (32, 60)
_USES_OF_A_PAGE = 10
_FEWEST_STEPS, _MOST_STEPS = 8, 128
# A segment whose truncation allows less of its length than this is rejected.
_WORTH_KEEPING = 0.25
# Output states that are formed in one pass over the basis, if there is room.
_STATES_AT_ONCE = 8


@dataclass
class ArnoldiStep:
    """Implements `Step`. `window` is None for full orthogonalisation."""

    window: int | None
    may_widen_window: bool
    sizer: Sizer = field(default_factory=Sizer)
    pace: float = 0.0
    # Of the last segment: its steps, and the largest ‖q_{m+1}(x)‖.
    steps: int = 0
    residual_size: float = 1.0

    @classmethod
    def starting(cls, context: Context, orthogonalization: str) -> "ArnoldiStep":
        is_free = orthogonalization in ("auto", "none")
        if orthogonalization == "full" or (is_free and context.is_small):
            return cls(None, False)
        is_damped = is_free and (context.backend.bounds.damping or 0) > _DAMPED
        return cls(_WINDOWS[0 if is_damped else 1], is_free)

    @property
    def orthogonalization(self) -> str:
        return "window" if self.window else "full"

    def advance(
        self, context: Context, origin: Origin, goal: Goal, rejections: Sequence[Rejection]
    ) -> Segment | Rejection:
        start, space = origin.state.tau, origin.state.space
        active = rejections[-1].active if rejections else self._first_set(context, origin, goal)
        process = ArnoldiProcess(
            context, origin, active, goal, self._plan(context, active, start, goal)
        )
        self.residual_size = max(process.residual_size.max(), 1)
        end = goal.end if process.reach >= goal.end - start else start + process.reach
        if not end > start:
            raise ComputationError(
                "the time steps have shrunk to nothing: the problem is too stiff for the "
                "Krylov method; use method='stiff'"
            )
        safe = process.measure_truncation(end - start)
        is_rejected = safe < _WORTH_KEEPING * process.reach
        end = end if is_rejected else min(end, start + safe)
        (last,) = process.combinations([end - start], drive=goal.drive)
        norms = context.backend.block_norms(last)
        outcome = Outcome.of(active, process, end, norms)
        if is_rejected:
            larger = next_try(space, context.backend, outcome, len(rejections) + 1)
            return Rejection(Cause.TRUNCATION, context.agreed(larger))

        self.steps = process.H.shape[1]
        self.pace = process.reach / self.steps
        may_widen = self.may_widen_window and not goal.drive
        if may_widen and context.agreed(_has_lost_rank(process, end - start, norms)):
            self.window = _WINDOWS[1] if self.window == _WINDOWS[0] else None
        export = Export(context, active.space, origin.scale)
        if active.boundary is None:
            state, cut = export.whole(last, end), 0.0
        else:
            allowed = process.allowed(ARNOLDI.cut, end - start)
            state, cut, kept = export.last_state(last, end, norms, allowed)
            # A response starts from its load each time.
            kept = np.arange(len(space)) if goal.drive else kept
            self.sizer = context.agreed(self.sizer.learn(outcome, kept))
        context.backend.pool.free(last)
        if goal.observes:
            context.observe(self.steps, len(active))
        observed = list(map(context.backend.observe, process.basis[:-1] if goal.observes else ()))
        outputs = export.outputs(start, process.H[:-1], observed, goal.drive)
        stops = _output_states(process, export, goal.stops(start, end), goal)
        residual = partial(export.whole, process.basis[-1], end)
        return Segment(start, process.errors, stops, state, cut, outputs, residual, self.steps)

    def _first_set(self, context: Context, origin: Origin, goal: Goal) -> ActiveSet:
        start, space = origin.state.tau, origin.state.space
        steps = self._usual_steps(context, len(space) + 3, goal.end - start)
        likely = context.agreed(min(start + self.pace * max(steps, self.steps), goal.end))
        return self.sizer.first_try(space, context.backend, start, likely)

    def _usual_steps(self, context: Context, blocks: int, remaining: float) -> int:
        (steps, most), pool = _USUAL_STEPS, context.backend.pool
        if not (self.window and self.pace):
            return steps
        paid_for = pool.touched_bytes // pool.bytes_for(blocks) - 3
        return int(min(max(steps, paid_for, remaining / self.pace / _USES_OF_A_PAGE), most))

    def _plan(self, context: Context, active: ActiveSet, start: float, goal: Goal) -> Plan:
        """It makes room for the most steps."""
        blocks, remaining = len(active), goal.end - start
        usual = self._usual_steps(context, blocks, remaining)
        # The first vector, the source, a state, and what the stations take.
        others = 3.0
        if boundary := active.boundary:
            padded = context.backend.pool.padded
            edges = MOST_STATIONS * padded(blocks - boundary.first) + padded(len(boundary.indices))
            others += edges / blocks
        stops = len(goal.stops(start, start + 2 * self.pace * usual if self.pace else goal.end))
        context.room.require(blocks, _FEWEST_STEPS + others)
        spare = context.room.spare(blocks, _FEWEST_STEPS + others, stops)
        most = int(np.clip(_FEWEST_STEPS + spare, _FEWEST_STEPS, _MOST_STEPS))
        context.room.require(blocks, most + others)
        is_near_end = not 0 < 3 * self.pace * self.steps < remaining
        return Plan(self.window, usual, most, is_near_end, 2 * self.residual_size)


def _output_states(
    process: ArnoldiProcess, export: Export, taus: Sequence[float], goal: Goal
) -> list[State]:
    context, blocks, states = export.context, len(export.space), []
    if taus:
        context.room.require(blocks, len(process.basis) + 1, len(taus))
    spare = context.room.spare(blocks, len(process.basis) + 1, len(taus))
    at_once = int(np.clip(spare, 1, _STATES_AT_ONCE))
    for first in range(0, len(taus), at_once):
        batch = np.array(taus[first : first + at_once])
        vectors = process.combinations(batch - process.start, drive=goal.drive)
        for tau, vector in zip(batch.tolist(), vectors, strict=True):
            states.append(export.output_state(vector, tau, goal.output_error, len(taus)))
            context.backend.pool.free(vector)
    return states


def _has_lost_rank(process: ArnoldiProcess, length: float, block_norms: NDArray[Any]) -> bool:
    """Whether y soon grew far more than the solution, as it does when a window is too short."""
    peak = np.interp(length, process.residual.times, process.residual.peak)
    is_soon = process.H.shape[1] <= 1.25 * _USUAL_STEPS[0]
    return bool(is_soon and peak > HIGHEST_PEAK / 3 * np.fmax(np.linalg.norm(block_norms), 1))
