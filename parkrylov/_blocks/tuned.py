"""The tuned path: one fused sweep over all blocks and matrices, with one halo exchange."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, logged
from .._small.expansion import on_real_pairs
from .._small.ranges import Powers
from . import kernel
from .halo import Halo
from .joint import Joint
from .kernel import address
from .operator import NO_UPDATE, Couplings, Operator, Sums, Tail, Update
from .runs import Runs
from .schedule import Tiles, plan
from .second_order import SecondOrder
from .stencils import Stencils
from .survey import Survey
from .vectors import BlockVector, padded

_COMPLEX = SCALAR.kind == "c"
_DOUBLES = SCALAR.itemsize // 8
# A larger vector has left the cache before it is read again.
_STREAM_BYTES = 8 << 20


@dataclass(frozen=True)
class Prepared:
    terms: Any
    margin: int
    stride: int
    scratch: NDArray[Any]
    monomials: list[Powers]
    # The kernel has only their addresses.
    arrays: list[NDArray[Any]]


class TunedOperator(Operator):
    """`terms` are the coefficients in x, already divided by any diagonal mass matrix."""

    path = "tuned"

    def __init__(
        self,
        layout: Layout,
        terms: dict[Powers, sparse.csr_matrix],
        halo: Halo,
        survey: Survey,
        mass_diagonal: NDArray[Any] | None,
        second_order: SecondOrder | None,
    ) -> None:
        super().__init__(layout, sorted(terms), survey)
        library = kernel.library()
        assert library is not None
        self.kernel = library
        self.lanes = kernel.lanes()
        self.halo = halo
        self.second_order = second_order
        self._mass_diagonal = mass_diagonal
        self.halo_rows = halo.size
        patterns = {k: (term.indptr, halo.local_columns(term)) for k, term in terms.items()}
        self.tiles = Tiles.of(patterns.values(), layout.local_size, kernel.TILE)
        self._schedule = plan(self.tiles)
        # By the sweeps of a passage and the rows of a strip; see recurrence.py.
        self.wavefronts: dict[tuple[int, int], list[NDArray[np.int32]]] = {}
        self._stencils = {k: Stencils.of(*patterns[k], _narrowed(terms[k].data)) for k in terms}
        self.matrix_bytes = sum(stencils.nbytes for stencils in self._stencils.values())
        self.bytes = max(layout.comm.allgather(self.matrix_bytes))

    @cached_property
    def runs(self) -> Runs:
        with logged("Setup"):
            return Runs.of(self._stencils, kernel.TILE)

    @cached_property
    def joint(self) -> Joint | None:
        terms = [self._stencils[powers] for powers in self.monomials]
        if _COMPLEX or self.monomials != ((0,), (1,)):
            return None
        with logged("Setup"):
            return Joint.of(terms[0], terms[1], kernel.TILE)

    def quick_width(self, blocks: int) -> int:
        """At least so many. Rows that fill the widest vectors beat slightly narrower ones."""
        per_vector = self.lanes // _DOUBLES
        return -(-blocks // per_vector) * per_vector if blocks > 2 * per_vector else blocks

    def prepare(self, couplings: Couplings) -> Prepared:
        width = _DOUBLES * padded(max((max(c.shape) for c in couplings.values()), default=1))
        terms, arrays, margin = [], [], 0
        for powers, coupling in sorted(couplings.items()):
            term = self._stencils[powers].for_kernel()
            term.slots = -1
            if any(powers):
                weights, places = _slots(on_real_pairs(coupling) if _COMPLEX else coupling, width)
                term.slots, term.width, term.weights = len(weights), width, address(weights)
                if places.ndim == 1:
                    term.shifts = address(places)
                    margin = max(margin, -(-abs(places).max(initial=0) // 8) * 8)
                    if abs(places).max(initial=0) <= 1:
                        band = np.zeros((3, width))
                        band[places + 1] = weights
                        term.band = address(band)
                        term.diagonals = kernel.ON * band[1].any() + kernel.BESIDE * band[::2].any()
                        arrays.append(band)
                else:
                    term.sources = address(places)
                arrays += [weights, places]
            terms.append(term)
        stride = width + 2 * margin
        memory = np.empty(3 * kernel.TILE * stride + 8)
        scratch = memory[-address(memory) % 64 // 8 :]
        table = (kernel.Term * len(terms))(*terms)
        return Prepared(table, margin, stride, scratch, sorted(couplings), arrays)

    def multiply(
        self,
        x: BlockVector,
        update: Update,
        prepared: Prepared,
        y: BlockVector,
        window: Sequence[BlockVector],
        finish: Update = NO_UPDATE,
    ) -> Sums:
        sweep, sums = self._sweep(y, finish, window)
        sweep.x, sweep.update = _block(x.array), _update(update)
        # A wider vector would run over the kernel's scratch.
        assert max(sweep.x.width, sweep.y.width) <= prepared.stride - 2 * prepared.margin
        sweep.term_count, sweep.terms = len(prepared.terms), prepared.terms
        order = self._schedule
        sweep.products, sweep.interior = address(order.products), order.interior
        sweep.updates, sweep.needed = address(order.updates), address(order.needed)
        sweep.margin, sweep.stride = prepared.margin, prepared.stride
        sweep.scratch = address(prepared.scratch)
        sweep.stream = y.array.nbytes > _STREAM_BYTES and sweep.y.data % 32 == 0
        wide = self._is_wide([x, y, *update.vectors, *window])
        with logged("Halo"):
            rows = self.halo.sent_rows
            sent = np.empty((len(rows), x.array.shape[1]), SCALAR)
            if len(rows):
                self.kernel.parkrylov_pack(sweep, address(rows), len(rows), address(sent), wide)
            requests = self.halo.start(sent, x.halo)
        with logged("Sweep"):
            self.kernel.parkrylov_multiply(sweep, False, wide)
        if requests:
            with logged("Halo"):
                MPI.Request.Waitall(requests)
            with logged("Sweep"):
                self.kernel.parkrylov_multiply(sweep, True, wide)
        self.counts.products += len(prepared.terms) * x.blocks
        # Each vector is counted once for reading and once for writing, as STREAM counts.
        read = {id(vector): vector for vector in (x, *update.vectors, *window)}
        moved = [*read.values(), y, *[x] * update.changes]
        self.counts.traffic += sum(v.array.nbytes for v in moved) + self.matrix_bytes
        self.counts.messages += self.halo.messages
        return self._reduced(sums)

    def project(self, y: BlockVector, update: Update, window: Sequence[BlockVector]) -> Sums:
        sweep, sums = self._sweep(y, update, window)
        with logged("Project"):
            self.kernel.parkrylov_project(sweep, self._is_wide([y, *update.vectors, *window]))
        return self._reduced(sums)

    def combine(
        self,
        basis: Sequence[BlockVector],
        coefficients: NDArray[Any],
        targets: Sequence[NDArray[Any]],
        tail: Tail | None = None,
    ) -> None:
        coefficients = np.ascontiguousarray(coefficients, SCALAR)
        job = kernel.Combination(self.layout.local_size, _COMPLEX, len(basis))
        job.basis = _blocks([vector.array for vector in basis])
        job.target_count, job.targets = len(targets), _blocks(targets)
        job.coefficients = address(coefficients)
        if tail is not None:
            # What the real and the imaginary part of an entry are each multiplied by.
            parts = [tail.coefficients, 1j * tail.coefficients][:_DOUBLES]
            table = np.ascontiguousarray(np.stack(parts, axis=1), SCALAR)
            job.tail, job.tail_first = _block(tail.out.array), tail.first * _DOUBLES
            job.tail_times, job.tail_coefficients = table.shape[2] * _DOUBLES, address(table)
        with logged("Combine"):
            self.kernel.parkrylov_combine(job, self._is_wide(basis))

    def solve_mass(self, rows: NDArray[Any]) -> NDArray[Any]:
        return rows if self._mass_diagonal is None else rows / self._mass_diagonal

    def _sweep(
        self, y: BlockVector, finish: Update, window: Sequence[BlockVector]
    ) -> tuple[kernel.Sweep, NDArray[Any]]:
        sums = np.zeros(2 + 2 * len(window))
        sweep = kernel.Sweep(self.layout.local_size, _COMPLEX)
        sweep.metric = None if self.metric is None else address(self.metric)
        sweep.y, sweep.sums = _block(y.array), address(sums)
        sweep.finish = _update(finish)
        sweep.window_count, sweep.window = len(window), _blocks([q.array for q in window])
        return sweep, sums

    def _reduced(self, local: NDArray[Any]) -> Sums:
        sums = self.reduce(local)
        return Sums(sums[0], sums[1], sums[2:].view(complex) if _COMPLEX else sums[2::2])

    def _is_wide(self, vectors: Sequence[BlockVector]) -> bool:
        return self.lanes >= 4 and min(v.array.shape[1] for v in vectors) * _DOUBLES >= 4


def _block(array: NDArray[Any]) -> kernel.Block:
    return kernel.Block(address(array), array.shape[1] * _DOUBLES)


def _blocks(arrays: Sequence[NDArray[Any]]) -> Any:
    return (kernel.Block * len(arrays))(*map(_block, arrays))


def _update(update: Update) -> kernel.Update:
    vectors = _blocks([vector.array for vector in update.vectors])
    return kernel.Update(update.scale, len(vectors), vectors, address(update.coefficients))


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Real where nothing is lost: half the traffic and half the arithmetic."""
    return np.ascontiguousarray(values if _COMPLEX and values.imag.any() else values.real)


def _slots(coupling: NDArray[Any], width: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """A coupling's weights by slot, with a shift for each slot or a source for each weight.

    Shifts vectorise, and suit a banded coupling. Several parameters give no band.
    """
    rows, columns = np.nonzero(coupling)
    shifts, slot = np.unique(columns - rows, return_inverse=True)
    places = shifts.astype(np.int64)
    within_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    most = within_row.max(initial=-1) + 1
    if len(shifts) > 3 * most:
        slot, places = within_row, np.zeros((most, width), np.int32)
        places[slot, rows] = columns
    weights = np.zeros((len(places), width))
    weights[slot, rows] = coupling[rows, columns]
    return weights, places
