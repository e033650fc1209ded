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
# Of a stash. A deeper one saves little more, and a shallower one is not worth its copies.
_DEPTHS = (18, 12)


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


def bytes_beyond_set_aside(engine: Engine, latest: State, blocks: int) -> int:
    """For a wanted state that turns out to have so many blocks."""
    return max(engine.workspace.bytes_for(blocks) - bytes_set_aside(engine, latest), 0)


def vector_for_leap(
    engine: Engine, workspace: Workspace, packing: Packing, more: int
) -> BlockVector:
    """One of a leap's two vectors or its last state, in place of all that `workspace` held.

    The states inside the leap take `more` bytes than were set aside for them.
    """
    blocks, vector = packing.blocks, workspace.bytes_for(packing.blocks)
    least = _leap_bytes(engine, blocks) + more
    workspace.reset(vector, vector + (_checked_room(engine, blocks, least) - least) // 3)
    return workspace.new(packing.stored)


def stash_depth(engine: Engine, latest: State, blocks: int, stills: int) -> int:
    """How many vectors of so many blocks can wait for these stills; 0 if too few."""
    vector = engine.workspace.bytes_for(blocks)
    more = stills * bytes_beyond_set_aside(engine, latest, blocks)
    room = (1 - _RESERVE) * engine.memory - engine.held - _leap_bytes(engine, blocks) - more
    return next((depth for depth in _DEPTHS if depth * vector <= room - engine.touched_bytes), 0)


def largest_stash(engine: Engine) -> int:
    """The bytes of the stashes, on the fullest rank. Collective."""
    own = sum(stash.nbytes for stash in engine.stashes.values())
    return max(engine.layout.comm.allgather(own))


def _leap_bytes(engine: Engine, blocks: int) -> int:
    """Its two vectors, its last state and a copy of that, and the probe's vectors."""
    size = engine.workspace.bytes_for
    return 4 * size(blocks) + _PROBE_VECTORS * size(4)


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
