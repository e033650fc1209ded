"""The distributed block vector, and the pool whose memory a Krylov basis of them lives in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR

# In scalars.
CACHE_LINE = 64 // SCALAR.itemsize


@dataclass(eq=False)
class _Slot:
    """Memory for one vector at a time, with the Vecs that have been laid on parts of it."""

    memory: NDArray[Any]
    touched: int = 0
    is_free: bool = False
    vecs: dict[tuple[int, int, bool], PETSc.Vec] = field(default_factory=dict)

    @cached_property
    def address(self) -> int:
        return self.memory.ctypes.data


@dataclass(frozen=True)
class BlockVector:
    """The coefficients c_0, c_1, … of a function of ε, as one Vec in its back end's own order.

    It has `width` blocks, of which those from `blocks` on are zero. Its memory has
    `row_length` scalars for each row, which is more than that once blocks have been dropped.
    """

    slot: _Slot
    blocks: int
    width: int
    row_length: int


class VectorPool:
    """Hands out Vecs whose memory is used again and again.

    Fresh pages cost more than a Krylov step on them, and pages never touched cost nothing. Each
    Vec is followed by room for `halo_rows` more rows. Every call is collective. The Vecs last to
    the end of a `with` block, and their memory as long as a vector refers to it.
    """

    def __init__(self, layout: Layout, halo_rows: int = 0, widths: Sequence[int] = (1,)) -> None:
        """A vector is padded to one of the rising `widths`, or to a multiple of the last."""
        self._layout, self._widths = layout, widths
        self.register = widths[-1]
        # Sizes are those of the fullest rank, so that all ranks decide alike.
        self._most_rows = max(layout.comm.allgather(layout.local_size + halo_rows))
        self._slots: list[_Slot] = []

    def __enter__(self) -> "VectorPool":
        return self

    def __exit__(self, *exception: object) -> None:
        for slot in self._slots:
            self._destroy_vecs(slot)
        self.release()

    @property
    def touched_bytes(self) -> int:
        return sum(slot.touched for slot in self._slots) * SCALAR.itemsize

    @property
    def free_bytes(self) -> int:
        """Of those that were touched."""
        return sum(slot.touched for slot in self._slots if slot.is_free) * SCALAR.itemsize

    def padded(self, blocks: int) -> int:
        """The width that holds so many blocks."""
        narrow = (width for width in self._widths if blocks <= width)
        return next(narrow, -(-blocks // self.register) * self.register)

    def bytes_for(self, blocks: int) -> int:
        """The size of one vector on the fullest rank."""
        return self._most_rows * self.padded(blocks) * SCALAR.itemsize

    def take(self, row_length: int, room: int = 0) -> _Slot:
        """Memory with undefined content. If it is new, it can later hold rows of length `room`."""
        length = self._most_rows * row_length
        fitting = [slot for slot in self._slots if slot.is_free and len(slot.memory) >= length]
        if fitting:
            slot = min(fitting, key=lambda s: (s.touched < length, abs(s.touched - length)))
        else:
            self._drop([slot for slot in self._slots if slot.is_free][:1])
            # The offset keeps vectors of a size like 2²⁰ out of the same cache sets.
            offset = 5 * CACHE_LINE * (len(self._slots) % 12)
            size = max(length, self._most_rows * room)
            memory = np.empty(size + offset + CACHE_LINE, SCALAR)
            # Its length must not depend on the address, or the ranks would choose different slots.
            slot = _Slot(memory[-memory.ctypes.data % 64 // SCALAR.itemsize + offset :][:size])
            self._slots.append(slot)
        slot.is_free, slot.touched = False, max(slot.touched, length)
        return slot

    def stretch(self, slot: _Slot, row_length: int) -> bool:
        """Let memory that is in use hold longer rows, if it has the room."""
        if is_roomy := len(slot.memory) >= self._most_rows * row_length:
            slot.touched = max(slot.touched, self._most_rows * row_length)
        return is_roomy

    def vec(
        self, vector: BlockVector, length: int | None = None, first: int = 0, *, local: bool = False
    ) -> PETSc.Vec:
        """The vector's Vec; or that of `length` scalars for each row, after `first` for each.

        A `local` one holds this rank's part alone, and is made without a message.
        """
        slot, length, rows = vector.slot, length or vector.row_length, self._layout.local_size
        if (first, length, local) not in slot.vecs:
            memory, size = slot.memory[rows * first : rows * (first + length)], self._layout.size
            comm = PETSc.COMM_SELF if local else self._layout.comm
            slot.vecs[first, length, local] = _laid_on(
                memory, (rows if local else size) * length, comm
            )
        return slot.vecs[first, length, local]

    def free(self, *vectors: BlockVector) -> None:
        for vector in vectors:
            vector.slot.is_free = True

    def free_all(self) -> None:
        for slot in self._slots:
            slot.is_free = True

    def release(self) -> None:
        """Drop the memory that is free."""
        self._drop([slot for slot in self._slots if slot.is_free])

    def _drop(self, slots: list[_Slot]) -> None:
        for slot in slots:
            self._destroy_vecs(slot)
            slot.memory = np.empty(0, SCALAR)
            self._slots.remove(slot)

    @staticmethod
    def _destroy_vecs(slot: _Slot) -> None:
        for vec in slot.vecs.values():
            vec.destroy()
        slot.vecs.clear()


def _laid_on(memory: NDArray[Any], size: int, comm: Any) -> PETSc.Vec:
    if size > np.iinfo(PETSc.IntType).max:
        # Rows times blocks can pass PETSc's integers where rows alone do not.
        size, comm = len(memory), PETSc.COMM_SELF
    return PETSc.Vec().createWithArray(memory, (len(memory), size), comm=comm)
