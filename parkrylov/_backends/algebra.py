"""Sums and inner products of the PETSc back end's vectors, by Vec and BV operations.

A rank holds one block after the other.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from .._parallel.petsc import SCALAR, logged, new_vec
from .protocol import Backend, Sums, Update
from .vectors import BlockVector


class VecAlgebra(Backend):
    """All of a back end that needs no matrix."""

    def _open(self, stack: ExitStack) -> None:
        layout, weights = self.layout, self.bounds.weights
        self._block, self._work = (new_vec(layout, np.zeros(1)) for _ in range(2))
        self._local = PETSc.Vec().createSeq(layout.local_size, comm=PETSc.COMM_SELF)
        self._metric = None if weights is None else new_vec(layout, weights**2)
        for vec in filter(None, (self._block, self._work, self._local, self._metric)):
            stack.callback(vec.destroy)

    def load(self, blocks: NDArray[Any], factor: float = 1.0, room: int = 0) -> BlockVector:
        vector = self.new(blocks.shape[1], room)
        table = self._table(vector)
        table[: vector.blocks], table[vector.blocks :] = blocks.T, 0
        self.pool.vec(vector).scale(factor)
        return vector

    def store(self, vector: BlockVector, blocks: NDArray[Any], out: Sequence[NDArray[Any]]) -> None:
        for column, block in zip((c for array in out for c in array.T), blocks, strict=True):
            column[:] = self._table(vector)[block]

    def project(self, y: BlockVector, update: Update, window: Sequence[BlockVector]) -> Sums:
        with logged("Project"):
            self._update(y, update)
            return self._sums(None, y, window)

    def combine(
        self, updates: Sequence[Update], targets: Sequence[BlockVector], first: int = 0
    ) -> None:
        with logged("Combine"):
            for update, target in zip(updates, targets, strict=True):
                self._update(target, update, first)

    def block_norms(self, vector: BlockVector) -> NDArray[Any]:
        with logged("Norms"):
            return np.sqrt(self.reduce(self._local_squares(vector)))

    def gram(self, vector: BlockVector) -> NDArray[Any]:
        self.counts.reductions += 1
        with logged("Norms"), ExitStack() as stack:
            blocks = SLEPc.BV().create(self.layout.comm)
            stack.callback(blocks.destroy)
            blocks.setSizesFromVec(self._work, vector.blocks)
            blocks.setType(SLEPc.BV.Type.SVEC)
            for number, rows in enumerate(self._table(vector)[: vector.blocks]):
                blocks.insertVec(number, self._weighted(self._work, rows))
            gram = blocks.dot(blocks)
            stack.callback(gram.destroy)
            return gram.getDenseArray().copy()

    def _table(self, vector: BlockVector) -> NDArray[Any]:
        """This rank's part, as blocks by rows."""
        shape = vector.width, self.layout.local_size
        return vector.slot.memory[: shape[0] * shape[1]].reshape(shape)

    def _update(self, x: BlockVector, update: Update, first: int = 0) -> None:
        if not update.scale:
            self._table(x)[:] = 0
        vec = partial(self.pool.vec, local=True)
        vec(x).scale(update.scale or 1.0)
        for vector, coefficient in zip(update.vectors, update.coefficients, strict=True):
            if (width := min(vector.width - first, x.width)) > 0:
                vec(x, width).axpy(coefficient, vec(vector, width, first))

    def _sums(self, x: BlockVector | None, y: BlockVector, window: Sequence[BlockVector]) -> Sums:
        pairs, copies = [], []
        for right, lefts in [(y, [y, *window]), *([(x, [x])] if x else [])]:
            if self._metric is not None:
                copies.append(right := self._times_metric(right))
            for left in lefts:
                width = min(left.width, right.width)
                pairs.append((self.pool.vec(right, width), self.pool.vec(left, width)))
        # Begun together, the inner products share one reduction.
        for right_vec, left_vec in pairs:
            right_vec.dotBegin(left_vec)
        with logged("Reduce"):
            dots = np.array([right.dotEnd(left) for right, left in pairs], SCALAR)
        self.pool.free(*copies)
        self.counts.reductions += 1
        # A Vec that is too long for PETSc's integers spans one rank only.
        is_local = [right.comm.size < self.layout.comm.size for right, _ in pairs]
        if any(is_local):
            dots[is_local] = self.reduce(dots[is_local])
        return Sums(dots[-1].real if x else 0.0, dots[0].real, dots[1 : 1 + len(window)])

    def _times_metric(self, vector: BlockVector) -> BlockVector:
        copy = self.new(vector.width)
        for source, target in zip(self._table(vector), self._table(copy), strict=True):
            with placed(self._block, source) as block, placed(self._work, target) as out:
                out.pointwiseMult(self._metric, block)
        return copy

    def _local_squares(self, vector: BlockVector) -> NDArray[Any]:
        return np.array([self._local_square(rows) for rows in self._table(vector)[: vector.blocks]])

    def _local_square(self, rows: NDArray[Any]) -> float:
        block = self._weighted(self._local, rows)
        return float(block.dot(block).real)

    def _weighted(self, vec: PETSc.Vec, rows: NDArray[Any]) -> PETSc.Vec:
        """The Vec, filled with these rows times their weights."""
        vec.array[:] = rows if self.bounds.weights is None else rows * self.bounds.weights
        return vec


@contextmanager
def placed(vec: PETSc.Vec, rows: NDArray[Any]) -> Iterator[PETSc.Vec]:
    """The Vec, on this memory for the length of the block."""
    vec.placeArray(rows)
    try:
        yield vec
    finally:
        vec.resetArray()
