"""Make a Newton basis, sweep by sweep, and sum the wanted states on the way.

The length of the segment is fixed beforehand, so y(s) is known, and only two basis vectors exist
at a time. After each sweep the norms decide how to go on. The active set widens as the blocks
fill. Towards the end faults weigh ever less, and the last blocks are dropped again.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import SWEEP_STEPS, Recurrence
from ..._backends.vectors import BlockVector
from ..._krylov.injection import Injection
from ..._krylov.newton import MOST_STEPS, Newton
from ..._parallel.petsc import logged
from ..._small.expansion import Expansion
from ..._small.exponential import orbit_at
from ..._small.ranges import Powers
from .active_set import MOST_BLOCKS, ActiveSet
from .basis_buffer import BasisBuffer
from .budget import NEWTON, NEWTON_ROUNDING, NEWTON_SOLVES
from .ceiling import Leak, forecast
from .context import Context
from .export import Export
from .front import Front, inflows
from .newton_faults import Faults
from .state import State
from .step import Cause, Goal, Origin, Segment

# Two basis vectors and the sum; and while the set widens, the older ones of them.
VECTORS = 5
# Blocks are dropped when the steps to come weigh this share of the span. That may cost so much of
# what is left for the truncation, even if their inflow grows by this factor.
_TAIL, _DROP_SHARE, _DROPPED_GROWTH = 0.1, 0.3, 3.0
# The next segment starts with the blocks that so many steps of this one needed.
_FIRST_WATCHED = 2 * SWEEP_STEPS
# The polynomials are at most 1 on the enclosure, so a larger vector shows a spectrum beyond it.
_LARGEST_VECTOR = 1e6


@dataclass(frozen=True)
class Plan:
    """The times of the output states and of the last state, and how to get there."""

    newton: Newton
    injection: Injection
    taus: Sequence[float]
    active: ActiveSet
    front: Front
    buffer_depth: int
    # Whether the active set may stop at a ceiling.
    may_hold: bool


@dataclass(frozen=True)
class _Verdict:
    """What follows from a sweep."""

    # How many of the open states are done, and the steps to take next.
    done: int
    steps: int = 0
    added: Sequence[Powers] = ()
    # The blocks that stay, if some are dropped.
    kept: int = 0


class NewtonProcess:
    """Collective."""

    def __init__(self, context: Context, origin: Origin, goal: Goal, plan: Plan) -> None:
        self._context, self._origin, self._goal, self._plan = context, origin, goal, plan
        self._spans = np.array(plan.taus) - origin.state.tau
        self._rate = float(goal.rate.min()) / origin.scale
        self._allowed = self._rate * self._spans[-1]
        with logged("Small"):
            coordinates = goal.drive.coordinates if goal.drive else orbit_at
            self._y = coordinates(plan.newton.H[:-1], self._spans)
        self._buffer = BasisBuffer(context.backend, self._y[:, :-1], plan.buffer_depth)
        self._latest, *loads = origin.load(context, len(plan.active))
        self._use(plan.active)
        self._ceiling = np.inf
        if plan.may_hold and plan.active.boundary:
            given = self._latest, self._couplings, len(plan.active), plan.taus[-1]
            self._ceiling = context.agreed(forecast(context.backend, origin, *given))
        self._faults = Faults(context, plan.newton, plan.injection, self._spans)
        # Each step gets an equal part of the error, so the last ones may solve loosely.
        steps = plan.newton.steps(self._spans[-1], NEWTON.krylov * self._rate)
        weights = np.maximum(self._faults.weights, 1e-100)
        self._for_solves = NEWTON_SOLVES * self._allowed / (steps * weights * self._peaks.max())
        self._sources = context.backend.sources(loads, plan.injection.weights)
        self._total: BlockVector | None = None
        self._leak: Leak | None = None
        self._stops: list[State] = []
        self._observed: list[NDArray[Any]] = []
        # The share of the budget that the lack of each block took, or would have taken.
        self.costs: Counter[Powers] = Counter()

    def run(self) -> Segment | Cause:
        # A short first sweep shows in which directions the blocks grow.
        verdict = _Verdict(0, 2)
        while verdict.steps:
            inflow = self._sweep(verdict.steps)
            judged = self._context.agreed(self._judge(inflow))
            if isinstance(judged, Cause):
                return judged
            verdict = judged
            if self._buffer.open and (
                verdict.done >= self._buffer.open or not self._buffer.has_room(verdict.steps)
            ):
                self._flush(min(verdict.done, self._buffer.open))
            if verdict.added and not self._widen(verdict.added):
                return Cause.CROWDED
            if verdict.kept:
                self._drop(verdict.kept)
        self._faults.finish(1)
        if self._leak:
            with logged("Small"):
                self._faults.leaked = self._leak.errors(self._spans[-1])
            limit = NEWTON.truncation[1] * self._allowed
            if not self._context.agreed(self._faults.truncation_error <= limit):
                return Cause.CEILING
        rounding = self._faults.errors(self._spans[-1:])[1][0]
        is_hopeless = self._context.agreed(rounding > NEWTON_ROUNDING * self._allowed)
        return Cause.HOPELESS if is_hopeless else self._segment()

    def _use(self, active: ActiveSet) -> None:
        # The blocks from `_live` on have been dropped.
        self.active, self._live = active, len(active)
        self._couplings = self._context.backend.prepare(active.couplings)
        space = active.space
        self._peaks = space.largest_values if isinstance(space, Expansion) else np.ones(len(space))

    def _sweep(self, count: int) -> NDArray[Any] | None:
        """Take so many steps, and return their inflows."""
        backend, faults, size = self._context.backend, self._faults, len(self.active)
        steps, boundary = range(faults.steps, faults.steps + count), self.active.boundary
        if boundary and size >= self._ceiling and not self._leak:
            self._leak = Leak(backend, boundary, self._plan.newton)
        leak = self._leak if self._live == size else None
        if self._goal.observes:
            self._context.observe(steps.stop, size)
        # While the set is held, the inflows matter only for the dropping of blocks at the end.
        is_watched = not leak or faults.steps < _FIRST_WATCHED or self._is_tail(steps.stop)
        swept = backend.recur(
            Recurrence(
                self._plan.newton.H,
                steps,
                self._latest,
                self._couplings,
                self._live,
                self._total,
                self._y[:, -1],
                self._sources,
                keeps_basis=bool(self._buffer.open),
                observes=self._goal.observes,
                allowed=self._for_solves.__getitem__,
                sketched=boundary.first if boundary and leak else None,
                measures_products=is_watched,
            )
        )
        backend.counts.steps += count
        backend.counts.block_steps += count * self._live
        self._latest, self._total = swept.last, swept.total
        self._buffer.add(swept.basis)
        self._observed += [] if swept.outputs is None else list(swept.outputs)
        faults.sizes += np.linalg.norm(swept.norms, axis=1).tolist()
        # A bound on each block of the last vector, times its polynomial.
        self._block_sizes = swept.norms[-1] * self._peaks[: self._live]
        is_expansion = isinstance(self.active.space, Expansion)
        faults.residual_size = self._block_sizes.sum() if is_expansion else faults.sizes[-1]
        if swept.faults is not None:
            faults.truncation[steps] += swept.faults @ self._peaks[: self._live]
        if leak:
            leak.add(steps, swept.sketches)
        if boundary is None or not is_watched:
            return None
        dropped = (0, 0), (0, size - self._live)
        inflow = inflows(
            self.active, {k: np.pad(n, dropped) for k, n in swept.product_norms.items()}
        )
        if not leak:
            faults.truncation[steps] += inflow[:, self._live :].sum(axis=1)
        costs = faults.weights[steps] @ inflow / self._allowed
        self.costs.update(dict(zip(self.active.reached, costs.tolist(), strict=True)))
        return inflow

    def _is_tail(self, step: int) -> bool:
        return bool(self._faults.weights[step:].sum() <= _TAIL * self._spans[-1])

    def _judge(self, inflow: NDArray[Any] | None) -> _Verdict | Cause:
        faults, front, m = self._faults, self._plan.front, self._faults.steps
        (aim, limit), spent = np.multiply(NEWTON.truncation, self._allowed), faults.truncation_error
        if not np.max(faults.sizes) < _LARGEST_VECTOR * self._plan.injection.largest:
            return Cause.ENCLOSURE
        if spent > limit:
            return Cause.TRUNCATION
        good = (
            faults.krylov_errors()
            <= NEWTON.krylov * self._rate * self._spans[len(faults.finished) :]
        )
        done = int(np.append(good[0], False).argmin())
        if done == good.shape[1]:
            return _Verdict(done)
        if m == MOST_STEPS:
            return Cause.ENCLOSURE
        to_come = 2 * int(np.append(good[:-1, -1], True).argmax()) or 2
        steps = min(to_come, SWEEP_STEPS, m if front.is_starting else to_come)
        steps = min(steps, self._buffer.depth) if self._buffer.open else steps
        verdict = _Verdict(done, steps)
        if inflow is None:
            return verdict
        left, weight = max(aim - spent, (limit - spent) / 4), faults.weights[m : m + to_come].sum()
        may_widen = self._live == len(self.active) and not self._leak
        if may_widen and (added := front.needed(self.active, inflow, left / weight, steps)):
            added = added[: int(min(self._ceiling - self._live, len(added)))]
            blocks = self._context.backend.pool.padded(self._live + len(added))
            return Cause.HOPELESS if blocks > MOST_BLOCKS - 8 else replace(verdict, added=added)
        if not self._is_tail(m) or not front.may_recede(inflow):
            return verdict
        costs = _DROPPED_GROWTH * weight * inflow.max(axis=0)
        costs[: self._live] += faults.residuals[m - 1, -1] * self._block_sizes
        needed = int(np.sum(np.cumsum(costs[::-1]) > _DROP_SHARE * left))
        loads = self._sources.vectors if m < len(self._sources.weights) else []
        kept = self._context.backend.pool.padded(max(needed, 3, *(load.blocks for load in loads)))
        return replace(verdict, kept=kept if kept < self._live else 0)

    def _flush(self, done: int) -> None:
        export, taus = self._export, self._plan.taus
        self._faults.finish(done)
        for vector in self._buffer.flush(len(self.active), done):
            tau = taus[len(self._stops)]
            self._stops.append(
                export.output_state(vector, tau, self._goal.output_error, len(taus) - 1)
            )
            self._context.backend.pool.free(vector)

    def _widen(self, added: Sequence[Powers]) -> bool:
        """False if the output states leave no room for that."""
        room, backend = self._context.room, self._context.backend
        self._use(ActiveSet.around(self.active.space, backend, including=added))
        stops = len(self._spans) - 1
        if not stops:
            room.require(self._live, VECTORS)
        return room.fits(self._live, VECTORS + self._buffer.vectors, stops)

    def _drop(self, kept: int) -> None:
        m = self._faults.steps
        self._faults.truncation[m - 1] += (
            self._plan.newton.H[m, m - 1] * self._block_sizes[kept:].sum()
        )
        self._latest, self._live = replace(self._latest, blocks=kept, width=kept), kept

    @property
    def _export(self) -> Export:
        return Export(self._context, self.active.space, self._origin.scale)

    def _errors(self, spans: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        errors, rounding = np.multiply(self._faults.errors(spans), self._origin.scale)
        return np.outer(errors, np.ones(len(self._goal.rate))), rounding

    def _segment(self) -> Segment:
        assert self._total is not None
        export, start, end, m = (
            self._export,
            self._origin.state.tau,
            self._plan.taus[-1],
            self._faults.steps,
        )
        if self.active.boundary is None:
            state, cut = export.whole(self._total, end), 0.0
        else:
            norms = self._context.backend.block_norms(self._total)
            state, cut, _ = export.last_state(self._total, end, norms, NEWTON.cut * self._allowed)
        H = self._plan.newton.H[:m, :m]
        outputs = export.outputs(start, H, self._observed, self._goal.drive)
        residual = partial(export.whole, self._latest, end)
        return Segment(start, self._errors, self._stops, state, cut, outputs, residual, m)
