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
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR, logged
from ..protocol import NO_UPDATE, Couplings, Recurrence, Sources, Sums, Swept, Update
from ..vectors import BlockVector
from .backend import CompiledBackend
from .mass import MassSolver, Refinement, Richardson
from .sweep import Measured, Prepared, Step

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
        self._solver: MassSolver = (Refinement if is_plain else Richardson)(self._mass, interval)

    def _open(self, stack: ExitStack) -> None:
        super()._open(stack)
        stack.enter_context(self._mass.pool)
        self._mass.counts = self.counts
        if (weights := self.sweeper.weights) is not None:
            self._mass.sweeper.weigh(weights[self._last_field])

    def prepare(self, couplings: Couplings) -> _Both:
        blocks = max((G.shape[1] for G in couplings.values()), default=0)
        constant = dict.fromkeys(self._mass.multipliers, np.eye(self.pool.padded(blocks)))
        return _Both(couplings, of_mass=Prepared(couplings if self.has_varying_mass else constant))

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
        H, blocks, couplings = recurrence.H, recurrence.blocks, recurrence.couplings
        total = recurrence.total
        total = total if total and total.blocks >= blocks else self._widened(total, blocks)
        basis, measures, faults, squares = [self._widened(recurrence.first, blocks)], [], [], []
        sketches = []
        for j in recurrence.steps:
            x, y = basis[-1], self._roomy(blocks)
            measured = _product(self, x, y, couplings, recurrence.observes, recurrence.sketched)
            sketches.append(measured.sketches[0] / self._least)
            products = self._norms(measured, slice(blocks))[1]
            faults.append(self._solve(y, couplings, recurrence.allowed(j)))
            for key, norms in self._mass_products(y, couplings).items():
                products[key] += norms
            measures.append((products, measured.outputs[0, :blocks]))
            added = recurrence.sources.at(j)
            vectors = [x, *basis[-2:-1] * (j % 2), *added.vectors]
            factors = np.r_[-H[j, j], [-H[j - 1, j]] * (j % 2), added.coefficients] / H[j + 1, j]
            updates = (
                Update(1 / H[j + 1, j], vectors, factors),
                Update(1.0, [x], recurrence.coordinates[j : j + 1]),
            )
            steps = list(map(Step.updating, (y, total), updates))
            squares.append(self.sweeper.run(steps, self.counts).squares[0, :blocks])
            basis.append(y)
            if j % 2 and not recurrence.keeps_basis:
                self.pool.free(*basis[:-1])
                basis = [y]
        products = {
            k: np.vstack([each[k] for each, _ in measures]) / self._least for k in self.varying
        }
        outputs = np.array([each for _, each in measures]) if recurrence.observes else None
        norms = np.sqrt(self.reduce(np.array(squares)))
        more = outputs, np.array(faults), self._sketches(np.array(sketches))
        return Swept(basis[-1], total, basis[:-1], norms, products, *more)

    def solve_mass(self, blocks: NDArray[Any], couplings: Couplings) -> NDArray[Any]:
        vector = self.load(super().solve_mass(blocks, couplings))
        constant = dict.fromkeys(self._mass.multipliers, np.eye(vector.blocks))
        self._solve(vector, self.prepare(constant | couplings))
        self.store(vector, np.arange(vector.blocks), [solved := np.empty(blocks.shape, SCALAR)])
        self.pool.free(vector)
        return solved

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
        measured = _product(mass, given, mass.new(y.blocks), couplings.of_mass)
        mass.pool.free_all()
        return mass._norms(measured, slice(y.blocks))[1]

    def _last_rows(self, y: BlockVector) -> NDArray[Any]:
        """Those on which M acts."""
        return self.sweeper.rows(y)[self._last_field, : y.width]


def _product(
    backend: CompiledBackend,
    x: BlockVector,
    y: BlockVector,
    couplings: Prepared,
    observes: bool = False,
    sketched: int | None = None,
) -> Measured:
    """y = Σ G_k ⊗ A_k x, as a step of a recurrence, since that measures each term's product."""
    steps = [Step(y, [], [], x, 1.0, before=x, observes=observes)]
    backend._count(steps, products=1)
    return backend.sweeper.run(
        steps, backend.counts, couplings, sketched=sketched, is_recurrence=True
    )
