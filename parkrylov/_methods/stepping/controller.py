"""Choose the kind of step for each segment, and decide what follows when one is rejected."""

from copy import copy
from dataclasses import dataclass, field
from functools import partial

from .arnoldi_step import ArnoldiStep
from .context import Context
from .enclosure import newton_for
from .newton_step import NewtonStep
from .state import State
from .step import Cause, Goal, Origin, Rejection, Segment, Step
from .superposition import Superposition

# Arnoldi's method adapts to the solution, so a run of more steps than this gives it a try.
_LONG_RUN = 1500
# A Newton basis needs so much of t‖L‖ to be worth its Ritz values, and so much room above rounding.
_LEAST_WORK, _ABOVE_ROUNDING = 8.0, 10.0
_NEWTON_TRIES = 3
# After it has given up, it gets another turn at a rate that is so much looser.
_LOOSER = 3.0


@dataclass
class Controller:
    """Collective."""

    arnoldi: ArnoldiStep
    # Whether Newton–Leja steps may be taken, and whether even where they do not pay.
    allows_newton: bool
    prefers_newton: bool
    newton: NewtonStep | None = None
    # Relative to the state. Below it they have failed.
    least_rate: float = 0.0
    # Those of the step that made the last segment.
    orthogonalization: str = ""
    pace: float = 0.0
    # For inputs that get a basis of their own, by their numbers.
    responses: dict[int, "Controller"] = field(default_factory=dict)
    superposition: Superposition = field(default_factory=Superposition)

    @classmethod
    def starting(cls, context: Context, orthogonalization: str) -> "Controller":
        prefers = orthogonalization == "none"
        is_cheaper = context.backend.arnoldi_cost > 1 or bool(context.problem.inputs)
        may_pay = orthogonalization == "auto" and not context.is_small and is_cheaper
        return cls(ArnoldiStep.starting(context, orthogonalization), prefers or may_pay, prefers)

    def copy(self) -> "Controller":
        """One that starts with what this one has learnt."""
        allows_newton = self.allows_newton and (bool(self.newton) or not self.least_rate)
        return Controller(copy(self.arnoldi), allows_newton, self.prefers_newton, copy(self.newton))

    def advance(self, context: Context, state: State, goal: Goal) -> Segment:
        """The next segment from this state."""
        if not (goal.is_forced and context.inputs):
            return self._without_inputs(context, state, goal)
        segment = self._injected(context, state, goal)
        return segment or self.superposition.advance(
            context, state, goal, partial(self._part, context)
        )

    def _without_inputs(self, context: Context, state: State, goal: Goal) -> Segment:
        origin = Origin.of(context, state, context.source if goal.is_forced else [])
        if newton := self._newton_if_it_pays(context, origin, goal):
            if segment := self._tried(newton, context, origin, goal):
                return segment
            self.least_rate, self.newton = _LOOSER * goal.rate.min() / origin.scale, None
        segment = self._tried(self.arnoldi, context, origin, goal)
        assert segment is not None
        return segment

    def _injected(self, context: Context, state: State, goal: Goal) -> Segment | None:
        """A Newton–Leja step that takes all loads in, if that can be done."""
        if not self.allows_newton:
            return None
        origin = Origin.of(context, state, context.loads)
        newton = self._newton_if_it_pays(context, origin, goal)
        return self._tried(newton, context, origin, goal) if newton else None

    def _part(self, context: Context, number: int | None, state: State, goal: Goal) -> Segment:
        if number is None:
            return self._without_inputs(context, state, goal)
        if number not in self.responses:
            self.responses[number] = self.copy()
        return self.responses[number].advance(context, state, goal)

    def _tried(self, step: Step, context: Context, origin: Origin, goal: Goal) -> Segment | None:
        """None if a Newton–Leja step gives up. An Arnoldi step raises instead."""
        rejections: list[Rejection] = []
        while True:
            context.backend.pool.free_all()
            outcome = step.advance(context, origin, goal, rejections)
            if isinstance(outcome, Segment):
                self.orthogonalization, self.pace = step.orthogonalization, step.pace
                return outcome
            rejections.append(outcome)
            is_final = outcome.cause in (Cause.HOPELESS, Cause.SIGNALS)
            if step is self.newton and (is_final or len(rejections) == _NEWTON_TRIES):
                return None

    def _newton_if_it_pays(self, context: Context, origin: Origin, goal: Goal) -> NewtonStep | None:
        backend, remaining = context.backend, goal.end - origin.state.tau
        if not self.allows_newton or not origin.scale:
            return None
        is_short = backend.norm * remaining < _LEAST_WORK and not self.prefers_newton
        least = max(_ABOVE_ROUNDING * backend.product_error, self.least_rate)
        if context.agreed(is_short or not goal.rate.min() / origin.scale > least):
            return None
        if self.newton is None:
            backend.pool.free_all()
            context.newton = context.newton or newton_for(context)
            if context.newton is None:
                self.allows_newton = False
                return None
            self.newton = NewtonStep(context.newton)
        pace, rival = self.newton.best_pace(origin, goal), self.arnoldi.pace
        # Arnoldi's method needs a basis for each input too.
        rival /= 1 + sum(bool(load.signal) for load in origin.loads)
        is_beaten = rival > backend.arnoldi_cost * pace if rival else remaining > _LONG_RUN * pace
        return None if context.agreed(is_beaten and not self.prefers_newton) else self.newton
