"""The Newton–Leja step: H is known beforehand, so the length is planned before any product."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..._backends.protocol import SWEEP_STEPS, Backend
from ..._krylov.injection import Injection, Injector
from ..._krylov.newton import MOST_STEPS, Newton
from ..._small.expansion import Expansion, Space
from ..._small.ranges import Powers
from ..._small.signals import SAME_TIME
from .active_set import ActiveSet
from .budget import NEWTON, NEWTON_SIGNALS
from .context import Context
from .front import Front, ranked_blocks
from .newton_process import VECTORS, NewtonProcess, Plan
from .step import Cause, Goal, Origin, Rejection, Segment

# Modes that the equation damps live on in the vectors, and need blocks that the solution does
# not. So a long segment starts only from a state that has had time to lose them.
_FIRST_STEPS, _MOST_GROWTH = 52, 10.0
# Steps are planned for vectors of norm 1, and a few stay in hand.
_LONGEST = MOST_STEPS - 2 * SWEEP_STEPS
# In steps: keeping a vector in the basis buffer, and adding it to one output state.
_BUFFER_COST, _STATE_COST = 0.5, 0.05
# A deeper buffer saves little more. It takes a sweep's vectors for so many output states.
_DEEPEST_BUFFER, _STATES_A_SWEEP = 3 * SWEEP_STEPS, 4
_WIDER_ENCLOSURE, _MORE_CAUTION = 1.2, 100.0
_REMEMBERED_LAYERS, _LEAST_COST = 3, 0.03
# Under signals, these shares of the usual span are tried, until one costs little more per time.
_SHORTER_SPANS, _LITTLE_MORE = (1.0, 0.7, 0.5, 0.35), 1.2


@dataclass
class NewtonStep:
    """Implements `Step`."""

    orthogonalization: ClassVar[str] = "none"

    newton: Newton
    pace: float = 0.0
    # Those of the last segment. The next starts with the costly blocks that are near the state's.
    costs: dict[Powers, float] = field(default_factory=dict)
    injector: Injector | None = None

    def best_pace(self, origin: Origin, goal: Goal) -> float:
        """The time that a product gains in a segment of the greatest length."""
        return self.newton.reach(_LONGEST, self._aim(origin, goal)) / _LONGEST

    def advance(
        self, context: Context, origin: Origin, goal: Goal, rejections: Sequence[Rejection]
    ) -> Segment | Rejection:
        backend, space = context.backend, origin.state.space
        causes = [rejection.cause for rejection in rejections]
        if causes[-1:] == [Cause.ENCLOSURE]:
            self.newton = Newton(_WIDER_ENCLOSURE * self.newton.H)
        active = rejections[-1].active if rejections else self._first_set(space, backend)
        vectors = VECTORS + max(len(origin.loads) - 1, 0)
        context.room.require(len(active), vectors)
        # The blocks are given room to grow by half.
        spare = 0 if Cause.CROWDED in causes else context.room.spare(3 * len(active) // 2, vectors)
        depth = int(np.clip(spare // 4 * 2, 2, _DEEPEST_BUFFER))
        most_stops = max(spare - depth - 1, 0)
        taus = context.agreed(self._planned(origin, goal, most_stops))
        injection = Injection.of_source(len(origin.loads))
        if any(load.signal for load in origin.loads):
            if not (found := context.agreed(self._injected(origin, goal, taus[-1]))):
                return Rejection(Cause.SIGNALS, active)
            end, injection = found
            taus = [*goal.stops(origin.state.tau, end), end][: most_stops + 1]
        depth = min(depth, SWEEP_STEPS * (1 + len(taus) // _STATES_A_SWEEP))
        started = frozenset(space.indices if isinstance(space, Expansion) else ())
        caution = _MORE_CAUTION ** causes.count(Cause.TRUNCATION)
        front = Front(backend, started, not self.costs, caution)
        may_hold = backend.can_sketch and not goal.drive and Cause.CEILING not in causes
        plan = Plan(self.newton, injection, taus, active, front, depth, may_hold)
        if len(taus) > 1 and not context.room.fits(
            len(active), vectors + len(taus) + depth, len(taus) - 1
        ):
            return Rejection(Cause.CROWDED, active)
        process = NewtonProcess(context, origin, goal, plan)
        outcome = process.run()
        if isinstance(outcome, Segment):
            # A response starts from its load each time.
            self.costs = {} if goal.drive else context.agreed(dict(process.costs))
            self.pace = (taus[-1] - origin.state.tau) / outcome.steps
            return outcome
        if outcome is Cause.TRUNCATION:
            active = ActiveSet.around(process.active.space, backend, layers=SWEEP_STEPS)
        return Rejection(outcome, active)

    def _aim(self, origin: Origin, goal: Goal) -> float:
        return (
            NEWTON.krylov * min(float(goal.rate.min()) / origin.scale, 1e-2 * self.newton.norm) / 2
        )

    def _injected(self, origin: Origin, goal: Goal, usual: float) -> tuple[float, Injection] | None:
        """An end up to the `usual` one, and the fit; None if bases of their own are cheaper."""
        newton, start, aim = self.newton, origin.state.tau, self._aim(origin, goal)
        if not self.injector or self.injector.newton is not newton:
            self.injector = Injector(newton)
        signals = [load.signal for load in origin.loads]
        sizes = np.array([load.size for load in origin.loads]) / origin.scale
        breaks = np.concatenate([signal.breakpoints for signal in signals if signal])
        smooth = float(breaks[breaks > start * (1 + SAME_TIME)].min(initial=goal.end))

        def plain_cost(span: float) -> float:
            return float(newton.steps(span, aim) / span)

        usual_cost, best = plain_cost(usual - start), None
        least = usual_cost * (1 + sum(map(bool, signals)))
        spans = np.multiply(_SHORTER_SPANS, usual - start)
        for count in np.unique(np.ceil((smooth - start) / spans - 1e-9)):
            end = smooth if count <= 1 else start + (smooth - start) / count
            if plain_cost(end - start) >= least or least <= _LITTLE_MORE * usual_cost:
                break
            windows = [signal and signal.window(start, end) for signal in signals]
            rates = NEWTON_SIGNALS * float(goal.rate.min()) / origin.scale, aim
            found = self.injector.fitted(windows, sizes, end - start, rates)
            if found and found.steps / found.span < least:
                least, best = found.steps / found.span, (end, found)
        return best

    def _first_set(self, space: Space, backend: Backend) -> ActiveSet:
        if not isinstance(space, Expansion) or not self.costs:
            return ActiveSet.around(space, backend, layers=2)
        near = space
        for _ in range(_REMEMBERED_LAYERS):
            near = near.grown(backend.strides)
        costs = {index: self.costs[index] for index in near.indices if index in self.costs}
        return ActiveSet.around(
            space, backend, including=ranked_blocks(backend, space, costs, _LEAST_COST)
        )

    def _planned(self, origin: Origin, goal: Goal, most_stops: int) -> list[float]:
        """The stops and the end of a segment that divides the rest evenly, at the least cost."""
        newton, start, aim = self.newton, origin.state.tau, self._aim(origin, goal)
        longest = max(_MOST_GROWTH * start, newton.reach(_FIRST_STEPS, aim))
        fewest = int(np.ceil((goal.end - start) / min(longest, newton.reach(_LONGEST, aim))))

        def times(count: int) -> list[float]:
            end = goal.end if count == 1 else start + (goal.end - start) / count
            return [*goal.stops(start, end), end]

        def cost(count: int) -> float:
            *inner, steps = newton.steps(np.array(times(count)) - start, aim)
            return count * (steps + _BUFFER_COST * max(inner, default=0) + _STATE_COST * sum(inner))

        count = min((round(fewest * factor) for factor in (1, 1.3, 1.6, 2, 2.5, 3, 4, 6)), key=cost)
        return times(count)[: most_stops + 1]
