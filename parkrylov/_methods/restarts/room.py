"""Fit a segment into the memory that is allowed."""

from ..._blocks.packing import Packing
from ..._blocks.vectors import BlockVector, Workspace
from ..._errors import ComputationError
from ..._parallel.memory import format_size
from .cap import MOST_BLOCKS, Cap
from .engine import Engine
from .refusals import TOO_WIDE
from .segment import MOST_STATIONS
from .state import State

_FEWEST_STEPS, _MOST_STEPS = 8, 128
# Further steps leave this share of the memory for the copy of the matrices, the probe, and holes
# in the heap.
_RESERVE = 0.12
_PROBE_VECTORS = 10


class OutOfRoom(ComputationError):
    """The blocks do not fit in the memory allowed."""


def make_room(engine: Engine, cap: Cap) -> int:
    """Clear the workspace, and return the most steps that fit."""
    blocks, vector = len(cap.meaning), engine.workspace.bytes_for(len(cap.meaning))
    # The last state and its copy, and the operator's own vectors, lie outside the workspace.
    outside = (2 + engine.operator.temporaries) * vector
    least = _bytes_needed(engine, cap, _FEWEST_STEPS) + outside
    room = max(_checked_room(engine, blocks, least) - int(_RESERVE * engine.memory), least)
    engine.release_spares()
    most = min(_FEWEST_STEPS + (room - least) // vector, _MOST_STEPS)
    engine.workspace.reset(_bytes_needed(engine, cap, most), room - outside)
    return most


def bytes_set_aside(engine: Engine, latest: State) -> int:
    """For each state that is still wanted, if the blocks stay about as they are."""
    return engine.workspace.bytes_for(len(latest.meaning) + 4)


def vector_for_leap(
    engine: Engine, workspace: Workspace, packing: Packing, more: int
) -> BlockVector:
    """One of a leap's two vectors or its last state, in place of all that `workspace` held.

    The states inside the leap take `more` bytes than were set aside for them.
    """
    blocks, vector = packing.blocks, workspace.bytes_for(packing.blocks)
    # Beside these three lie a copy of the last state, and the probe's vectors.
    least = 4 * vector + _PROBE_VECTORS * workspace.bytes_for(4) + more
    workspace.reset(vector, vector + (_checked_room(engine, blocks, least) - least) // 3)
    return workspace.new(packing.stored)


def _checked_room(engine: Engine, blocks: int, least: int) -> int:
    if blocks > MOST_BLOCKS:
        raise ComputationError(TOO_WIDE.format(blocks=f"more than {MOST_BLOCKS}"))
    if engine.held + least > engine.memory:
        raise OutOfRoom(
            f"the run needs at least {format_size(1.005 * (engine.held + least))} on each rank "
            f"for {blocks} blocks, but {format_size(engine.memory)} is allowed; raise memory "
            "(--memory), use more ranks, name fewer times in t_eval, or narrow the range of eps"
        )
    return engine.memory - engine.held


def _bytes_needed(engine: Engine, cap: Cap, steps: int) -> int:
    """For the basis and the measuring of the spill."""
    size = engine.workspace.bytes_for
    needed = (steps + 1) * size(len(cap.meaning))
    if cap.spill is not None:
        needed += size((len(cap.meaning) - cap.spill.first) * MOST_STATIONS)
        needed += size(len(cap.spill.largest_values) * MOST_STATIONS)
    return needed
