"""Fit the vectors of a segment into the memory that is allowed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..._backends.protocol import Backend
from ..._errors import ComputationError
from ..._parallel.memory import format_size, give_back
from ..._parallel.petsc import SCALAR
from .active_set import MOST_BLOCKS
from .refusals import TOO_WIDE

# Vectors that can be done without leave this share of the memory for the copy of the matrices, the
# growth estimator, and holes in the heap.
_RESERVE = 0.12


class NoRoom(ComputationError):
    """The blocks are too many, or do not fit in memory."""


@dataclass
class Room:
    """Sizes are in bytes on the fullest rank, so that all ranks decide alike."""

    backend: Backend
    memory: int
    # Of the states that are kept or still wanted, if so many of the next have so many blocks.
    held: Callable[[int, int], int]
    # Drops some states that can be spared. False if there are none.
    thin: Callable[[], bool] = lambda: False
    # Of the responses that wait to be added to the segment.
    parts: int = 0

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
            needed = format_size(1.005 * self._needed(blocks, vectors, stops))
            raise NoRoom(
                f"the run needs at least {needed} on each rank for {blocks} blocks, but "
                f"{format_size(self.memory)} is allowed; raise memory (--memory), use more ranks, "
                "name fewer times in t_eval, or narrow the range of eps"
            )

    def _needed(self, blocks: int, vectors: float, stops: int) -> int:
        # The state that the segment ends with is one more.
        count = vectors + self.backend.temporaries + 1
        own = int(count * self.backend.pool.bytes_for(blocks))
        return self.backend.bytes + self.held(stops, blocks) + self.parts + own
