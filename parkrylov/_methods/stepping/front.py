"""Watch the blocks of a Newton basis, and widen the active set before the truncation is too large.

A block's *inflow* is a bound on what one step moves into it from the blocks below. For the
polynomials just outside the set, that is the truncation residual.
"""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import Backend
from ..._small.expansion import Expansion, just_below
from ..._small.multipliers import Multiplier
from ..._small.ranges import Powers
from .active_set import MOST_BLOCKS, ActiveSet

# The most that an inflow is expected to grow in one sweep: later on, and at the start of a run.
_STEEPEST, _STEEPEST_AT_START = 30.0, 1e4
_SLOWEST_DECAY = 0.6
# In steps.
_YOUNG = 2
# A widening aims this far below the need, so that the next one is some sweeps away.
_AHEAD = 2.0
# Blocks down to this share of the need may fill up the width.
_SPARE = 1e-3


def inflows(active: ActiveSet, products: dict[Multiplier, NDArray[Any]]) -> NDArray[Any]:
    """Steps by `active.reached`, from the norms of the products A_k q."""
    assert active.boundary is not None
    edge = active.boundary
    inside = sum(norms @ abs(np.tril(active.couplings[k], -1)).T for k, norms in products.items())
    outside = sum(n[:, edge.first :] @ abs(edge.couplings[k]).T for k, n in products.items())
    return np.hstack([inside * active.expansion.largest_values, outside * edge.largest_values])


@dataclass
class Front:
    backend: Backend
    # The blocks that were not zero at the start.
    started: frozenset[Powers]
    # In a run's first segment, a block may go from 0 to its full size within a sweep.
    is_starting: bool
    # The factor by which to aim below what is allowed.
    caution: float
    # The inflows of the sweep before.
    before: dict[Powers, float] = field(default_factory=dict)

    def needed(
        self, active: ActiveSet, inflow: NDArray[Any], allowed: float, steps: int
    ) -> list[Powers]:
        """The blocks to add, if any, so that each of so many more steps loses what is allowed."""
        assert active.boundary is not None
        sizes, allowed = self._forecast(active.reached, inflow), allowed / self.caution
        if self.is_starting:
            self._extrapolate(sizes, allowed * _SPARE, steps + _YOUNG)
        outside = np.sort([sizes.get(index, 0.0) for index in active.boundary.indices])
        if outside.sum() <= allowed:
            return []
        # The smallest parts of the residual may stay, and what lies beyond the others gets as much.
        aim = allowed / _AHEAD / 2
        staying = outside[np.cumsum(outside) <= aim]
        least = max(staying.max(initial=0), aim / max(len(outside) - len(staying), 1))
        if not self.is_starting:
            self._extrapolate(sizes, least * _SPARE, steps)
        return ranked_blocks(self.backend, active.expansion, sizes, least)

    def may_recede(self, inflow: NDArray[Any]) -> bool:
        """Whether blocks may be dropped. That is for good, so no inflow may be rising steeply."""
        first, last = inflow[:2].max(axis=0), inflow[-2:].max(axis=0)
        return self.caution == 1 and len(inflow) > 2 and bool(np.all(last <= _STEEPEST * first))

    def _forecast(self, indices: tuple[Powers, ...], inflow: NDArray[Any]) -> dict[Powers, float]:
        """The next sweep's inflows, for the blocks whose last ones tell anything."""
        now = dict(zip(indices, inflow.max(axis=0).tolist(), strict=True))
        # At the start, the first steps into a block say little of those that follow.
        is_grown = inflow[: max(len(inflow) - _YOUNG, 1)].any(axis=0)
        is_young = set(compress(indices, ~is_grown)) - self.started if self.is_starting else set()
        # An inflow of 0 means nothing until the blocks below have been filled and read.
        read = self.started | set(compress(indices, inflow[:-1].any(axis=0)))
        steepest, power = (_STEEPEST_AT_START, 0.6) if self.is_starting else (_STEEPEST, 1)
        trends: dict[Powers, float] = {}
        for index, size in now.items():
            if before := self.before.get(index):
                trends[index] = min(max(size / before, 1.0) ** power, steepest)
            elif size and self.is_starting:
                trends[index] = steepest
            elif size:
                trends[index] = max(
                    [1.0, *(trends.get(below, 1.0) for below, _ in self._sources(index))]
                )
            elif all(below in read for below, _ in self._sources(index)):
                trends[index] = 1.0
        self.before = now
        return {index: trends[index] * now[index] for index in trends if index not in is_young}

    def _extrapolate(self, sizes: dict[Powers, float], least: float, layers: int) -> None:
        """Add the blocks above those of at least this size, as their decay suggests."""
        layer = [index for index, size in sizes.items() if size > least]
        strides = self.backend.strides
        for _ in range(layers if len(sizes) < 2 * MOST_BLOCKS else 0):
            above = {_moved(index, k, 1) for index in layer for k in strides} - sizes.keys()
            for index in sorted(above, key=sum):
                sizes[index] = min(_decayed(sizes, *source) for source in self._sources(index))
            layer = [index for index in above if sizes[index] > least]

    def _sources(self, index: Powers) -> list[tuple[Powers, Powers]]:
        pairs = [(_moved(index, powers, -1), powers) for powers in self.backend.strides]
        return [(below, powers) for below, powers in pairs if min(below) >= 0]


def ranked_blocks(
    backend: Backend, expansion: Expansion, sizes: dict[Powers, float], least: float
) -> list[Powers]:
    """The blocks beyond an expansion that are over `least`, and the next that fit the width."""
    wider = expansion.joined(index for index, size in sizes.items() if size > least)
    blocks, known = list(wider.indices), set(wider.indices)
    for index in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if len(blocks) == backend.pool.padded(len(wider)):
            break
        if index not in known and known.issuperset(just_below(index)):
            blocks.append(index)
            known.add(index)
    return blocks[len(expansion) :]


def _decayed(sizes: dict[Powers, float], below: Powers, powers: Powers) -> float:
    size, further = sizes.get(below, 0.0), sizes.get(_moved(below, powers, -1))
    return size * min(size / further if further else 1.0, _SLOWEST_DECAY)


def _moved(index: Powers, powers: Powers, sign: int) -> Powers:
    return tuple(k + sign * p for k, p in zip(index, powers, strict=True))
