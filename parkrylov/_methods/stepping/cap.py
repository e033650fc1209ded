"""The blocks that a segment gets, and those that its last state keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.operator import Couplings
from ..._blocks.vectors import padded
from ..._small.expansion import Expansion, Meaning, Nodes
from ..._small.ranges import Powers
from .segment import Spill

# The small matrices are dense, of the order of the number of blocks.
MOST_BLOCKS = 2048


@dataclass(frozen=True)
class Cap:
    """The blocks of a state, followed by layers of those that products with L reach."""

    meaning: Meaning
    # Where the state's blocks and each layer end.
    ends: tuple[int, ...]
    couplings: Couplings
    spill: Spill | None

    @property
    def reached(self) -> tuple[Powers, ...]:
        """The blocks, followed by the polynomials of the spill."""
        assert isinstance(self.meaning, Expansion) and self.spill is not None
        return self.meaning.indices + self.spill.indices

    @classmethod
    def around(
        cls,
        meaning: Meaning,
        monomials: tuple[Powers, ...],
        *,
        including: Sequence[Powers] = (),
        layers: int = 0,
        blocks: int = 0,
    ) -> "Cap":
        """With at least so many layers around the blocks to include, and so many blocks in all."""
        if isinstance(meaning, Nodes) or not any(map(any, monomials)):
            return cls(meaning, (len(meaning),), {k: meaning.coupling(k) for k in monomials}, None)
        grown = meaning.joined(including)
        ends = [len(grown)]
        while ends[-1] <= MOST_BLOCKS and (len(ends) <= layers or ends[-1] < blocks):
            grown = grown.grown(monomials)
            ends.append(len(grown))
        # The padding is paid for, so it is used.
        size = padded(ends[-1])
        while ends[-1] < size:
            grown = grown.grown(monomials)
            ends.append(min(len(grown), size))
        inner = grown.select(range(size))
        outer = inner.grown(monomials)
        couplings = {k: outer.coupling(k)[:, :size] for k in monomials}
        leading_out = {k: c[size:] for k, c in couplings.items() if any(k)}
        first = int(np.argmax(sum(c.any(axis=0) for c in leading_out.values()) > 0))
        from_edge = {k: c[:, first:] for k, c in leading_out.items()}
        spill = Spill(first, from_edge, outer.indices[size:], outer.largest_values[size:])
        return cls(inner, tuple(ends), {k: c[:size] for k, c in couplings.items()}, spill)


def cut_tail(
    expansion: Expansion, block_norms: NDArray[Any], allowed: float, required: Expansion
) -> tuple[NDArray[Any], float]:
    """The blocks to keep, and a bound at every x on what the others add up to."""
    sizes = block_norms * expansion.largest_values
    sizes[[index in required.indices for index in expansion.indices]] = np.inf
    order = expansion.by_importance(sizes)
    lost = np.cumsum(sizes[order])
    count = int(np.searchsorted(lost, allowed, side="right"))
    return np.sort(order[count:]), float(lost[count - 1]) if count else 0.0
