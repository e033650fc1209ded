"""The compiled back end for a mass matrix that is not diagonal, or that varies with x.

Each product with the terms is followed by a solve with M.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.bounds import OperatorBounds
from ..._linalg.nodes import NodalSystem
from ..._parallel.collective import largest
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR, logged
from ..protocol import NO_UPDATE, Couplings, Recurrence, Sources, Sums, Swept, Update
from ..vectors import BlockVector
from .backend import CompiledBackend
from .mass import PolynomialSolver, Refinement, Richardson
from .sweep import Prepared, Step

# Beyond this ratio of the interval's ends, a factorisation is the better solver.
MOST_CONDITION = 150.0
# Up to this ratio of the interval's ends, a solve rounds no more than the product before it.
_MILD = 8.0
# Rows whose weights differ by more do not fit the range of float32.
_HEAVIEST = 1e8


@dataclass(frozen=True)
class _Both(Prepared):
    """The couplings once more, in the form that the terms of M need."""

    of_mass: Any = None


class ConsistentBackend(CompiledBackend):
    """The system's terms and its mass have been divided by the diagonal of M."""

    # An Arnoldi step solves to rounding, and a recurrence only as far as each step's weight asks.
    arnoldi_cost = 2.0

    def __init__(
        self,
        layout: Layout,
        system: NodalSystem,
        mass_diagonal: NDArray[Any] | None,
        outputs_transposed: sparse.csr_matrix | None,
        bounds: OperatorBounds,
        interval: tuple[float, float],
    ) -> None:
        super().__init__(layout, system, mass_diagonal, outputs_transposed, bounds)
        of_mass = NodalSystem(system.nodes, (system.mass,), system.places)
        self._mass = CompiledBackend(
            system.nodes, of_mass, None, None, OperatorBounds(), self._numbering
        )
        self._last_field = slice(system.fields - 1, None, system.fields)
        self.has_varying_mass, self.temporaries = bool(self._mass.varying), 1 + 4 // system.fields
        self.bytes += self._mass.bytes
        self.can_sketch = not self.has_varying_mass
        self._least, most = interval
        self.norm, self.variation = self.norm / self._least, self.variation / self._least
        self.variation = self.norm if self.has_varying_mass else self.variation
        self.product_error = (
            self.product_error / self._least * max(np.sqrt(most / self._least / _MILD), 1)
        )
        is_plain = all(term.unit == 1 for term in self._mass.sweeper.patterns.terms)
        is_plain &= bounds.weights is None or bounds.weights.max(initial=0) <= _HEAVIEST
        is_plain = all(layout.comm.allgather(is_plain)) and not self.has_varying_mass
        kind = Refinement if is_plain else Richardson
        self._solver: PolynomialSolver = kind(self._mass, interval)

    def _open(self, stack: ExitStack) -> None:
        super()._open(stack)
        stack.enter_context(self._mass.pool)
        self._mass.counts = self.counts
        if (weights := self.sweeper.weights) is not None:
            self._mass.sweeper.weigh(weights[self._last_field])

    def prepare(self, couplings: Couplings) -> _Both:
        return _Both(couplings, of_mass=Prepared(couplings))

    def sources(self, vectors: Sequence[BlockVector], weights: NDArray[Any]) -> Sources:
        return Sources(vectors, weights)

    def multiply(
        self,
        x: BlockVector,
        update: Update,
        couplings: Any,
        y: BlockVector,
        window: Sequence[BlockVector],
        finish: Update = NO_UPDATE,
    ) -> Sums:
        first = super().multiply(x, update, couplings, y, [])
        self._solve(y, couplings, np.inf if self.is_rough else 0.0)
        return replace(self.project(y, finish, window), x_squared=first.x_squared)

    def residual(self, x: BlockVector, inside: Any, outside: Any, y: BlockVector) -> None:
        super().residual(x, inside, outside, y)
        if self.has_varying_mass:
            slope, mass = self.new(len(next(iter(inside.couplings.values())))), self._mass
            self.multiply(x, NO_UPDATE, inside, slope, [])
            given, product = mass.copy_of(self._last_rows(slope)), mass.new(y.blocks)
            mass.multiply(given, NO_UPDATE, outside.of_mass, product, [])
            self.sweeper.rows(y)[self._last_field, : product.width] -= mass.sweeper.rows(product)
            self.pool.free(slope)
            mass.pool.free_all()
        self.combine([Update(1 / self._least)], [y])

    def recur(self, recurrence: Recurrence) -> Swept:
        blocks, couplings = recurrence.blocks, recurrence.couplings
        total = recurrence.total
        total = total if total and total.blocks >= blocks else self._widened(total, blocks)
        basis = [self._widened(recurrence.first, blocks)]
        products, outputs, sketches, faults, squares = [], [], [], [], []
        for j in recurrence.steps:
            x, y = basis[-1], self.roomy(blocks)
            measured = self.product(x, y, couplings, recurrence.observes, recurrence.sketched)
            faults.append(self._solve(y, couplings, recurrence.allowed(j)))
            of_terms, of_mass = self.norms(measured, blocks)[1], self._mass_products(y, couplings)
            products.append({key: of_terms[key] + of_mass.get(key, 0) for key in of_terms})
            outputs.append(measured.outputs[0, :blocks])
            sketches.append(measured.sketches[0])
            steps = [Step.updating(y, recurrence.completion(j, basis))]
            if not j % 2:
                gained = Update(1.0, [x, y], recurrence.coordinates[j : j + 2])
                steps.append(Step.updating(total, gained))
            squares.append(self.sweeper.run(steps, self.counts).squares[0, :blocks])
            basis.append(y)
            if j % 2 and not recurrence.keeps_basis:
                self.pool.free(*basis[:-1])
                basis = [y]
        return Swept(
            basis[-1],
            total,
            basis[:-1],
            np.sqrt(self.reduce(np.array(squares))),
            {k: np.vstack([each[k] for each in products]) / self._least for k in self.varying},
            np.array(outputs) if recurrence.observes else None,
            np.array(faults),
            self._sketches(np.array(sketches) / self._least),
        )

    def solve_mass(self, blocks: NDArray[Any], couplings: Couplings) -> NDArray[Any]:
        blocks = super().solve_mass(blocks, couplings)
        # The iteration takes squares, which must neither overflow nor vanish.
        size = largest(self.layout.comm, abs(blocks).max(initial=0)) or 1.0
        self._solve(vector := self.load(blocks / size), self.prepare(couplings))
        self.store(vector, np.arange(vector.blocks), [solved := np.empty(blocks.shape, SCALAR)])
        self.pool.free(vector)
        return size * solved

    def _solve(self, y: BlockVector, couplings: _Both, allowed: float = 0.0) -> NDArray[Any]:
        """In place, with about this error in all, or to rounding. A bound on that of each block."""
        with logged("Mass"):
            given = self._last_rows(y), couplings.of_mass, allowed * self._least
            residuals = self._solver.solve(*given)
        self.counts.solves += y.blocks
        return residuals[: y.blocks] / self._least

    def _mass_products(self, y: BlockVector, couplings: _Both) -> dict[Any, NDArray[Any]]:
        """The norms of each varying term of M times y."""
        if not self.has_varying_mass:
            return {}
        mass, given = self._mass, self._mass.copy_of(self._last_rows(y))
        measured = mass.product(given, mass.new(y.blocks), couplings.of_mass)
        mass.pool.free_all()
        return mass.norms(measured, y.blocks)[1]

    def _last_rows(self, y: BlockVector) -> NDArray[Any]:
        """Those on which M acts."""
        return self.sweeper.rows(y)[self._last_field, : y.width]
