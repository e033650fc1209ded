"""The compiled back end for a mass matrix that is not diagonal, or that varies with x.

Scaled by its diagonal, such a matrix has its spectrum in a short interval: [1/2, 5/2] for linear
tetrahedra, on any mesh. So Richardson's iteration with Leja points on that interval solves with it,
for all blocks at once. It is a recurrence like any other, whose last vector is the residual.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import ComputationError
from ..._linalg.bounds import OperatorBounds
from ..._linalg.nodes import NodalSystem
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR, logged
from ..protocol import NO_UPDATE, Couplings, Recurrence, Sources, Sums, Swept, Update
from ..vectors import BlockVector
from .backend import CompiledBackend
from .sweep import Measured, Prepared, Step

# Beyond this ratio of the interval's ends, a factorisation is the better solver.
MOST_CONDITION = 150.0
# The relative residual of a solve: to rounding, and at its loosest.
_TIGHTEST, _LOOSEST = 1e-16, 1e-3
# Up to this ratio of the interval's ends, a solve rounds no more than the product before it.
_MILD = 8.0
# The proven interval starts somewhat below the spectrum.
_NARROWER = 1.15
_LONGEST_SWEEP = 10
# Of the residual that is allowed, for blocks that are done early.
_DROPPED = 0.5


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
        self._least, most = interval
        self.norm, self.variation = self.norm / self._least, self.variation / self._least
        self.variation = self.norm if self.has_varying_mass else self.variation
        self.product_error = (
            self.product_error / self._least * max(np.sqrt(most / self._least / _MILD), 1)
        )
        self._H, self._rate = _richardson(min(_NARROWER * self._least, most / _NARROWER), most)
        self._identities: dict[int, Prepared] = {}

    def _open(self, stack: ExitStack) -> None:
        super()._open(stack)
        stack.enter_context(self._mass.pool)
        self._mass.counts = self.counts
        if (weights := self._sweeper.weights) is not None:
            self._mass._sweeper.weigh(weights[self._last_field])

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
        self._solve(y, couplings)
        return replace(self.project(y, finish, window), x_squared=first.x_squared)

    def residual(self, x: BlockVector, inside: Any, outside: Any, y: BlockVector) -> None:
        super().residual(x, inside, outside, y)
        if self.has_varying_mass:
            slope, mass = self.new(len(next(iter(inside.couplings.values())))), self._mass
            self.multiply(x, NO_UPDATE, inside, slope, [])
            given, product = self._of_last_field(slope), mass.new(y.blocks)
            mass.multiply(given, NO_UPDATE, outside.of_mass, product, [])
            self._sweeper.rows(y)[self._last_field, : product.width] -= mass._sweeper.rows(product)
            self.pool.free(slope)
            mass.pool.free_all()
        self.combine([Update(1 / self._least)], [y])

    def recur(self, recurrence: Recurrence) -> Swept:
        H, blocks, couplings = recurrence.H, recurrence.blocks, recurrence.couplings
        total = recurrence.total
        total = total if total and total.blocks >= blocks else self._widened(total, blocks)
        basis, measures, faults, squares = [self._widened(recurrence.first, blocks)], [], [], []
        for j in recurrence.steps:
            x, y = basis[-1], self._roomy(blocks)
            measured = _product(self, x, y, couplings, recurrence.observes)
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
            squares.append(self._sweeper.run(steps, self.counts).squares[0, :blocks])
            basis.append(y)
            if j % 2 and not recurrence.keeps_basis:
                self.pool.free(*basis[:-1])
                basis = [y]
        products = {
            k: np.vstack([each[k] for each, _ in measures]) / self._least for k in self.varying
        }
        outputs = np.array([each for _, each in measures]) if recurrence.observes else None
        norms = np.sqrt(self.reduce(np.array(squares)))
        return Swept(basis[-1], total, basis[:-1], norms, products, outputs, np.array(faults))

    def solve_mass(self, blocks: NDArray[Any], couplings: Couplings) -> NDArray[Any]:
        vector = self.load(super().solve_mass(blocks, couplings))
        self._solve(vector, self.prepare(couplings))
        self.store(vector, np.arange(vector.blocks), [solved := np.empty(blocks.shape, SCALAR)])
        self.pool.free(vector)
        return solved

    def _solve(self, y: BlockVector, couplings: _Both, allowed: float = 0.0) -> NDArray[Any]:
        """In place, with about this error in all, or to rounding. A bound on that of each block."""
        mass, residuals, live = self._mass, np.zeros(y.blocks), y.blocks
        prepared = couplings.of_mass if self.has_varying_mass else self._identity(y.blocks)
        latest, total, steps, aim = self._of_last_field(y), None, range(2), None
        with logged("Mass"):
            while True:
                given = self._H, steps, latest, prepared, live, total, 1 / self._H.diagonal()
                swept = mass.recur(Recurrence(*given))
                latest, total, residuals[:live] = swept.last, swept.total, swept.norms[-1]
                size = swept.norms[0].sum()
                aim = aim or np.clip(allowed * self._least, _TIGHTEST * size, _LOOSEST * size)
                count, live = self.layout.comm.bcast(self._next_sweep(residuals, aim, live))
                if not count:
                    break
                if (steps := range(steps.stop, steps.stop + count)).stop > self._H.shape[1]:
                    raise ComputationError(
                        "the iteration for the mass matrix stalled; use tuned=False"
                    )
                latest = replace(latest, blocks=live, width=mass.pool.padded(live))
        self._sweeper.rows(y)[self._last_field, : total.width] = mass._sweeper.rows(total)
        mass.pool.free_all()
        self.counts.solves += y.blocks
        return residuals / self._least

    def _next_sweep(self, residuals: NDArray[Any], aim: float, live: int) -> tuple[int, int]:
        """Its steps, if any, and its blocks. The last blocks are small, and done first."""
        if not residuals.sum() > aim:
            return 0, live
        if not self.has_varying_mass:
            needed = int(np.sum(np.cumsum(residuals[::-1]) > _DROPPED * aim))
            live = min(self._mass.pool.padded(max(needed, 1)), live)
        steps = np.log(residuals[:live].sum() / (aim - residuals[live:].sum())) / self._rate
        return int(np.clip(2 * np.ceil(steps / 2), 2, _LONGEST_SWEEP)), live

    def _mass_products(self, y: BlockVector, couplings: _Both) -> dict[Any, NDArray[Any]]:
        """The norms of each varying term of M times y."""
        if not self.has_varying_mass:
            return {}
        mass = self._mass
        measured = _product(mass, self._of_last_field(y), mass.new(y.blocks), couplings.of_mass)
        mass.pool.free_all()
        return mass._norms(measured, slice(y.blocks))[1]

    def _of_last_field(self, y: BlockVector) -> BlockVector:
        """A copy of the rows on which M acts."""
        copy = self._mass._roomy(y.blocks)
        self._mass._sweeper.rows(copy)[:] = self._sweeper.rows(y)[self._last_field, : copy.width]
        return copy

    def _identity(self, blocks: int) -> Prepared:
        if blocks not in self._identities:
            self._identities = {
                blocks: Prepared(dict.fromkeys(self._mass.multipliers, np.eye(blocks)))
            }
        return self._identities[blocks]


def _product(
    backend: CompiledBackend,
    x: BlockVector,
    y: BlockVector,
    couplings: Prepared,
    observes: bool = False,
) -> Measured:
    """y = Σ G_k ⊗ A_k x, as a step of a recurrence, since that measures each term's product."""
    steps = [Step(y, [], [], x, 1.0, before=x, observes=observes)]
    backend._count(steps, products=1)
    return backend._sweeper.run(steps, backend.counts, couplings, is_recurrence=True)


def _richardson(lo: float, hi: float) -> tuple[NDArray[Any], float]:
    """The H of r_{j+1} = (1 − M / z_j) r_j, and the logarithm of a step's gain in the long run."""
    rate = float(np.arccosh((hi + lo) / (hi - lo)))
    candidates = (hi + lo) / 2 + (hi - lo) / 2 * np.cos(np.linspace(0, np.pi, 4000))
    shifts, values = [], np.ones(len(candidates))
    for _ in range(2 * _LONGEST_SWEEP + int(80 / rate)):
        shifts.append(candidates[values.argmax()])
        values *= abs(candidates - shifts[-1])
        values /= values.max()
    count = len(shifts)
    return (np.eye(count + 1, count) - np.eye(count + 1, count, -1)) * shifts, rate
