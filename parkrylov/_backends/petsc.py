"""The PETSc back end: Mat, Vec and BV operations alone, so that any type of Mat will do.

It is also the reference for the compiled one. A rank holds one block after the other.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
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
from .._parallel.petsc import SCALAR, logged, new_mat, new_vec
from . import varying_mass
from .protocol import NO_UPDATE, Backend, Couplings, Recurrence, Sums, Swept, Update
from .terms import Products, Term, add_coupled
from .varying_mass import VaryingMass, central_mass
from .vectors import BlockVector, VectorPool


class PetscBackend(Backend):
    path = "plain"
    # The products outweigh the inner products.
    arnoldi_cost = 1.0

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[Term],
        mass: Sequence[Term],
        outputs_transposed: sparse.csr_matrix | None,
        options_prefix: str,
        bounds: OperatorBounds,
    ) -> None:
        multipliers = dict.fromkeys(key for term in (*terms, *mass) for key in term.weights)
        super().__init__(layout, list(multipliers), bounds, VectorPool(layout))
        self.has_varying_mass = any(key.axes for term in mass for key in term.weights)
        self.temporaries = 2 + varying_mass.VECTORS * self.has_varying_mass
        self._terms, self._mass, self._options_prefix = terms, mass, options_prefix
        self._outputs_transposed = outputs_transposed
        own = sum(12 * term.matrix.nnz for term in terms if sparse.issparse(term.matrix))
        self.bytes = max(layout.comm.allgather(own))

    def _open(self, stack: ExitStack) -> None:
        def owned(thing: Any) -> Any:
            stack.callback(thing.destroy)
            return thing

        layout, rows = self.layout, self.layout.local_size
        self._products = Products(layout, self._terms, stack)
        self._block, self._work = (owned(new_vec(layout, np.zeros(1))) for _ in range(2))
        self._local = owned(PETSc.Vec().createSeq(rows, comm=PETSc.COMM_SELF))
        weights = self.bounds.weights
        self._metric = None if weights is None else owned(new_vec(layout, weights**2))
        if self._outputs_transposed is not None:
            count = self._outputs_transposed.shape[1]
            alone = [Layout(PETSc.COMM_SELF.tompi4py(), (0, size)) for size in (count, rows)]
            self._C = owned(new_mat(alone[0], self._outputs_transposed.T.tocsr(), alone[1]))
            self._y = owned(self._C.createVecLeft())
        self._solver, self._varying = None, None
        accuracy = np.finfo(float).eps / 2
        if self._mass:
            products = Products(layout, self._mass, stack) if self.has_varying_mass else None
            central = (
                central_mass(layout, self._mass, products) if products else self._mass[0].matrix
            )
            solver = mass_solver(layout, central, self._options_prefix, weights)
            self._solver = stack.enter_context(solver)
            accuracy += self._solver.error
            if products:
                self._varying = VaryingMass(products, self._solver)
                accuracy += self._varying.error
        # Entries tell nothing of a shell matrix, and too little of M⁻¹A.
        whole, varying = self._sampled_norms()
        self.norm = max(self.bounds.norm, whole) * self._spread
        self.variation = self.norm if self._varying else max(self.bounds.variation, varying)
        self.product_error = max(self.product_error, float((accuracy + self.misfit) * self.norm))

    @property
    def _spread(self) -> float:
        return self._varying.spread if self._varying else 1.0

    def load(self, blocks: NDArray[Any], factor: float = 1.0, room: int = 0) -> BlockVector:
        vector = self.new(blocks.shape[1], room)
        table = self._table(vector)
        table[: vector.blocks], table[vector.blocks :] = blocks.T, 0
        self.pool.vec(vector).scale(factor)
        return vector

    def store(self, vector: BlockVector, blocks: NDArray[Any], out: Sequence[NDArray[Any]]) -> None:
        for column, block in zip((c for array in out for c in array.T), blocks, strict=True):
            column[:] = self._table(vector)[block]

    def prepare(self, couplings: Couplings) -> Couplings:
        return couplings

    def residual(self, x: BlockVector, inside: Any, outside: Any, y: BlockVector) -> None:
        self._table(y)[:] = 0
        self._add_products(self._products, x, outside, y)
        if self._varying:
            self._apply(x, inside, slope := self.new(len(next(iter(inside.values())))))
            self.pool.vec(slope).scale(-1.0)
            self._add_products(self._varying.products, slope, outside, y)
            self.pool.free(slope)
        self._divide_by_mass(self._table(y))
        self.pool.vec(y).scale(self._spread)

    def multiply(
        self,
        x: BlockVector,
        update: Update,
        couplings: Couplings,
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
        terms = [*self._terms, *self._mass]
        squares = np.zeros((len(steps), 1 + len(terms), blocks))
        basis, outputs = [recurrence.first], []
        for j, (of_vector, *of_products) in zip(steps, squares, strict=True):
            x, y = basis[-1], self.new(blocks)
            self._apply(x, recurrence.couplings, y, of_products)
            parts = [(x, -H[j, j])] + [(before, -H[j - 1, j]) for before in basis[-2:-1] if j % 2]
            added = recurrence.sources.at(j)
            parts += zip(added.vectors, added.coefficients, strict=True)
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
        by_multiplier = {
            key: self._spread
            * np.tensordot([abs(t.weights.get(key, 0)) for t in terms], products, 1)
            for key in self.varying
        }
        observed = np.array(outputs) if outputs else None
        return Swept(basis[-1], total, basis[:-1], norms, by_multiplier, observed)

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

    def solve_mass(self, blocks: NDArray[Any], couplings: Couplings) -> NDArray[Any]:
        table = blocks.T.astype(SCALAR, order="C")
        self._divide_by_mass(table, couplings)
        return table.T

    def _table(self, vector: BlockVector) -> NDArray[Any]:
        """This rank's part, as blocks by rows."""
        shape = vector.width, self.layout.local_size
        return vector.slot.memory[: shape[0] * shape[1]].reshape(shape)

    def _apply(
        self, x: BlockVector, couplings: Couplings, y: BlockVector, squares: Sequence[Any] = ()
    ) -> None:
        """y = L x. For each term of A and then of M, `squares` gets those of its products."""
        # Not zeroEntries: recent PETSc skips that on a Vec that it believes to be zero still.
        self._table(y)[:] = 0
        # The products must be divided by M to be measured, and then their sum need not be.
        divides = bool(squares) and not self._varying
        with logged("Sweep"):
            self._add_products(self._products, x, couplings, y, squares, divides)
        if not divides:
            self._divide_by_mass(self._table(y), couplings)
        if squares and self._varying:
            self._add_products(self._varying.products, y, {}, y, squares[len(self._terms) :])

    def _add_products(
        self,
        products: Products,
        x: BlockVector,
        couplings: Couplings,
        y: BlockVector,
        squares: Sequence[Any] = (),
        divides: bool = False,
    ) -> None:
        product = self.new(x.blocks)
        table = self._table(product)
        for k, term in enumerate(products.terms):
            G = term.coupling(couplings)
            is_measured = bool(squares) and any(key.axes for key in term.weights)
            if G is None and not is_measured:
                continue
            products.multiply(k, self._table(x)[: x.blocks], table)
            self.counts.products += x.blocks
            if divides:
                self._divide_by_mass(table)
            if G is not None:
                add_coupled(G, table, self._table(y))
            if is_measured:
                if not divides:
                    self._divide_by_mass(table)
                squares[k][: x.blocks] = self._local_squares(product)
        self.pool.free(product)

    def _divide_by_mass(self, table: NDArray[Any], couplings: Couplings | None = None) -> None:
        """In place, for blocks by rows. Without couplings, M(0) stands in for M(x)."""
        if self._varying and couplings:
            self._varying.solve(couplings, table)
            self.counts.solves += self._varying.solves
            self._varying.solves = 0
        elif self._solver:
            self.counts.solves += len(table)
            for rows in table:
                with _placed(self._block, rows) as block:
                    self._solver.solve(block, self._work)
                    self._work.copy(block)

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

    def _sampled_norms(self) -> tuple[float, float]:
        """Of L, and of its terms that vary."""
        weights = 1.0 if self.bounds.weights is None else self.bounds.weights
        sample = (noise(self.layout, 1).T / weights).astype(SCALAR)
        whole, varying, image = 0.0, 0.0, np.empty_like(sample)
        for k, term in enumerate(self._terms):
            self._products.multiply(k, sample, image)
            self._divide_by_mass(image)
            norm = self._weighted(self._work, image[0]).norm()
            whole += norm * sum(map(abs, term.weights.values()))
            varying += norm * sum(abs(w) for key, w in term.weights.items() if key.axes)
        # A random vector meets the average singular value, not the largest.
        return 2 * whole / np.sqrt(self.layout.size), 2 * varying / np.sqrt(self.layout.size)


@contextmanager
def _placed(vec: PETSc.Vec, rows: NDArray[Any]) -> Iterator[PETSc.Vec]:
    """The Vec, on this memory for the length of the block."""
    vec.placeArray(rows)
    try:
        yield vec
    finally:
        vec.resetArray()
