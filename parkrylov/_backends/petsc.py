"""The PETSc back end: Mat, Vec and BV operations alone, so that any type of Mat will do.

It is also the reference for the compiled one. A rank holds one block after the other.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from .._linalg.bounds import OperatorBounds
from .._linalg.mass import mass_solver
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import SCALAR, Matrix, as_mat, logged, new_mat, new_vec, user_code
from .._small.ranges import Powers
from .protocol import NO_UPDATE, Backend, Couplings, Recurrence, Sums, Swept, Update
from .vectors import BlockVector, VectorPool

# For each block of x: the monomials that act on it, with the blocks of y reached and their weights.
_Targets = list[dict[Powers, list[tuple[int, Any]]]]


@dataclass(frozen=True)
class Term:
    """A matrix, and the polynomial in x that multiplies it. Shell matrices cannot be added."""

    matrix: Matrix
    polynomial: dict[Powers, complex]


class PetscBackend(Backend):
    path = "plain"
    temporaries = 2
    # The products outweigh the inner products.
    arnoldi_cost = 1.0

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[Term],
        mass: Matrix | None,
        outputs_transposed: sparse.csr_matrix | None,
        options_prefix: str,
        bounds: OperatorBounds,
    ) -> None:
        monomials = sorted({powers for term in terms for powers in term.polynomial})
        super().__init__(layout, monomials, bounds, VectorPool(layout))
        self._terms, self._mass, self._options_prefix = terms, mass, options_prefix
        self._outputs_transposed = outputs_transposed
        own = sum(12 * term.matrix.nnz for term in terms if sparse.issparse(term.matrix))
        self.bytes = max(layout.comm.allgather(own))

    def _open(self, stack: ExitStack) -> None:
        def owned(thing: Any) -> Any:
            stack.callback(thing.destroy)
            return thing

        layout, rows = self.layout, self.layout.local_size
        self._mats = [stack.enter_context(as_mat(layout, term.matrix)) for term in self._terms]
        # A shell may rely on the block size or the type of its own Vecs.
        self._operands = [list(map(owned, mat.createVecs())) for mat in self._mats]
        self._block, self._product, self._work = (
            owned(new_vec(layout, np.zeros(1))) for _ in range(3)
        )
        self._local = owned(PETSc.Vec().createSeq(rows, comm=PETSc.COMM_SELF))
        weights = self.bounds.weights
        self._metric = None if weights is None else owned(new_vec(layout, weights**2))
        if self._outputs_transposed is not None:
            count = self._outputs_transposed.shape[1]
            alone = [Layout(PETSc.COMM_SELF.tompi4py(), (0, size)) for size in (count, rows)]
            self._C = owned(new_mat(alone[0], self._outputs_transposed.T.tocsr(), alone[1]))
            self._y = owned(self._C.createVecLeft())
        self._solver = None
        if self._mass is not None:
            self._solver = stack.enter_context(
                mass_solver(layout, self._mass, self._options_prefix)
            )
        # Entries tell nothing of a shell matrix, and too little of M⁻¹A.
        accuracy = np.finfo(float).eps / 2 + (self._solver.error if self._solver else 0)
        self.norm = max(self.norm, self._sampled_norm())
        self.product_error = max(self.product_error, float(accuracy * self.norm))

    def load(self, blocks: NDArray[Any], factor: float = 1.0, room: int = 0) -> BlockVector:
        vector = self.new(blocks.shape[1], room)
        table = self._table(vector)
        table[: vector.blocks], table[vector.blocks :] = blocks.T, 0
        self.pool.vec(vector).scale(factor)
        return vector

    def store(self, vector: BlockVector, blocks: NDArray[Any], out: Sequence[NDArray[Any]]) -> None:
        for column, block in zip((c for array in out for c in array.T), blocks, strict=True):
            column[:] = self._table(vector)[block]

    def prepare(self, couplings: Couplings) -> _Targets:
        targets: _Targets = [
            {} for _ in range(max((G.shape[1] for G in couplings.values()), default=0))
        ]
        for powers, G in couplings.items():
            for row, column in zip(*np.nonzero(G), strict=True):
                targets[column].setdefault(powers, []).append((int(row), G[row, column]))
        return targets

    def multiply(
        self,
        x: BlockVector,
        update: Update,
        couplings: _Targets,
        y: BlockVector,
        window: Sequence[BlockVector],
        finish: Update = NO_UPDATE,
    ) -> Sums:
        self._update(x, update)
        self._apply(x, couplings, y)
        self._update(y, finish)
        return self._sums(x if update.changes else None, y, window)

    def project(self, y: BlockVector, update: Update, window: Sequence[BlockVector]) -> Sums:
        with logged("Project"):
            self._update(y, update)
            return self._sums(None, y, window)

    def recur(self, recurrence: Recurrence) -> Swept:
        H, steps, blocks = recurrence.H, recurrence.steps, recurrence.blocks
        total = recurrence.total
        if total is None or total.blocks < blocks:
            earlier, total = [total] if total else [], self.new(blocks)
            self._update(total, Update(0.0, earlier, np.ones(len(earlier))))
            self.pool.free(*earlier)
        varying = [powers for powers in self.monomials if any(powers)]
        squares = np.zeros((len(steps), 1 + len(varying), blocks))
        basis, outputs = [recurrence.first], []
        for j, (of_vector, *of_products) in zip(steps, squares, strict=True):
            x, y = basis[-1], self.new(blocks)
            self._apply(x, recurrence.couplings, y, dict(zip(varying, of_products, strict=True)))
            parts = [(x, -H[j, j])] + [(before, -H[j - 1, j]) for before in basis[-2:-1] if j % 2]
            parts += [(recurrence.source, 1.0)] if recurrence.source and not j else []
            vectors, coefficients = zip(*parts, strict=True)
            self._update(y, Update(1 / H[j + 1, j], vectors, np.array(coefficients) / H[j + 1, j]))
            self._update(total, Update(1.0, [x], recurrence.coordinates[j : j + 1]))
            of_vector[:] = self._local_squares(y)
            if recurrence.observes:
                outputs.append(np.pad(self.observe(x), ((0, blocks - x.blocks), (0, 0))))
            basis.append(y)
            if j % 2 and not recurrence.keeps_basis:
                self.pool.free(*basis[:-1])
                basis = [y]
        norms, *products = np.sqrt(self.reduce(squares)).swapaxes(0, 1)
        by_monomial = dict(zip(varying, products, strict=True))
        observed = np.array(outputs) if outputs else None
        return Swept(basis[-1], total, basis[:-1], norms, by_monomial, observed)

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

    def observe(self, vector: BlockVector) -> NDArray[Any]:
        outputs = np.empty((vector.blocks, self._y.size), SCALAR)
        for out, rows in zip(outputs, self._table(vector), strict=False):
            with _placed(self._local, rows) as block:
                self._C.mult(block, self._y)
            out[:] = self._y.array_r
        return outputs

    def solve_mass(self, rows: NDArray[Any]) -> NDArray[Any]:
        self._product.array[:] = rows
        self._divide_by_mass(self._product)
        return self._product.array_r.copy()

    def _table(self, vector: BlockVector) -> NDArray[Any]:
        """This rank's part, as blocks by rows."""
        shape = vector.width, self.layout.local_size
        return vector.slot.memory[: shape[0] * shape[1]].reshape(shape)

    def _apply(
        self,
        x: BlockVector,
        couplings: _Targets,
        y: BlockVector,
        squares: dict[Powers, NDArray[Any]] | None = None,
    ) -> None:
        """y = L x. `squares` gets this rank's part of ‖M⁻¹A_k x_b‖², which takes more solves."""
        blocks, reached = self._table(y), set()
        # Not zeroEntries: recent PETSc skips that on a Vec that it believes to be zero still.
        blocks[:] = 0
        with logged("Sweep"):
            for b, (rows, targets) in enumerate(
                zip(self._table(x)[: x.blocks], couplings, strict=False)
            ):
                wanted = [*targets, *(k for k in squares or () if k not in targets)]
                for powers, product in self._products(rows, wanted):
                    if squares is not None:
                        self._divide_by_mass(product)
                        if powers in squares:
                            squares[powers][b] = self._local_square(product.array_r)
                    for row, weight in targets.get(powers, ()):
                        if row < y.blocks:
                            reached.add(row)
                            with _placed(self._block, blocks[row]) as block:
                                block.axpy(weight, product)
        for row in sorted(reached) if squares is None and self._solver else ():
            with _placed(self._block, blocks[row]) as block:
                self._divide_by_mass(block)

    def _products(
        self, rows: NDArray[Any], monomials: Sequence[Powers]
    ) -> Iterator[tuple[Powers, PETSc.Vec]]:
        """A_k times one block, for each of these monomials. Each lasts until the next."""
        used = [k for k, term in enumerate(self._terms) if term.polynomial.keys() & monomials]
        results = [self._times(k, rows) for k in used]
        self.counts.products += len(used)
        for powers in monomials:
            self._product.array[:] = 0
            self._product.maxpy([self._terms[k].polynomial.get(powers, 0) for k in used], results)
            yield powers, self._product

    def _times(self, term: int, rows: NDArray[Any]) -> PETSc.Vec:
        right, left = self._operands[term]
        right.array[:] = rows
        with user_code(self.layout, isinstance(self._terms[term].matrix, PETSc.Mat)):
            self._mats[term].mult(right, left)
        return left

    def _divide_by_mass(self, vec: PETSc.Vec) -> None:
        if self._solver is not None:
            self._solver.solve(vec, self._work)
            self._work.copy(vec)
            self.counts.solves += 1

    def _update(self, x: BlockVector, update: Update, first: int = 0) -> None:
        if not update.scale:
            self._table(x)[:] = 0
        self.pool.vec(x).scale(update.scale or 1.0)
        for vector, coefficient in zip(update.vectors, update.coefficients, strict=True):
            if (width := min(vector.width - first, x.width)) > 0:
                self.pool.vec(x, width).axpy(coefficient, self.pool.vec(vector, width, first))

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
            with _placed(self._block, source) as block, _placed(self._work, target) as out:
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

    def _sampled_norm(self) -> float:
        weights = 1.0 if self.bounds.weights is None else self.bounds.weights
        sample = noise(self.layout, 1)[:, 0] / weights
        norm = 0.0
        for k, term in enumerate(self._terms):
            scaled = self._times(k, sample).array_r * sum(map(abs, term.polynomial.values()))
            norm += self._weighted(self._work, self.solve_mass(scaled)).norm()
        # A random vector meets the average singular value, not the largest.
        return 2 * norm / np.sqrt(self.layout.size)


@contextmanager
def _placed(vec: PETSc.Vec, rows: NDArray[Any]) -> Iterator[PETSc.Vec]:
    """The Vec, on this memory for the length of the block."""
    vec.placeArray(rows)
    try:
        yield vec
    finally:
        vec.resetArray()
