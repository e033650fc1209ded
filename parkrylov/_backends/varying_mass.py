"""Solve with Σ G_i ⊗ M_i, the Galerkin form of a mass matrix M(x).

BiCGStab does that for all blocks together. Its preconditioner is the factorisation of M(0), or
without one the diagonal. So the steps grow like the root of the factor by which M varies.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._linalg.mass import MassSolver
from .._parallel.collective import summed
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import SCALAR, Matrix
from .._parallel.shells import shell_of
from .._small.expansion import Nodes
from .protocol import Couplings
from .terms import Products, Term

# The relative residual of a solve, and the block vectors that it allocates.
_RESIDUAL, VECTORS = 1e-15, 11
_MOST_STEPS, _RESTART = 1000, 6
# The spread is sampled at so many values along each parameter, and then multiplied by the margin.
_PROBES, _POWER_STEPS, _MARGIN = {1: 9, 2: 3}, 4, 1.5


def central_mass(layout: Layout, terms: Sequence[Term], products: Products | None = None) -> Matrix:
    """M(0). For shell matrices it needs their `products`. Collective."""
    weights = _central_weights(terms)
    if any(isinstance(term.matrix, PETSc.Mat) for term in terms):
        assert products is not None
        return shell_of(_Sum(products, weights), layout)
    parts = [weight * term.matrix for weight, term in zip(weights, terms, strict=True)]
    return sum(parts[1:], parts[0])


def _central_weights(terms: Sequence[Term]) -> list[Any]:
    centre = np.zeros((1, len(next(iter(terms[0].weights)).polynomial.families)))
    return [sum(w * k.polynomial.at(centre)[0] for k, w in t.weights.items()) for t in terms]


class VaryingMass:
    """Arrays are blocks by this rank's rows. The norm is that of `central`. All is collective."""

    def __init__(self, products: Products, central: MassSolver) -> None:
        self.products, self._central, self._layout = products, central, products.layout
        self.weights = np.ravel(central.weights)
        self.solves, self._diagonal = 0, np.ones(self._layout.local_size, SCALAR)
        if not any(isinstance(term.matrix, PETSc.Mat) for term in products.terms):
            diagonal = central.matrix.getDiagonal()
            np.copyto(self._diagonal, diagonal.array_r, where=diagonal.array_r != 0)
            diagonal.destroy()
        # Estimates of the largest ‖M(x)⁻¹ M(0)‖, and of the relative error of a solve.
        self.spread, self.error = self._sampled()

    def solve(self, couplings: Couplings, blocks: NDArray[Any]) -> None:
        """In place. The couplings are cut to these blocks."""
        count = len(blocks)
        matrices = [term.coupling(couplings) for term in self.products.terms]
        operator = _Preconditioned(self, [G[:count, :count] for G in matrices if G is not None])
        with self._krylov_solver(operator, count) as (ksp, right, result):
            right.array[:] = (self.weights * self.preconditioned(blocks)).ravel()
            ksp.solve(right, result)
            if ksp.getConvergedReason() < 0 and not operator.failure:
                # BiCGStab can break down, as it does on the triangular couplings of a disc.
                ksp.setType("gmres")
                ksp.setGMRESRestart(_RESTART)
                ksp.solve(right, result)
            if operator.failure:
                raise operator.failure
            if ksp.getConvergedReason() < 0:
                raise InputError(
                    "the mass matrix is singular somewhere in the range of eps, or varies over it "
                    "by too many decades for the Krylov method; narrow the range, split it with "
                    "pieces=, or use method='stiff'"
                )
            blocks[:] = result.array_r.reshape(blocks.shape) / self.weights

    def preconditioned(self, blocks: NDArray[Any]) -> NDArray[Any]:
        if not self._central.is_direct:
            return blocks / self._diagonal
        self.solves += len(blocks)
        return self._central.solve_block(blocks.T).T

    @contextmanager
    def _krylov_solver(self, operator: Any, count: int) -> Iterator[tuple[Any, Any, Any]]:
        layout = Layout(self._layout.comm, tuple(count * start for start in self._layout.starts))
        shell, ksp = shell_of(operator, layout), PETSc.KSP().create(layout.comm)
        right, result = shell.createVecs()
        try:
            ksp.setOperators(shell)
            ksp.setType("bcgs")
            ksp.getPC().setType("none")
            ksp.setTolerances(rtol=_RESIDUAL, atol=0.0, divtol=1e12, max_it=_MOST_STEPS)
            yield ksp, right, result
        finally:
            for thing in (ksp, shell, right, result):
                thing.destroy()

    def _sampled(self) -> tuple[float, float]:
        keys = {key: None for term in self.products.terms for key in term.weights}
        families = next(iter(keys)).polynomial.families
        nodes = Nodes.spread(families, _PROBES.get(len(families), 2), real=SCALAR.kind != "c")
        couplings, spread = {key: key.coupling(nodes) for key in keys}, 1.0
        blocks = (noise(self._layout, len(nodes)).T / self.weights).astype(SCALAR, order="C")

        products, central = self.products, _central_weights(self.products.terms)

        def norms(array: NDArray[Any]) -> NDArray[Any]:
            squares = (abs(self.weights * array) ** 2).sum(axis=1)
            return nodes.norms(np.sqrt(summed(self._layout.comm, squares)))

        parts = enumerate(term.coupling(couplings) for term in products.terms)
        found = sum((G @ products.at_once(k, blocks) for k, G in parts), 0 * blocks)
        self.solve(couplings, found)
        error = float((norms(found - blocks) / norms(blocks)).max())
        for _ in range(_POWER_STEPS):
            blocks /= np.repeat(norms(blocks), 1 + nodes.is_paired)[:, None]
            blocks[:] = sum(w * products.at_once(k, blocks) for k, w in enumerate(central))
            self.solve(couplings, blocks)
            spread = max(spread, float(norms(blocks).max()))
        return _MARGIN * spread, _MARGIN * error


@dataclass
class _Preconditioned:
    """Σ G_i ⊗ M_i, and then the preconditioner, on unknowns times their weights."""

    mass: VaryingMass
    matrices: list[NDArray[Any]]
    failure: Exception | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        mass = self.mass
        shape = len(self.matrices[0]), mass.products.layout.local_size
        blocks = x.array_r.reshape(shape) / mass.weights
        try:
            parts = (G @ mass.products.at_once(k, blocks) for k, G in enumerate(self.matrices))
            y.array[:] = (mass.weights * mass.preconditioned(sum(parts, 0 * blocks))).ravel()
        except Exception as error:
            # PETSc would garble it. All ranks have it, and the NaN ends the iteration.
            self.failure = error
            y.set(np.nan)


@dataclass(frozen=True)
class _Sum:
    products: Products
    weights: list[Any]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        block = x.array_r[None].copy()
        y.array[:] = sum(w * self.products.at_once(k, block)[0] for k, w in enumerate(self.weights))
