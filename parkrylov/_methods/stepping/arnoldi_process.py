"""Run Arnoldi's process from a state for as many steps as pay, and measure its residual.

That has two parts: the Krylov residual h_{m+1,m} y_m(s) q_{m+1}, and the truncation residual,
which is measured from the last blocks of Q y(s) at several times, the *stations*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import Update
from ..._backends.vectors import BlockVector
from ..._krylov.arnoldi import Arnoldi
from ..._krylov.residual import Residual, integrate_residual
from ..._parallel.petsc import logged
from ..._small.exponential import expm
from ..._small.extremes import greatest_norms
from .active_set import ActiveSet
from .budget import ARNOLDI, BELOW_ROUNDING
from .context import Context
from .step import Drive, Goal, Origin

# Limits the cancellation in Q y, and the growth that one segment has to follow.
HIGHEST_PEAK = 30.0
MOST_STATIONS = 16
# The truncation residual is known only at the stations.
_BETWEEN_STATIONS = 1.5


@dataclass(frozen=True)
class Plan:
    """What to expect of a process. `window` is None for full orthogonalisation."""

    window: int | None
    # It restarts after the usual steps, unless more of them gain much or reach the end.
    usual_steps: int
    most_steps: int
    # The end may be so near that the residual is worth watching from the start.
    is_near_end: bool
    # Of ‖q_{m+1}(x)‖, which is measured only afterwards.
    residual_size: float


class ArnoldiProcess:
    """Q, H and their errors. Q lasts until the next segment begins. Collective."""

    def __init__(
        self, context: Context, origin: Origin, active: ActiveSet, goal: Goal, plan: Plan
    ) -> None:
        self._context, self._active, self._rate = context, active, goal.rate
        self.start, self.scale = origin.state.tau, origin.scale
        first, *sources = origin.load(context, len(active))
        arnoldi = Arnoldi(
            context.backend,
            active.couplings,
            first,
            1.0,
            window=plan.window,
            source=sources[0] if sources else None,
            room=len(active),
        )
        self.residual = self._iterate(arnoldi, plan, goal.end - self.start)
        self.basis, self.H = arnoldi.basis, arnoldi.H
        gram = context.backend.gram(arnoldi.finish())
        # The largest ‖q_{m+1}(x)‖ on each cell.
        self.residual_size = greatest_norms(
            active.space, np.pad(gram, (0, len(active) - len(gram)))
        )
        # The span that the Krylov error allows.
        self.reach = context.agreed(self._krylov_reach(self.residual, self.residual_size))
        # The stations, the integral of the truncation residual up to each, and its size in each
        # polynomial outside the set.
        self.stations, self.truncated = np.array([np.inf]), np.zeros(1)
        self.truncation_sizes: NDArray[Any] | None = None

    def combinations(
        self, spans: Any, first: int = 0, drive: Drive | None = None
    ) -> list[BlockVector]:
        """New vectors that hold the blocks of Q y(s) from `first` on, for each s."""
        backend, blocks = self._context.backend, len(self._active) - first
        with logged("Small"):
            H = self.H[:-1]
            columns = drive.coordinates(H, spans).T if drive else [expm(s * H)[:, 0] for s in spans]
        updates = [Update(0.0, self.basis[:-1], y) for y in columns]
        targets = [backend.new(blocks, blocks) for _ in updates]
        backend.combine(updates, targets, first)
        return targets

    def measure_truncation(self, span: float) -> float:
        """The last station up to which it is allowed; infinite if it is at all of them."""
        backend, boundary = self._context.backend, self._active.boundary
        if boundary is None or self.basis[-2].blocks <= boundary.first:
            return np.inf
        self.stations = self._context.agreed(self._stations(span))
        prepared, outside = backend.prepare(boundary.couplings), backend.new(len(boundary.indices))
        inside, sizes = backend.prepare(self._active.couplings), []
        for edge in self.combinations(self.stations, boundary.first):
            backend.residual(edge, inside, prepared, outside)
            sizes.append(boundary.largest_values * backend.block_norms(outside))
            backend.pool.free(edge)
        backend.pool.free(outside)
        self.truncation_sizes, totals = np.transpose(sizes), np.sum(sizes, axis=1)
        highest = np.maximum(totals, np.append(0, totals[:-1]))
        self.truncated = _BETWEEN_STATIONS * np.cumsum(highest * np.diff(self.stations, prepend=0))
        good = self.truncated <= self.allowed(ARNOLDI.truncation[1], self.stations)
        return self._context.agreed(
            np.inf if good[-1] else float(self.stations[good].max(initial=0))
        )

    def allowed(self, share: float, spans: Any) -> Any:
        """The error that this share of the rate may have committed by each time, for β = 1."""
        return self._allowed(self.residual, share * self._rate.min(), spans)

    def errors(self, spans: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        residual = self.residual
        # A span that rounding has pushed just past a grid point is not charged up to the next.
        within = spans - 4 * np.finfo(float).eps * (self.start + spans)

        def up_to(times: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
            return values[np.minimum(np.searchsorted(times, within), len(times) - 1)] * (spans > 0)

        errors = np.outer(up_to(residual.times, residual.krylov), self.residual_size)
        errors += up_to(self.stations, self.truncated)[:, None]
        return self.scale * errors, self.scale * up_to(residual.times, residual.rounding)

    def _iterate(self, arnoldi: Arnoldi, plan: Plan, remaining: float) -> Residual:
        """Go on to the end, or until a restart gains more than further steps."""
        context, usual = self._context, min(plan.usual_steps, plan.most_steps)
        check, before, reached = 4 if plan.is_near_end else usual - 5, 0, 0.0
        while True:
            arnoldi.step()
            steps, H = arnoldi.steps, arnoldi.H
            nearly_invariant = abs(H[-1, -1]) <= 1e-6 * abs(H[:, -1]).max()
            if steps < check and not nearly_invariant:
                continue
            residual = integrate_residual(H, remaining, context.backend.product_error)
            length = self._krylov_reach(residual, np.array(plan.residual_size))
            at_peak = length >= residual.times[residual.peak <= HIGHEST_PEAK][-1]
            length, at_peak = context.agreed((length, at_peak))
            if length >= remaining or steps >= plan.most_steps or arnoldi.broke_down or at_peak:
                return residual
            if steps < check:
                continue
            slope = max(length - reached, 1e-3 * length, 1e-300) / (steps - before)
            to_end = (remaining - length) / slope
            # On diffusion the length grows like the square of the steps, and on waves linearly.
            pays = slope * steps > 1.7 * length and (plan.window or context.is_small)
            if steps >= usual and not pays and to_end > usual / 4:
                return residual
            ahead = min(max(steps // 4, 3), max(int(0.8 * to_end), 1))
            check = min(steps + ahead, usual if steps < usual else plan.most_steps)
            before, reached = steps, length

    @np.errstate(all="ignore")
    def _krylov_reach(self, residual: Residual, size: NDArray[Any]) -> float:
        """The last time up to which the Krylov error is allowed, if q_{m+1} has this size."""
        size = np.maximum(size, 1e-3 * size.max()) if size.any() else size + 1
        tightest = (self._rate / size).min() * size.max()
        allowed = self._allowed(residual, ARNOLDI.krylov * tightest, residual.times)
        good = (residual.krylov * size.max() <= allowed) & (residual.peak <= HIGHEST_PEAK)
        return float(residual.times[np.flatnonzero(good)[-1]])

    @np.errstate(all="ignore")
    def _allowed(self, residual: Residual, rate: float, spans: Any) -> Any:
        relative = min(np.float64(rate) / self.scale, 1e100) if self.scale else 1e100
        rounding = np.interp(spans, residual.times, residual.rounding)
        return np.maximum(relative * spans, BELOW_ROUNDING * rounding)

    def _stations(self, span: float) -> NDArray[Any]:
        """Times that reach back to where a stiff solution still moves."""
        # No round ratios, or they might all be whole periods of one rotation.
        ratio, earliest = (np.pi / 4, 2) if self._context.is_small else (np.log(2), 12)
        needed = np.log(max(span * float(np.linalg.norm(self.H, 1)) / earliest, 1)) / -np.log(ratio)
        count = int(min(4 * (needed // 4 + 1), MOST_STATIONS))
        return span * (ratio ** max(needed / count, 1)) ** np.arange(count - 1, -1, -1)
