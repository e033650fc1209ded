"""What a step is given and what it returns, whichever way it makes its Krylov basis.

A step advances a state over one *segment* of time: c(τ + s) ≈ β Q exp(sH) e_1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..._backends.vectors import BlockVector
from ..._results.stepping.result import OutputSegment
from .active_set import ActiveSet
from .context import Context
from .state import State, blocks_of


@dataclass(frozen=True)
class Goal:
    """Go towards τ = `end`, with an error of at most `rate` per unit of time on each cell."""

    end: float
    rate: NDArray[Any]
    # From a segment's start and end to the times between them at which the state is wanted.
    stops: Callable[[float, float], Sequence[float]] = lambda start, end: ()
    # The further error that each of those output states may have, in the 2-norm.
    output_error: float = 0.0
    # Whether the source acts, and whether the outputs are wanted.
    is_forced: bool = True
    observes: bool = False


@dataclass(frozen=True)
class Origin:
    """Where a segment starts. `scale` is β, by which the state and the source are divided."""

    state: State
    scale: float
    # Those of the first basis vector.
    block_norms: NDArray[Any]
    # The first blocks of the source, and their own scale.
    source: tuple[NDArray[Any], float] | None

    @classmethod
    def of(cls, context: Context, state: State, goal: Goal) -> "Origin":
        """Collective."""
        norms, source = context.block_norms(state.array), None
        scale = float(state.scale * np.linalg.norm(norms))
        if goal.is_forced and context.source:
            source = blocks_of(context.layout, context.source, state.space)
            # The source sets the scale where it soon outweighs the state.
            scale = max(scale, float(source[1] * np.linalg.norm(context.block_norms(source[0]))))
        return cls(state, scale, norms * (state.scale / scale if scale else 0.0), source)

    def load(self, context: Context, room: int) -> tuple[BlockVector, BlockVector | None]:
        """The first basis vector and the source, with memory for so many blocks. Collective."""
        backend, scale = context.backend, self.scale or np.inf
        first = backend.load(self.state.array, self.state.scale / scale, room)
        return first, self.source and backend.load(self.source[0], self.source[1] / scale, room)


@dataclass(frozen=True)
class Segment:
    start: float
    # From spans since the start to the error on each cell, and apart from it the rounding.
    errors: Callable[[NDArray[Any]], tuple[NDArray[Any], NDArray[Any]]]
    # The output states, and the last state with a bound on the blocks that were cut from it.
    stops: Sequence[State]
    state: State
    cut: float
    outputs: OutputSegment | None
    # The direction of the residual. It can be had until the next segment begins.
    residual: Callable[[], State]
    steps: int


class Cause(Enum):
    # The active index set was too small.
    TRUNCATION = auto()
    # The spectrum reaches beyond its enclosure.
    ENCLOSURE = auto()
    # The output states do not fit in memory.
    CROWDED = auto()
    # Too much rounding, or too many blocks, for this kind of step.
    HOPELESS = auto()


@dataclass(frozen=True)
class Rejection:
    cause: Cause
    # The index set that another try should start with.
    active: ActiveSet


class Step(Protocol):
    """It learns from each segment for the next. Every decision is rank 0's."""

    @property
    def orthogonalization(self) -> str: ...

    # The time that one product gained in its last segment, or 0.
    pace: float

    def advance(
        self, context: Context, origin: Origin, goal: Goal, rejections: Sequence[Rejection]
    ) -> Segment | Rejection:
        """Try a segment, in the light of the failed tries from this origin. Collective."""
