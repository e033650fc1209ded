"""Fit the vectors of a segment into the memory that is allowed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..._backends.protocol import Backend
from ..._errors import ComputationError
from ..._parallel.memory import format_size, give_back
from ..._parallel.petsc import SCALAR
from ..._problem.problem import Settings
from .active_set import MOST_BLOCKS
from .refusals import TOO_WIDE

# Vectors that can be done without leave this share of the memory for the copy of the matrices, the
# growth estimator, and holes in the heap.
_RESERVE = 0.12
# The small matrices of a Newton basis. A budget that is too small for them is let off a part.
_NEWTON_BYTES, _LET_OFF = 12 << 20, 8 << 20


class NoRoom(ComputationError):
    """The blocks are too many, or do not fit in memory."""


def no_room(settings: Settings, needed: float, purpose: str, how: str = "at least") -> NoRoom:
    """Its figures are those of the whole run."""
    needed, allowed = 1.005 * (needed + settings.set_aside), settings.budget
    cures = ["raise memory (--memory)", "use more ranks", "name fewer times in t_eval"]
    cures += ["take fewer pieces"] * (settings.pieces > 1 or "pieces" in purpose)
    cures = ["raise memory (--memory)", "name fewer outputs"] if "outputs" in purpose else cures
    return NoRoom(
        f"the run needs {how} {format_size(needed)} on each rank for {purpose}, but "
        f"{format_size(allowed)} is allowed; {', '.join(cures)}, or narrow the range of eps"
    )


@dataclass
class Room:
    """Sizes are in bytes on the fullest rank, so that all ranks decide alike."""

    backend: Backend
    settings: Settings
    # Of the states that are kept or still wanted, if so many of the next have so many blocks.
    held: Callable[[int, int], int]
    # Drops some states that can be spared. False if there are none.
    thin: Callable[[], bool] = lambda: False
    # Of the responses that wait to be added to the segment.
    parts: int = 0
    # Of the outputs of earlier segments, and of this one.
    outputs: int = 0
    observed: int = 0
    has_newton: Callable[[], bool] = lambda: False

    @property
    def memory(self) -> int:
        return self.settings.memory

    def observe(self, vectors: int, blocks: int, count: int) -> None:
        """Make room for so many outputs of these vectors, and for a copy. Every rank has them."""
        self.observed = 2 * vectors * blocks * count * SCALAR.itemsize
        taken = self.backend.pool.touched_bytes - self.backend.pool.free_bytes
        if not self.fits(1, taken / self.backend.pool.bytes_for(1)):
            needed = self._needed(1, taken / self.backend.pool.bytes_for(1), 0)
            raise no_room(self.settings, needed, f"{count} outputs")

    def spare(self, blocks: int, vectors: float, stops: int = 0) -> int:
        """How many more vectors of so many blocks fit beside these, or a negative number."""
        free = (1 - _RESERVE) * self.memory - self._needed(blocks, vectors, stops)
        return int(free // self.backend.pool.bytes_for(blocks))

    def fits(self, blocks: int, vectors: float, stops: int = 0) -> bool:
        """Make room for so many vectors in all, at the price of kept states if need be."""
        while (needed := self._needed(blocks, vectors, stops)) > self.memory:
            if not self.thin():
                return False
        # Memory that is free may be of the wrong sizes.
        if needed + self.backend.pool.touched_bytes > (1 - _RESERVE) * self.memory:
            self.backend.pool.release()
            give_back()
        return True

    def require(self, blocks: int, vectors: float, stops: int = 0) -> None:
        if blocks > MOST_BLOCKS:
            raise NoRoom(TOO_WIDE.format(blocks=f"more than {MOST_BLOCKS}"))
        if self.backend.pool.bytes_for(blocks) // SCALAR.itemsize > np.iinfo(PETSc.IntType).max:
            raise ComputationError(
                f"{blocks} blocks on one rank are too many for PETSc's integers; use more ranks, "
                "or a PETSc with 64-bit indices"
            )
        if not self.fits(blocks, vectors, stops):
            is_observed = 2 * (self.outputs + self.observed) > self.memory
            purpose = f"{blocks} blocks{' and their outputs' * is_observed}"
            raise no_room(self.settings, self._needed(blocks, vectors, stops), purpose)

    def _needed(self, blocks: int, vectors: float, stops: int) -> int:
        # The state that the segment ends with is one more.
        count = vectors + self.backend.temporaries + 1
        own = int(count * self.backend.pool.bytes_for(blocks))
        others = self.parts + self.outputs + self.observed
        if self.has_newton():
            others += min(_NEWTON_BYTES, max(self.settings.budget - _LET_OFF, 0) * 2 // 5)
        return self.backend.bytes + self.held(stops, blocks) + others + own
