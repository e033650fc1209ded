"""The active index set: the blocks that a segment works with, out of infinitely many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import Backend, Couplings
from ..._small.expansion import Expansion, Nodes, Space
from ..._small.ranges import Powers

# The small matrices are dense, of the order of the number of blocks.
MOST_BLOCKS = 2048


@dataclass(frozen=True)
class Boundary:
    """The part of L that leads out of the set. Its product is the *truncation residual*."""

    # It reads the blocks from this one on, which starts a register.
    first: int
    couplings: Couplings
    # The polynomials that it reaches, and the largest value of each.
    indices: tuple[Powers, ...]
    largest_values: NDArray[Any]


@dataclass(frozen=True)
class ActiveSet:
    """The blocks of a state, followed by layers of those that products with L reach."""

    space: Space
    # Where the state's blocks and each layer end.
    ends: tuple[int, ...]
    couplings: Couplings
    boundary: Boundary | None

    def __len__(self) -> int:
        return len(self.space)

    @property
    def expansion(self) -> Expansion:
        assert isinstance(self.space, Expansion)
        return self.space

    @property
    def reached(self) -> tuple[Powers, ...]:
        """The blocks, followed by the polynomials just outside."""
        assert self.boundary is not None
        return self.expansion.indices + self.boundary.indices

    @classmethod
    def around(
        cls,
        space: Space,
        backend: Backend,
        *,
        including: Sequence[Powers] = (),
        layers: int = 0,
        blocks: int = 0,
    ) -> "ActiveSet":
        """With at least so many layers around the blocks to include, and so many blocks in all."""
        if isinstance(space, Nodes) or not backend.varying:
            return cls(
                space, (len(space),), {k: k.coupling(space) for k in backend.multipliers}, None
            )
        grown = space.joined(including)
        ends = [len(grown)]
        while ends[-1] <= MOST_BLOCKS and (len(ends) <= layers or ends[-1] < blocks):
            grown = grown.grown(backend.strides)
            ends.append(len(grown))
        # The padding is paid for, so it is used.
        size = backend.pool.padded(ends[-1])
        while ends[-1] < size:
            grown = grown.grown(backend.strides)
            ends.append(min(len(grown), size))
        inner = grown.select(range(size))
        reached = inner.grown(backend.reach)
        outside = reached.select(range(size, len(reached)))
        leading_out = {key: key.between(outside, inner) for key in backend.varying}
        first = int(np.argmax(sum(G.any(axis=0) for G in leading_out.values()) > 0))
        first = 0 if backend.has_varying_mass else first - first % backend.pool.register
        from_edge = {key: G[:, first:] for key, G in leading_out.items()}
        boundary = Boundary(first, from_edge, outside.indices, outside.largest_values)
        return cls(
            inner, tuple(ends), {k: k.coupling(inner) for k in backend.multipliers}, boundary
        )
