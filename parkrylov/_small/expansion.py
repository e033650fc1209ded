"""What the blocks of a block vector mean: coefficients of polynomials, or values at nodes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .families import Family
from .ranges import Powers


@dataclass(frozen=True)
class Expansion:
    """Block k is the coefficient of the product of polynomials of the degrees `indices[k]`.

    The set holds every index below one of its own, and starts with the constant.
    """

    families: tuple[Family, ...]
    indices: tuple[Powers, ...]

    @classmethod
    def spanning(cls, families: tuple[Family, ...], monomials: Iterable[Powers]) -> "Expansion":
        """The smallest expansion that holds these monomials."""
        return cls(families, ((0,) * len(families),)).joined(monomials)

    @classmethod
    def of(cls, families: tuple[Family, ...], indices: NDArray[Any]) -> "Expansion":
        """From an array of blocks by parameters."""
        return cls(families, tuple(map(tuple, indices.tolist())))

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def degrees(self) -> Powers:
        """The highest in each parameter."""
        return tuple(self._degrees.max(axis=1).tolist())

    @cached_property
    def _degrees(self) -> NDArray[Any]:
        return np.array(self.indices).T

    def joined(self, indices: Iterable[Powers]) -> "Expansion":
        """This expansion, followed by what it lacks of `indices` and of all below them."""
        known, new, waiting = set(self.indices), [], list(indices)
        while waiting:
            index = waiting.pop()
            if index not in known:
                known.add(index)
                new.append(index)
                waiting += just_below(index)
        return Expansion(self.families, self.indices + tuple(sorted(new, key=_graded)))

    def grown(self, monomials: Iterable[Powers]) -> "Expansion":
        """This expansion, followed by all that one product with these monomials reaches."""
        steps = np.reshape(list(monomials), (-1, len(self.families))).astype(int)
        reached = (steps[:, None] + np.array(self.indices)).reshape(-1, len(self.families))
        return self.joined(set(map(tuple, reached.tolist())))

    def select(self, blocks: Iterable[int]) -> "Expansion":
        return Expansion(self.families, tuple(self.indices[k] for k in blocks))

    def values(self, points: NDArray[Any], order: Powers | None = None) -> NDArray[Any]:
        """A derivative in x of each polynomial, as points by blocks."""
        table = np.ones((len(points), len(self)))
        for axis, (family, degrees) in enumerate(zip(self.families, self._degrees, strict=True)):
            along = family.values(points[:, axis], degrees.max() + 1, order[axis] if order else 0)
            table = table * along[:, degrees]
        return table

    @cached_property
    def largest_values(self) -> NDArray[Any]:
        """The maximum modulus of each polynomial."""
        peaks = np.array([[family.largest_value] for family in self.families])
        return np.where(self._degrees > 0, peaks, 1.0).prod(axis=0)

    def envelope(self, sizes: NDArray[Any]) -> NDArray[Any]:
        """For each block, the largest size among it and those above it."""
        importance = dict(zip(self.indices, sizes, strict=True))
        for index in sorted(self.indices, key=_graded, reverse=True):
            for lower in just_below(index):
                importance[lower] = max(importance[lower], importance[index])
        return np.array(list(importance.values()))

    def by_importance(self, sizes: NDArray[Any]) -> NDArray[Any]:
        """The blocks, from the first to drop to the last; none goes before one above it."""
        return np.lexsort((-self._degrees.sum(axis=0), self.envelope(sizes)))


@dataclass(frozen=True)
class Nodes:
    """The blocks are the values at `points`. J is diagonal, and each node is its own cell.

    If the scalars are `real`, a complex node takes two blocks, on which J is a rotation.
    """

    points: NDArray[Any]
    real: bool

    @classmethod
    def spread(
        cls, families: tuple[Family, ...], count: int, copies: int = 1, *, real: bool
    ) -> "Nodes":
        """A grid of so many values along each parameter, which reaches the range's edge."""
        grid = np.array(list(product(*(family.probes(count) for family in families))))
        return cls(np.repeat(grid, copies, axis=0), real)

    @property
    def is_paired(self) -> bool:
        return self.real and np.iscomplexobj(self.points)

    def __len__(self) -> int:
        return len(self.points) * (1 + self.is_paired)

    def to_blocks(self, values: NDArray[Any]) -> NDArray[Any]:
        """Blocks from an array with one value for each node along its last axis."""
        return np.ascontiguousarray(values, complex).view(float) if self.is_paired else values

    def to_values(self, blocks: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(blocks).view(complex) if self.is_paired else blocks

    def norms(self, block_norms: NDArray[Any]) -> NDArray[Any]:
        """The norm at each node."""
        return np.linalg.norm(block_norms[: len(self)].reshape(-1, 1 + self.is_paired), axis=1)


# How the blocks of a vector represent a function of x.
Space: TypeAlias = Expansion | Nodes


def on_real_pairs(matrix: NDArray[Any]) -> NDArray[Any]:
    """The real matrix that does the same to interleaved real and imaginary parts."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def _graded(index: Powers) -> tuple[int, Powers]:
    return sum(index), index


def just_below(index: Powers) -> list[Powers]:
    return [(*index[:axis], k - 1, *index[axis + 1 :]) for axis, k in enumerate(index) if k]
