"""Sum the output states inside a Newton–Leja step, which does not keep its basis.

To add each vector to each state would move far more memory than the steps do. So the vectors wait
in a buffer, which is added to all states in one pass.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import Backend, Update
from ..._backends.vectors import BlockVector


class BasisBuffer:
    """For the states Q y, where y is a column of `coordinates`. Collective."""

    def __init__(self, backend: Backend, coordinates: NDArray[Any], depth: int) -> None:
        self._backend, self._coordinates, self.depth = backend, coordinates, depth
        self._waiting: list[BlockVector] = []
        # Those of the states that are not yet done; none before the first pass.
        self._sums: list[BlockVector] = []

    @property
    def open(self) -> int:
        """The number of states that are not yet done."""
        return self._coordinates.shape[1]

    @property
    def vectors(self) -> int:
        """The most that it will hold."""
        return self.open and self.open + self.depth + 1

    def add(self, basis: Sequence[BlockVector]) -> None:
        self._waiting += basis

    def has_room(self, steps: int) -> bool:
        return len(self._waiting) + steps <= self.depth

    def flush(self, blocks: int, done: int) -> list[BlockVector]:
        """Add the waiting vectors to states of so many blocks, and hand over the first `done`."""
        backend, is_first = self._backend, not self._sums
        if is_first:
            self._sums = [backend.new(blocks, blocks) for _ in range(self.open)]
        for k, old in enumerate(self._sums):
            if old.blocks < blocks:
                self._sums[k] = backend.new(blocks, blocks)
                backend.combine([Update(0.0, [old], np.ones(1))], self._sums[k : k + 1])
                backend.pool.free(old)
        now, later = np.split(self._coordinates, [len(self._waiting)])
        backend.combine([Update(1.0 - is_first, self._waiting, y) for y in now.T], self._sums)
        backend.pool.free(*self._waiting)
        finished = self._sums[:done]
        self._waiting, self._sums, self._coordinates = [], self._sums[done:], later[:, done:]
        return finished
