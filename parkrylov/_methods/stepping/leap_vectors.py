"""The memory of a leap: its two vectors and the states that are being summed, all packed alike."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.packing import Packing
from ..._blocks.vectors import BlockVector, Workspace, aligned
from .engine import Engine, Origin
from .room import bytes_beyond_set_aside, vector_for_leap


class LeapVectors:
    """The pair and the last target lie in the engine's workspaces, as fresh pages are dear.

    Every call is collective, and comes after an even step, when the second of the pair is free.
    """

    def __init__(self, engine: Engine, origin: Origin, packing: Packing, targets: int) -> None:
        self.packing, self._engine, self._start = packing, engine, origin.state
        # The blocks of each state that is done, and the number of those before the last.
        self._done: list[int] = []
        self._stops = targets - 1
        self._spaces = [engine.workspace, *engine.spares]
        *self.pair, last = (self._vector(space, packing) for space in self._spaces)
        self.targets = [aligned(last.array.shape) for _ in range(self._stops)] + [last.array]
        blocks = origin.state.blocks
        packing.fill(self.pair[0].array, blocks, Packing(blocks.shape[1]), origin.factor)

    def norms_of_doubles(self, first: int) -> tuple[float, float]:
        """Of those from this block on: in the latest vector, and the largest in any target."""
        norms, blocks = self._engine.operator.block_norms, slice(first, self.packing.precise)
        arrays = (self.pair[0].array, *self.targets)
        latest, *others = (float(np.linalg.norm(norms(array[:, blocks]))) for array in arrays)
        return latest, max(others)

    def swap(self) -> None:
        """The latest vector lies in the second of the pair."""
        self.pair.reverse()
        self._spaces[:2] = self._spaces[1::-1]

    def repack(self, packing: Packing) -> None:
        first, second, third = self._spaces
        before, self.packing = self.packing, packing
        # Each moves into the space that the one before has left.
        self._spaces = [second, third, first]
        latest = self.pair[0].array
        self.pair = [self._vector(second, packing)]
        shape = packing.fill(self.pair[0].array, latest, before).shape
        del latest
        self.targets[-1] = packing.fill(
            self._vector(first, packing).array, self.targets[-1], before
        )
        self.pair.append(self._vector(third, packing))
        for k in range(len(self.targets) - 1):
            self.targets[k] = packing.fill(aligned(shape), self.targets[k], before)

    def finish(self) -> NDArray[Any]:
        """The next target, as doubles. The last one stays in a workspace."""
        array, plain = self.targets.pop(0), Packing(self.packing.blocks)
        if self.targets:
            self._done.append(plain.blocks)
        if not self.packing.singles:
            return array
        if self.targets:
            return plain.fill(aligned((len(array), plain.blocks)), array, self.packing)
        return plain.fill(self._vector(self._spaces[1], plain).array, array, self.packing)

    def _vector(self, space: Workspace, packing: Packing) -> BlockVector:
        widths = self._done + [packing.blocks] * (self._stops - len(self._done))
        more = sum(bytes_beyond_set_aside(self._engine, self._start, width) for width in widths)
        return vector_for_leap(self._engine, space, packing, more)
