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
from ..._small.convolution import convolve
from ..._small.expansion import Expansion
from ..._small.signals import Signal
from .active_set import ActiveSet
from .context import Context
from .loads import Load
from .state import State

# From a segment's start and end to some times between them, in order.
Times = Callable[[float, float], Sequence[float]]

# An input moves the state by about so many steps' worth before the operator takes it away.
_STEPS_OF_AN_INPUT = 30.0


@dataclass(frozen=True)
class Drive:
    """The signal of an input, divided by its `area`, from `start` on."""

    number: int
    signal: Signal
    start: float
    area: float

    def coordinates(self, H: NDArray[Any], spans: Any) -> NDArray[Any]:
        """Those of the response, as columns."""
        return convolve(H, np.eye(len(H))[0] / self.area, self.signal, spans, self.start)


@dataclass(frozen=True)
class Goal:
    """Go towards τ = `end`, with an error of at most `rate` per unit of time on each cell."""

    end: float
    rate: NDArray[Any]
    # The times at which the state is wanted.
    stops: Times = lambda start, end: ()
    # The further error that each of those output states may have, in the 2-norm.
    output_error: float = 0.0
    # Whether the loads act, and whether the outputs are wanted.
    is_forced: bool = True
    observes: bool = False
    # If given, the state is a load, and its response to this signal is wanted in its place.
    drive: Drive | None = None


@dataclass(frozen=True)
class Origin:
    """Where a segment starts. `scale` is β, by which the state and the loads are divided."""

    state: State
    scale: float
    # Those of the first basis vector.
    block_norms: NDArray[Any]
    # Those that the step puts into its basis. The state's blocks hold theirs.
    loads: Sequence[Load]

    @classmethod
    def of(cls, context: Context, state: State, loads: Sequence[Load]) -> "Origin":
        """Collective."""
        if isinstance(state.space, Expansion):
            space = state.space.joined(i for load in loads for i in load.vector.expansion.indices)
            if lacking := len(space) - len(state.space):
                blocks = np.pad(state.array, ((0, 0), (0, lacking)))
                state = State.of(state.tau, space, blocks, state.scale)
        norms, lasting = context.block_norms(state.array), 1.0
        if any(load.signal for load in loads):
            lasting = _STEPS_OF_AN_INPUT / max(context.backend.norm, _STEPS_OF_AN_INPUT)
        # A load sets the scale where it soon outweighs the state.
        sizes = (load.size * (lasting * load.peak[0] if load.signal else 1) for load in loads)
        scale = max([float(state.scale * np.linalg.norm(norms)), *sizes])
        return cls(state, scale, norms * (state.scale / scale if scale else 0.0), loads)

    def load(self, context: Context, room: int) -> list[BlockVector]:
        """The first basis vector and the loads, with memory for so many blocks. Collective."""
        space, scale = self.state.space, self.scale or np.inf
        states = self.state, *(load.vector for load in self.loads)
        return [context.backend.load(s.blocks_in(space), s.scale / scale, room) for s in states]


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
    # The solution needs more blocks than were forecast.
    CEILING = auto()
    # The spectrum reaches beyond its enclosure.
    ENCLOSURE = auto()
    # The output states do not fit in memory.
    CROWDED = auto()
    # Too much rounding, or too many blocks, for this kind of step.
    HOPELESS = auto()
    # The signals are too rough or too fast to be put into this basis.
    SIGNALS = auto()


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
