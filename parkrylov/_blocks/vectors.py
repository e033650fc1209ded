"""The distributed block vector, and the memory that a Krylov basis of them lives in."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._parallel.layout import Layout
from .._parallel.memory import give_back
from .._parallel.petsc import SCALAR

_CACHE_LINE = 64 // SCALAR.itemsize
# Keeps vectors whose size is a power of two out of the same cache sets.
_GAP = 5 * _CACHE_LINE
_MOST_CACHED_VECS = 512
_RUN_BYTES, _FEWEST_RUN_ROWS = 1 << 18, 256


def padded(blocks: int) -> int:
    """The width that holds this many blocks: a whole number of vector registers."""
    per_register = 32 // SCALAR.itemsize
    if 2 * blocks <= per_register:
        return per_register // 2
    return -(-blocks // per_register) * per_register


def aligned(shape: tuple[int, ...], dtype: np.dtype[Any] = SCALAR) -> NDArray[Any]:
    """An array with undefined content that starts at a cache line."""
    memory = np.empty(prod(shape) + 64 // dtype.itemsize, dtype)
    return memory[-memory.ctypes.data % 64 // dtype.itemsize :][: prod(shape)].reshape(shape)


def runs_of(array: NDArray[Any]) -> Iterator[slice]:
    """Runs of rows that stay in cache from one operation to the next."""
    rows = max(_RUN_BYTES // (array.shape[1] * array.itemsize), _FEWEST_RUN_ROWS)
    return (slice(first, first + rows) for first in range(0, len(array), rows))


def clear(rows: NDArray[Any]) -> None:
    # As bytes, numpy leaves it to memset.
    rows.view(np.uint8).fill(0)


def copy_padded(blocks: NDArray[Any], target: NDArray[Any], factor: float = 1.0) -> NDArray[Any]:
    """Put these columns, times `factor`, first in `target`, and zeros after them."""
    for run in runs_of(target):
        part = target[run]
        clear(part)
        part[:, : blocks.shape[1]] = blocks[run]
        if factor != 1:
            part *= factor
    return target


@dataclass(frozen=True)
class BlockVector:
    """A PETSc Vec in which the blocks of each row lie side by side, padded with zeros."""

    vec: PETSc.Vec
    # The Vec's memory as rows by width, and after it the room for rows of other ranks.
    array: NDArray[Any]
    halo: NDArray[Any]
    blocks: int

    def fill(self, blocks: NDArray[Any], factor: float = 1.0) -> None:
        copy_padded(blocks, self.array, factor)


class Workspace:
    """Hands out block vectors from one allocation that is used again and again.

    Fresh pages cost more than a Krylov step on them, and pages never touched cost nothing.
    Every call is collective. Use it as a context manager.
    """

    def __init__(self, layout: Layout, halo_rows: int) -> None:
        self._layout = layout
        self._halo_rows = halo_rows
        self._most_rows = max(layout.comm.allgather(layout.local_size + halo_rows))
        self._memory = np.empty(0, SCALAR)
        self._vectors: dict[tuple[int, int, int], BlockVector] = {}
        self._used = self._touched = 0

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, *exception: object) -> None:
        self._release()

    @property
    def touched_bytes(self) -> int:
        return self._touched * SCALAR.itemsize

    def bytes_for(self, blocks: int) -> int:
        """The size of one vector on the fullest rank."""
        return self._length(padded(blocks)) * SCALAR.itemsize

    def reset(self, needed: int, limit: int) -> None:
        """Take all vectors back and make room for `needed` bytes, touching at most `limit`."""
        self._used = 0
        if needed > self._memory.nbytes or self.touched_bytes > limit:
            is_large = self.touched_bytes > limit // 16
            self._release()
            if is_large:
                give_back()
            size = max(needed, min(4 * needed, limit)) // SCALAR.itemsize
            self._memory = aligned((size,))
        elif len(self._vectors) > _MOST_CACHED_VECS:
            self._destroy_vecs()

    def new(self, blocks: int, room: int = 0) -> BlockVector:
        """A vector with undefined content and `room` for more blocks, valid until `reset`."""
        width = padded(max(blocks, room))
        key = (self._used, width, blocks)
        if key not in self._vectors:
            rows = self._layout.local_size
            memory = self._memory[self._used :][: (rows + self._halo_rows) * width]
            table = memory.reshape(rows + self._halo_rows, width)
            vec = self._wrap(memory[: rows * width], width)
            self._vectors[key] = BlockVector(vec, table[:rows], table[rows:], blocks)
        self._used += self._length(width)
        self._touched = max(self._touched, self._used)
        return self._vectors[key]

    def _length(self, width: int) -> int:
        return -(-self._most_rows * width // _CACHE_LINE) * _CACHE_LINE + _GAP

    def _wrap(self, memory: NDArray[Any], width: int) -> PETSc.Vec:
        size, comm = self._layout.size * width, self._layout.comm
        if size > np.iinfo(PETSc.IntType).max:
            # Rows times blocks can pass PETSc's integers where rows alone do not.
            size, comm = len(memory), PETSc.COMM_SELF
        return PETSc.Vec().createWithArray(memory, (len(memory), size), bsize=width, comm=comm)

    def _destroy_vecs(self) -> None:
        for vector in self._vectors.values():
            vector.vec.destroy()
        self._vectors.clear()

    def _release(self) -> None:
        self._destroy_vecs()
        self._memory = np.empty(0, SCALAR)
        self._touched = 0
