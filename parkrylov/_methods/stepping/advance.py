"""What a segment hands back to the run, whichever way its basis was made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from ..._small.expansion import Expansion
from .cap import cut_tail
from .engine import Engine
from .outputs import OutputSegment
from .state import State
from .still import Still


@dataclass(frozen=True)
class Stops:
    """Where the caller wants the state inside a segment."""

    # From the segment's start and its end to these clocks.
    within: Callable[[float, float], Sequence[float]]
    # The further error that each may have, in the 2-norm. Only with one can it be a still.
    leeway: float = 0.0


NO_STOPS = Stops(lambda start, end: ())


@dataclass(frozen=True)
class Advance:
    start: float
    # From spans since the start to the error committed on each cell, and the rounding.
    errors: Callable[[NDArray[Any]], tuple[NDArray[Any], NDArray[Any]]]
    # The direction of the residual. It lasts until the next segment begins.
    remainder: State
    outputs: OutputSegment | None
    stops: Sequence[State | Still]
    state: State
    # A bound on the blocks that were cut from the last state.
    cut: float = 0.0


def without_tail(
    engine: Engine, advance: Advance, norms: NDArray[Any], allowed: float
) -> tuple[Advance, NDArray[Any]]:
    """The advance less the blocks that its last state can spare, and those kept. Collective."""
    state = advance.state
    required = Expansion.spanning(state.expansion.families, engine.source)
    kept, cut = engine.layout.comm.bcast(cut_tail(state.expansion, norms, allowed, required))
    return replace(advance, state=state.select(kept), cut=cut * state.scale), kept
