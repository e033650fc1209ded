"""Solve with Σ G_i ⊗ M_i, the Galerkin form of a mass matrix M(x).

BiCGStab does that for all blocks together, with M(0) as its preconditioner. So the steps grow like
the root of the factor by which M varies over the range.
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
from .._problem.operands import shell_of
from .._small.expansion import Nodes
from .protocol import Couplings
from .terms import Products, Term

# The relative residual of a solve, and the block vectors that it allocates.
RESIDUAL, VECTORS = 1e-15, 11
_MOST_STEPS = 1000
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
    """Arrays are blocks by this rank's rows. Every call is collective."""

    def __init__(self, products: Products, central: MassSolver) -> None:
        self.products, self._central, self._layout = products, central, products.layout
        self.solves = 0
        # An estimate of the largest ‖M(x)⁻¹ M(0)‖.
        self.spread = _MARGIN * self._sampled_spread()

    def solve(self, couplings: Couplings, blocks: NDArray[Any]) -> None:
        """In place. The couplings are cut to these blocks."""
        count = len(blocks)
        matrices = [term.coupling(couplings) for term in self.products.terms]
        operator = _Preconditioned(self, [G[:count, :count] for G in matrices if G is not None])
        with self._krylov_solver(operator, count) as (ksp, right, result):
            right.array[:] = self.centrally(blocks).ravel()
            ksp.solve(right, result)
            if operator.failure:
                raise operator.failure
            if ksp.getConvergedReason() < 0:
                raise InputError(
                    "the mass matrix is singular somewhere in the range of eps, or varies over it "
                    "by too many decades for the Krylov method; narrow the range, split it with "
                    "pieces=, or use method='stiff'"
                )
            blocks[:] = result.array_r.reshape(blocks.shape)

    def centrally(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """M(0)⁻¹ times each block."""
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
            ksp.setTolerances(rtol=RESIDUAL, atol=0.0, divtol=1e12, max_it=_MOST_STEPS)
            yield ksp, right, result
        finally:
            for thing in (ksp, shell, right, result):
                thing.destroy()

    def _sampled_spread(self) -> float:
        keys = {key: None for term in self.products.terms for key in term.weights}
        families = next(iter(keys)).polynomial.families
        nodes = Nodes.spread(families, _PROBES.get(len(families), 2), real=SCALAR.kind != "c")
        couplings, spread = {key: key.coupling(nodes) for key in keys}, 1.0
        blocks = noise(self._layout, len(nodes)).T.astype(SCALAR, order="C")

        central = _central_weights(self.products.terms)

        def norms() -> NDArray[Any]:
            return nodes.norms(np.sqrt(summed(self._layout.comm, (abs(blocks) ** 2).sum(axis=1))))

        for _ in range(_POWER_STEPS):
            blocks /= np.repeat(norms(), 1 + nodes.is_paired)[:, None]
            parts = (w * self.products.at_once(k, blocks) for k, w in enumerate(central))
            blocks[:] = sum(parts, 0 * blocks)
            self.solve(couplings, blocks)
            spread = max(spread, float(norms().max()))
        return spread


@dataclass
class _Preconditioned:
    """M(0)⁻¹ Σ G_i ⊗ M_i."""

    mass: VaryingMass
    matrices: list[NDArray[Any]]
    failure: Exception | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        blocks = x.array_r.reshape(
            len(self.matrices[0]), self.mass.products.layout.local_size
        ).copy()
        try:
            parts = (G @ self.mass.products.at_once(k, blocks) for k, G in enumerate(self.matrices))
            y.array[:] = self.mass.centrally(sum(parts, 0 * blocks)).ravel()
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
