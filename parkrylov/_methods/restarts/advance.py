"""What a segment hands back to the run, whichever way its basis was made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._polynomials.expansion import Expansion
from .cap import cut_tail
from .engine import Engine
from .outputs import OutputSegment
from .state import State

# The clocks inside a segment at which its caller wants the state, given its start and its end.
Stops = Callable[[float, float], Sequence[float]]


@dataclass(frozen=True)
class Advance:
    start: float
    # From spans since the start to the error committed on each cell, and the rounding.
    errors: Callable[[NDArray[Any]], tuple[NDArray[Any], NDArray[Any]]]
    # The direction of the residual. It lasts until the next segment begins.
    remainder: State
    outputs: OutputSegment | None
    stops: list[State]
    state: State
    # The inner products of the last state's blocks, in the plain 2-norm, without its scale.
    gram: NDArray[Any]
    # A bound on the blocks that were cut from the last state.
    cut: float = 0.0


def measured(engine: Engine, state: State) -> tuple[NDArray[Any], NDArray[Any]]:
    """The plain inner products of a state's blocks, and their weighted norms. Collective."""
    operator, count = engine.operator, len(state.meaning)
    gram = operator.gram(state.array, weighted=False)[:count, :count]
    if operator.survey.weights is None:
        return gram, np.sqrt(gram.diagonal().real)
    return gram, operator.block_norms(state.array)[:count]


def without_tail(
    engine: Engine, advance: Advance, norms: NDArray[Any], allowed: float
) -> tuple[Advance, NDArray[Any]]:
    """The advance less the blocks that its last state can spare, and those kept. Collective."""
    state = advance.state
    required = Expansion.spanning(state.expansion.families, engine.source)
    kept, cut = engine.layout.comm.bcast(cut_tail(state.expansion, norms, allowed, required))
    gram = advance.gram[np.ix_(kept, kept)]
    return replace(advance, state=state.select(kept), gram=gram, cut=cut * state.scale), kept
