"""The PETSc back end: Mat, Vec and BV operations alone, so that any type of Mat will do.

It is also the reference for the compiled one. This is its operator L; `algebra` has the rest.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._linalg.bounds import OperatorBounds
from .._linalg.mass import mass_solver
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import SCALAR, logged, new_mat
from . import varying_mass
from .algebra import VecAlgebra, placed
from .protocol import NO_UPDATE, Couplings, Recurrence, Sums, Swept, Update
from .terms import Products, Term, add_coupled
from .varying_mass import VaryingMass, central_mass
from .vectors import BlockVector, VectorPool


class PetscBackend(VecAlgebra):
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
        super()._open(stack)
        layout, rows = self.layout, self.layout.local_size
        self._products = Products(layout, self._terms, stack)
        if self._outputs_transposed is not None:
            count = self._outputs_transposed.shape[1]
            alone = [Layout(PETSc.COMM_SELF.tompi4py(), (0, size)) for size in (count, rows)]
            self._C = new_mat(alone[0], self._outputs_transposed.T.tocsr(), alone[1])
            stack.callback(self._C.destroy)
            self._y = self._C.createVecLeft()
            stack.callback(self._y.destroy)
        self._solver, self._varying = None, None
        accuracy = np.finfo(float).eps / 2
        if self._mass:
            products = Products(layout, self._mass, stack) if self.has_varying_mass else None
            central = (
                central_mass(layout, self._mass, products) if products else self._mass[0].matrix
            )
            solver = mass_solver(layout, central, self._options_prefix, self.bounds.weights)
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

    def recur(self, recurrence: Recurrence) -> Swept:
        steps, blocks, total = recurrence.steps, recurrence.blocks, recurrence.total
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
            self._update(y, recurrence.completion(j, basis))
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

    def observe(self, vector: BlockVector) -> NDArray[Any]:
        outputs = np.empty((vector.blocks, self._y.size), SCALAR)
        for out, rows in zip(outputs, self._table(vector), strict=False):
            with placed(self._local, rows) as block:
                self._C.mult(block, self._y)
            out[:] = self._y.array_r
        return outputs

    def solve_mass(self, blocks: NDArray[Any], couplings: Couplings) -> NDArray[Any]:
        table = blocks.T.astype(SCALAR, order="C")
        self._divide_by_mass(table, couplings)
        return table.T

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
                with placed(self._block, rows) as block:
                    self._solver.solve(block, self._work)
                    self._work.copy(block)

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
