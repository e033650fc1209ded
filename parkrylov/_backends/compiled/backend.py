"""The compiled back end: each operation is one sweep of the kernel over the Vecs' own arrays.

All blocks of a row lie side by side. The mass matrix, if any, is diagonal, and the terms have been
divided by it.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.bounds import OperatorBounds
from ..._linalg.nodes import NodalSystem
from ..._linalg.sparse_rows import is_diagonal
from ..._parallel.collective import largest
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR, logged
from ..._small.gram import gram_of, gram_of_arrays
from ..protocol import NO_UPDATE, Backend, Couplings, Recurrence, Sources, Sums, Swept, Update
from ..vectors import CACHE_LINE, BlockVector, VectorPool
from . import kernel
from .numbering import Numbering, row_runs
from .sweep import COLUMNS, Measured, Prepared, Step, Sweeper


class CompiledBackend(Backend):
    path = "tuned"
    arnoldi_cost = 3.0
    can_sketch = True

    def __init__(
        self,
        layout: Layout,
        system: NodalSystem,
        mass_diagonal: NDArray[Any] | None,
        outputs_transposed: sparse.csr_matrix | None,
        bounds: OperatorBounds,
        numbering: Numbering | None = None,
    ) -> None:
        numbering, self._rows = numbering or Numbering(system), system.rows.local_size
        lanes = min(layout.comm.allgather(kernel.lanes()))
        widths = [columns // COLUMNS for columns in (2, 4, 8) if columns <= lanes]
        pool = VectorPool(system.rows, system.fields * numbering.halo.size, widths)
        super().__init__(layout, system.multipliers, bounds, pool)
        self._numbering, self._mass_diagonal = numbering, mass_diagonal
        self.sweeper = Sweeper(system, numbering, outputs_transposed)
        self._can_fuse = system.fields == 2 and all(
            is_diagonal(system.nodes, damping) for damping in system.parts[1].values()
        )
        self.bytes = int(largest(layout.comm, self.sweeper.patterns.bytes))

    def _open(self, stack: ExitStack) -> None:
        self._numbering.open(stack)
        if self.bounds.weights is not None and self.sweeper.weights is None:
            self._numbering.load(self.bounds.weights[:, None], weights := np.empty((self._rows, 1)))
            self.sweeper.weigh(weights)

    def load(self, blocks: NDArray[Any], factor: float = 1.0, room: int = 0) -> BlockVector:
        vector = self.new(blocks.shape[1], room)
        with logged("Copy"):
            self._numbering.load(blocks, self.sweeper.rows(vector), factor)
        return vector

    def store(self, vector: BlockVector, blocks: NDArray[Any], out: Sequence[NDArray[Any]]) -> None:
        is_run = np.all(np.diff(blocks) == 1)
        columns = slice(blocks[0], blocks[-1] + 1) if is_run else blocks
        with logged("Copy"):
            self._numbering.store(self.sweeper.rows(vector), out, columns)

    def prepare(self, couplings: Couplings) -> Prepared:
        return Prepared(couplings)

    def sources(self, vectors: Sequence[BlockVector], weights: NDArray[Any]) -> Sources:
        packed, rows = [], self.sweeper.rows
        # Every step reads them, so they lose their padding.
        for vector in vectors:
            count = vector.blocks
            packed.append(BlockVector(self.pool.take(count), count, count, count))
            rows(packed[-1])[:] = rows(vector)[:, :count]
            self.pool.free(vector)
        moves_positions = any(rows(vector)[::2].any() for vector in packed)
        return Sources(
            packed, weights, self._can_fuse and not largest(self.layout.comm, moves_positions)
        )

    def multiply(
        self,
        x: BlockVector,
        update: Update,
        couplings: Prepared,
        y: BlockVector,
        window: Sequence[BlockVector],
        finish: Update = NO_UPDATE,
    ) -> Sums:
        steps = [Step.updating(x, update)] * update.changes
        steps.append(Step(y, finish.vectors, finish.coefficients, x, finish.scale, window=window))
        self._count(steps, products=1)
        return self._sums(self.sweeper.run(steps, self.counts, couplings))

    def residual(self, x: BlockVector, inside: Any, outside: Any, y: BlockVector) -> None:
        self._count(steps := [Step(y, [], [], x, 1.0)], products=1)
        self.sweeper.run(steps, self.counts, outside, measures=False)
        if self.sweeper.fields == 2:
            # The kernel always takes u' = r v, which leads into no other block.
            self.sweeper.rows(y)[::2] = 0

    def project(self, y: BlockVector, update: Update, window: Sequence[BlockVector]) -> Sums:
        return self._sums(self.sweeper.run([Step.updating(y, update, window=window)], self.counts))

    def recur(self, recurrence: Recurrence) -> Swept:
        H, numbers, blocks = recurrence.H, recurrence.steps, recurrence.blocks
        sources = [recurrence.sources.at(j) for j in numbers]
        # K times a source's positions is not at hand, so the pair that they enter is not fused.
        moves_positions = any(s.vectors for s in sources) and not recurrence.sources.are_forces
        is_fused = self._can_fuse and not moves_positions
        is_fleeting = is_fused and not recurrence.keeps_basis
        total = recurrence.total
        total = total if total and total.blocks >= blocks else self._widened(total, blocks)
        first = self._widened(recurrence.first, blocks)
        vectors, steps = self._basis(first, len(numbers), recurrence.keeps_basis, is_fleeting), []
        for k, (j, added) in enumerate(zip(numbers, sources, strict=True)):
            scale = 1 / H[j + 1, j]
            step = Step(vectors[k + 1], added.vectors, added.coefficients, vectors[k], scale)
            step.observes, step.factors["x_factor"] = recurrence.observes, -scale * H[j, j]
            if j % 2:
                step.before, step.factors["before_factor"] = vectors[k - 1], -scale * H[j - 1, j]
            else:
                x_weight, y_weight = recurrence.coordinates[j : j + 2]
                step.total = total
                step.factors |= {"x_weight": x_weight, "y_weight": y_weight}
            steps.append(step)
        self._count(steps, len(steps) // (1 + is_fused), is_fleeting)
        kind = {"is_recurrence": True, "is_fused": is_fused, "is_fleeting": is_fleeting}
        kind["measures_products"] = recurrence.measures_products
        measured = self.sweeper.run(
            steps, self.counts, recurrence.couplings, sketched=recurrence.sketched, **kind
        )
        basis = vectors[:-1] if recurrence.keeps_basis else []
        self.pool.free(*(v for v in vectors if not basis and v.slot is not vectors[-1].slot))
        outputs = measured.outputs[:, :blocks] if recurrence.observes else None
        norms, sketches = self.norms(measured, blocks), self._sketches(measured.sketches)
        return Swept(vectors[-1], total, basis, *norms, outputs, sketches=sketches)

    def combine(
        self, updates: Sequence[Update], targets: Sequence[BlockVector], first: int = 0
    ) -> None:
        steps = [
            Step.updating(y, its, first=first) for its, y in zip(updates, targets, strict=True)
        ]
        self.sweeper.run(steps, self.counts, measures=False)

    def block_norms(self, vector: BlockVector) -> NDArray[Any]:
        measured = self.sweeper.run([Step.updating(vector, NO_UPDATE)], self.counts)
        return np.sqrt(self.reduce(measured.squares[0, : vector.blocks]))

    def gram(self, vector: BlockVector) -> NDArray[Any]:
        with logged("Norms"):
            local = gram_of(self.sweeper.rows(vector), self.sweeper.weights)
        return self.reduce(local[: vector.blocks, : vector.blocks])

    def inner_products(self, vectors: Sequence[BlockVector]) -> NDArray[Any]:
        with logged("Norms"):
            arrays = [self.sweeper.rows(vector)[:, : vector.width] for vector in vectors]
            return self.reduce(gram_of_arrays(arrays, self.sweeper.weights))

    def observe(self, vector: BlockVector) -> NDArray[Any]:
        step = Step(replace(vector, width=0), [], [], vector, observes=True)
        return self.sweeper.run([step], self.counts, measures=False).outputs[0, : vector.blocks]

    def solve_mass(self, blocks: NDArray[Any], couplings: Couplings) -> NDArray[Any]:
        return blocks if self._mass_diagonal is None else blocks / self._mass_diagonal[:, None]

    def product(
        self,
        x: BlockVector,
        y: BlockVector,
        couplings: Prepared,
        observes: bool = False,
        sketched: int | None = None,
    ) -> Measured:
        """y = Σ G_k ⊗ A_k x, as a step of a recurrence, since that measures each term's product."""
        self._count(steps := [Step(y, [], [], x, 1.0, before=x, observes=observes)], products=1)
        kind = {"is_recurrence": True, "measures_products": True}
        return self.sweeper.run(steps, self.counts, couplings, sketched=sketched, **kind)

    def copy_of(self, rows: NDArray[Any]) -> BlockVector:
        """A new vector with these rows, which have the back end's own order and a padded width."""
        copy = self.roomy(rows.shape[1])
        self.sweeper.rows(copy)[:] = rows
        return copy

    def roomy(self, blocks: int) -> BlockVector:
        """A new vector whose memory allows for the blocks that later steps may add."""
        width = self.pool.padded(blocks)
        return BlockVector(self.pool.take(width, 2 * (width + CACHE_LINE)), blocks, width, width)

    def norms(self, measured: Measured, blocks: int) -> tuple[NDArray[Any], dict[Any, Any]]:
        """Those of the vectors, and bounds on those of each varying term's products."""
        varying = self.varying
        # Ranks have terms of their own, so they are sorted into the same places first.
        squares = np.zeros((1 + len(varying), 4, *measured.squares[:, :blocks].shape))
        squares[0, 0] = measured.squares[:, :blocks]
        for term, own in zip(
            self.sweeper.patterns.terms, measured.product_squares.swapaxes(0, 1), strict=True
        ):
            if term.multiplier.axes:
                kind = 2 * term.field + (term.unit != 1)
                squares[1 + varying.index(term.multiplier), kind] = own[:, :blocks]
        norms, *products = np.sqrt(self.reduce(squares)).sum(axis=1)
        return norms, dict(zip(varying, products, strict=True))

    def _widened(self, vector: BlockVector | None, blocks: int) -> BlockVector:
        """The vector, or zero, with so many blocks. It may take a new place."""
        width = self.pool.padded(blocks)
        if vector and vector.width == width:
            return replace(vector, blocks=blocks)
        if vector and vector.row_length < width and self.pool.stretch(vector.slot, width):
            wider = BlockVector(vector.slot, blocks, width, width)
            _spread(self.sweeper.rows(vector)[:, : vector.width], self.sweeper.rows(wider))
            return wider
        wider, old = self.roomy(blocks), [vector] if vector else []
        self.combine([Update(0.0, old, np.ones(len(old)))], [wider])
        self.pool.free(*old)
        return wider

    def _basis(
        self, first: BlockVector, steps: int, is_kept: bool, is_fleeting: bool
    ) -> list[BlockVector]:
        """Where q_j lies, for each j that the steps read or make.

        Unless the basis is kept, a vector takes the place of the last but one that was stored.
        """
        stored = [first]
        for _ in range(steps // (1 + is_fleeting)):
            is_reused = len(stored) > 1 and not is_kept
            stored.append(stored[-2] if is_reused else self.roomy(first.blocks))
        return [v for each in stored for v in (each, stored[1])][:-1] if is_fleeting else stored

    def _sums(self, measured: Measured) -> Sums:
        squares = measured.squares.sum(axis=1)
        sums = self.reduce(np.append(squares[[0, -1]], measured.dots[-1]))
        return Sums(sums[0].real, sums[1].real, sums[2:])

    def _sketches(self, by_terms: NDArray[Any]) -> dict[Any, NDArray[Any]]:
        sums = {
            key: np.zeros_like(by_terms.sum(axis=1)) for key in self.varying if by_terms.shape[3]
        }
        for term, own in zip(self.sweeper.patterns.terms, by_terms.swapaxes(0, 1), strict=True):
            if term.multiplier in sums:
                sums[term.multiplier] += term.unit * own
        return sums

    def _count(self, steps: Sequence[Step], products: int, is_fleeting: bool = False) -> None:
        """Each vector of a step counts once, as STREAM counts, whether it is in cache or not."""
        moved = [step.total for step in steps] * 2
        for step in steps[:: 1 + is_fleeting]:
            read = filter(None, (step.x, step.before, *step.vectors, *step.window))
            moved += [step.y, *{id(vector.slot): vector for vector in read}.values()]
        row_bytes = sum(vector.row_length for vector in moved if vector) * SCALAR.itemsize
        self.counts.traffic += self._rows * row_bytes
        self.counts.traffic += products * self.sweeper.patterns.bytes
        self.counts.products += len(self.multipliers) * sum(s.x.blocks for s in steps if s.x)


def _spread(narrow: NDArray[Any], wide: NDArray[Any]) -> None:
    """Copy rows to longer ones that start at the same address, and fill these up with zeros."""
    for run in reversed(row_runs(len(wide), wide)):
        rows = narrow[run].copy()
        wide[run] = 0
        wide[run, : rows.shape[1]] = rows
