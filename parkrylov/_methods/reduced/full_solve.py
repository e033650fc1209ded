"""The trajectory of the full system at one value of ε, by projection on a rational Krylov space.

It starts from nothing and has factorisations of its own, so it owes nothing to the shared basis.
It serves both to enrich that basis and to check it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._results.reduced.estimate import column_norms
from ..._small.exponential import EPSILON
from ..._small.variables import describe
from .basis import Basis
from .centre import Centre, advance
from .context import Context, NotReducible
from .floor import below_rounding, ill_conditioned

# Solves with each shift between two looks at the trajectory.
_STRIDE = 4
# The most that one stride is trusted to shrink the error by.
_BEST_RATE = 0.03
# The most vectors, and how many may be added before the change must have halved.
_MOST_VECTORS, _PATIENCE = 400, 80
# An error that stalls is put down to rounding below the first of these, and never above the second.
_ROUNDING = 1e-7, 1e-4
# It is put down to a mode that grows by more than this.
_MUCH_GROWTH = 1e4


@dataclass(frozen=True)
class FullSolution:
    """Coordinates in `basis`, and the allowed error, at the clock's times.

    At the times that were not asked for, the allowed error is infinite.
    """

    point: NDArray[Any]
    basis: Basis
    states: NDArray[Any]
    allowed: NDArray[Any]
    # Its own error over the allowed one.
    doubt: float
    rounds: int

    def excesses_of(self, basis: Basis, states: NDArray[Any]) -> NDArray[Any]:
        """The error of another trajectory, over the allowed one. Collective."""
        norms = []
        for start in range(0, len(self.allowed), 32):
            some = slice(start, start + 32)
            errors = self.basis.expand(self.states[:, some] / self.allowed[some])
            errors -= basis.expand(states[:, some] / self.allowed[some])
            norms.append(basis.system.norms(errors))
        return np.concatenate(norms)


def full_solve(
    context: Context, point: NDArray[Any], aims: NDArray[Any], shared: Basis
) -> FullSolution:
    """Add vectors until the error, judged by how the trajectory changes, is small. Collective.

    `aims` are shares of the allowed error, for the times of as many shifts as it has entries.
    """
    system, clock, promise = context.system, context.clock, context.promise
    centre = Centre(context, point, shared)
    basis, lowest = centre.basis, centre.arnoldi(clock.shifts[0])
    counted = clock.bands < len(aims)
    states = np.zeros((0, len(clock.times)))
    allowed = promise.allowed(states, states)
    changes = doubts = np.full(len(aims), np.inf if lowest.chains else 0.0)
    # The vectors that one solve may add, and how many the small exponentials can bear.
    parts = len(context.structure.blocks) + system.has_multipliers
    most = basis.size + (_MOST_VECTORS + 20 * (len(aims) - 1)) * min(parts, 3)
    best, mark = np.inf, basis.size
    while np.any(doubts > aims):
        context.stop_if_asked()
        size, shifts = basis.size, clock.shifts[np.flatnonzero(doubts > aims)]
        # Nothing is worth a look before the first few strides.
        stride = max(_STRIDE, size // (6 * len(shifts) * parts)) * (1 if len(states) else 2)
        for group in np.array_split(shifts, -(-len(shifts) // context.pool.groups)):
            # A vector carries no more than the error that it mends.
            share = np.clip(doubts.max() * context.relative, context.relative / 10, 1)
            for _ in range(stride):
                advance(context, [centre], group.tolist(), share)
        before, states = states, context.states(basis, point)
        # The other times are not resolved, and must not raise the allowed error.
        states[:, 1:][:, ~counted[1:]] = 0
        allowed = promise.allowed(states, context.model(basis).measured(states))
        change = states - np.pad(before, ((0, basis.size - len(before)), (0, 0)))
        shares = np.where(promise.served, column_norms(change) / allowed, 0)
        if _overflows(shares[promise.served], allowed[promise.served], basis.size == size):
            raise NotReducible(
                f"the solution grows towards overflow at ε = {describe(point)}; shorten t or "
                "narrow the range"
            )
        earlier, changes = changes, clock.by_band(shares)[: len(aims)]
        # A change measures the error of the trajectory before, which has since shrunk once more.
        rates = np.clip(np.nan_to_num(2 * changes / earlier, nan=1), _BEST_RATE, 1)
        doubts = changes * np.where(np.isfinite(earlier), rates, 1)
        if changes.max() < best / 2:
            best, mark = changes.max(), basis.size
        waited = (basis.size - mark) // parts
        if _is_rounding(context, best) and waited > _PATIENCE // 2 and changes.max() <= 0.5:
            break
        hopeless = np.any(doubts > aims) and (waited > _PATIENCE or basis.size > most)
        if hopeless and system.layout.size > min(basis.size + _PATIENCE, _MOST_VECTORS):
            raise out_of_reach(context, point, best)
    context.count_bytes(shared.bytes + basis.bytes)
    allowed = np.where(counted, allowed, np.inf)
    return FullSolution(point, basis, states, allowed, float(doubts.max()), lowest.rounds)


def _overflows(shares: NDArray[Any], allowed: NDArray[Any], complete: bool) -> bool:
    """Does the system itself overflow? The growth of an unstable projection never settles."""
    finite = np.isfinite(allowed)
    if finite.all():
        return False
    return complete or bool(np.all(shares[finite] <= 1) and allowed[finite].max(initial=0) > 1e20)


def _is_rounding(context: Context, excess: float) -> bool:
    worst = EPSILON * context.stiffness**context.system.order
    return bool(excess * context.relative < np.clip(worst, *_ROUNDING))


def out_of_reach(context: Context, point: NDArray[Any], excess: float) -> ComputationError:
    """The error for an estimate that stays `excess` times above the tolerance."""
    if context.growth.rate_at(point) > np.log(_MUCH_GROWTH):
        return ill_conditioned(context, point)
    if _is_rounding(context, excess):
        # The floor that a finished run charges lies well above such a stall.
        return below_rounding(point, 10 * excess)
    return NotReducible(
        "the model is too oscillatory to reduce, or its projection is unstable: at "
        f"ε = {describe(point)} the error stays at {excess:.1e} times the tolerance; "
        'use method="krylov"'
    )
