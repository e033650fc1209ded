"""A segment under any signals: the sum of the state's own motion and of each input's response.

By Duhamel's principle the response to b g is Q ∫ exp((s − σ)H) e_1 g(σ) dσ, where Q and H are those
of an unforced step from b. Its error is at most that step's times ∫|g|. So neither the jumps nor
the samples of a signal limit the length, but each input costs a basis of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.expansion import Nodes
from .context import Context
from .keeping import bytes_of
from .loads import Load
from .state import State, added
from .step import Drive, Goal, Segment

# The part that an input's number names, or with None the state's own, from a state to a goal.
Advance = Callable[[int | None, State, Goal], Segment]

# The longest span: times the norm of L, which a convolution's cost grows with, and over the last.
_MOST_WORK, _MOST_GROWTH = 2e4, 8.0
# What becomes of the longest span when a part falls short, and when none does.
_SHORTER, _LONGER = 0.9, 1.25


@dataclass
class Superposition:
    """The first part sets the length. If another falls short of that, all start again."""

    longest: float = np.inf

    def advance(self, context: Context, state: State, goal: Goal, advance: Advance) -> Segment:
        """Collective."""
        start = state.tau
        while True:
            longest = min(self.longest, _MOST_WORK / max(context.backend.norm, 1))
            count = np.ceil((goal.end - start) / longest)
            end = context.agreed(goal.end if count <= 1 else start + (goal.end - start) / count)
            try:
                parts = _parts(context, state, replace(goal, end=end), advance)
            finally:
                context.room.parts = 0
            length = parts[-1].state.tau - start
            if parts[-1].state.tau == parts[0].state.tau:
                self.longest = min(_LONGER * self.longest, _MOST_GROWTH * length)
                return _summed(parts)
            self.longest = _SHORTER * length


def _parts(context: Context, state: State, goal: Goal, advance: Advance) -> list[Segment]:
    """The responses and then the state's own part, up to the first that falls short."""
    start, parts = state.tau, []
    areas = context.agreed([np.ptp(i.area(np.array([start, goal.end]))) for i in context.inputs])
    acting = [k for k, load in enumerate(context.inputs) if areas[k] * load.size]
    if acting:
        goal = replace(goal, rate=goal.rate / (1 + len(acting)), output_error=0.0)
    for number in acting:
        load, area = context.inputs[number], float(areas[number])
        assert load.signal
        space = state.space if isinstance(state.space, Nodes) else load.vector.space
        origin = State.of(start, space, load.vector.blocks_in(space), load.vector.scale * area)
        drive = Drive(number, load.signal, start, area)
        part = advance(number, origin, replace(goal, is_forced=False, drive=drive))
        parts.append(replace(part, errors=partial(_errors_so_far, part, load, area)))
        if len(parts) > 1 and part.state.tau < goal.end:
            return parts
        goal = replace(goal, end=part.state.tau)
        context.room.parts += bytes_of(context.layout, [*part.stops, part.state])
        context.room.parts += part.outputs.bytes if part.outputs else 0
    return [*parts, advance(None, state, goal)]


def _errors_so_far(part: Segment, load: Load, area: float, spans: NDArray[Any]) -> tuple[Any, Any]:
    """Only the signal up to each time counts."""
    areas = load.area(np.append(part.start, np.minimum(part.start + spans, part.state.tau)))
    shares, (errors, rounding) = (areas[1:] - areas[0]) / area, part.errors(spans)
    return errors * shares[:, None], rounding * shares


def _summed(parts: Sequence[Segment]) -> Segment:
    *responses, own = parts
    if not responses:
        return own

    def errors(spans: NDArray[Any]) -> tuple[Any, Any]:
        found, rounding = zip(*(each(spans) for each in own_errors), strict=True)
        return sum(found), sum(rounding)

    own_errors = [part.errors for part in parts]
    return replace(
        own,
        errors=errors,
        stops=[added(states) for states in zip(*(part.stops for part in parts), strict=True)],
        state=added([part.state for part in reversed(parts)]),
        cut=sum(part.cut for part in parts),
        outputs=own.outputs and replace(own.outputs, responses=[p.outputs for p in responses]),
    )
