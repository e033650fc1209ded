"""Bring what a step has found from the back end's vectors to states and outputs. Collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..._backends.vectors import BlockVector
from ..._parallel.petsc import COARSE, SCALAR
from ..._results.stepping.result import OutputSegment
from ..._small.expansion import Expansion, Space
from .budget import OUTPUT_CUT, OUTPUT_FLOAT32
from .context import Context
from .state import State
from .step import Drive

# Fewer output states in a segment are left whole, so that later runs can start from them.
_FEWEST_COMPRESSED = 7
# Of storing a block in float32, and of summing it with others in that precision.
_COARSE_ERROR = 2 * float(np.finfo(COARSE).eps)


@dataclass(frozen=True)
class Export:
    """For vectors whose blocks are the first of `space`, and which are multiplied by `scale`."""

    context: Context
    space: Space
    scale: float

    def whole(self, vector: BlockVector, tau: float) -> State:
        blocks = np.arange(min(vector.blocks, len(self.space)))
        space = self.space.select(blocks) if isinstance(self.space, Expansion) else self.space
        return State.of(tau, space, self._blocks(vector, blocks), self.scale)

    def last_state(
        self, vector: BlockVector, tau: float, norms: NDArray[Any], allowed: float
    ) -> tuple[State, float, NDArray[Any]]:
        """The state less the blocks that it can spare, a bound on these, and the blocks kept."""
        assert isinstance(self.space, Expansion)
        sizes = norms * self.space.largest_values
        sizes[0] = np.inf
        order = self.space.by_importance(sizes)
        order, (count, cut) = self.context.agreed((order, _negligible(sizes[order], allowed)))
        kept = np.sort(order[count:])
        state = State.of(tau, self.space.select(kept), self._blocks(vector, kept), self.scale)
        return state, cut * self.scale, kept

    def output_state(self, vector: BlockVector, tau: float, allowed: float, among: int) -> State:
        """One of so many in a segment, which may be off by what is `allowed` to save memory."""
        if among < _FEWEST_COMPRESSED or not allowed or not self.scale:
            return self.whole(vector, tau)
        assert isinstance(self.space, Expansion)
        sizes = self.context.backend.block_norms(vector) * self.space.largest_values
        order, allowed = self.space.by_importance(sizes), allowed / self.scale
        dropped, cut = _negligible(sizes[order[:-1]], OUTPUT_CUT * allowed)
        coarse, rounding = _negligible(
            _COARSE_ERROR * sizes[order[dropped:-1]], OUTPUT_FLOAT32 * allowed
        )
        kept, coarse, error = self.context.agreed((order[dropped:][::-1], coarse, cut + rounding))
        large, small = np.split(kept, [len(kept) - coarse])
        arrays = [
            np.empty((self.context.layout.local_size, len(each)), kind)
            for each, kind in ((large, SCALAR), (small, COARSE))
        ]
        self.context.backend.store(vector, kept, arrays)
        space = self.space.select(kept)
        return State.of(tau, space, arrays[0], self.scale, arrays[1], error * self.scale)

    def outputs(
        self, start: float, H: NDArray[Any], parts: list[NDArray[Any]], drive: Drive | None
    ) -> OutputSegment | None:
        """From this rank's part of C times each basis vector, if observed. It frees those."""
        if not parts:
            return None
        assert isinstance(self.space, Expansion)
        basis = np.zeros((len(H), len(self.space), parts[0].shape[1]), SCALAR)
        for target, part in zip(basis, parts, strict=True):
            target[: len(part)] = part
        parts.clear()
        # In place, since with many outputs this is the largest array of the run.
        self.context.layout.comm.Allreduce(MPI.IN_PLACE, basis)
        self.context.backend.counts.reductions += 1
        basis *= self.scale / (drive.area if drive else 1)
        return OutputSegment(start, self.space, H.copy(), basis, drive.number if drive else None)

    def _blocks(self, vector: BlockVector, blocks: NDArray[Any]) -> NDArray[Any]:
        array = np.empty((self.context.layout.local_size, len(blocks)), SCALAR)
        self.context.backend.store(vector, blocks, [array])
        return array


def _negligible(sizes: NDArray[Any], allowed: float) -> tuple[int, float]:
    """How many of the first sizes add up to no more than is allowed, and their sum."""
    sums = np.append(0, np.cumsum(sizes))
    count = int(np.searchsorted(sums, allowed, side="right")) - 1
    return count, float(sums[count])
