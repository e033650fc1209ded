"""Hand steps to the kernel, and run them in one pass through memory, between halo exchanges."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import gcd
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.nodes import NodalSystem
from ..._parallel.noise import noise
from ..._parallel.petsc import SCALAR, logged
from ..protocol import Counts, Couplings, Update
from ..vectors import BlockVector
from . import kernel
from .numbering import Numbering
from .patterns import Patterns

# The columns of one block.
COLUMNS = SCALAR.itemsize // 8
# Of one vector, for the part of a level that a wavefront works on at a time.
_STRIP_BYTES = 512 << 10
# Steps that share no neighbours take turns on so many nodes, which stay in cache meanwhile.
_TURN_NODES = 32
# Of one vector, for a tile.
_TILE_BYTES, _MOST_PANELS = 8 << 10, 8
# As in csrc/kernel.c.
_PANEL, _COPIES = 8, 4
# Of a sketch. A prime, so that the rows of no grid line up.
_BUCKETS = 509


@dataclass
class Step:
    """y = `scale` · L x + Σ coefficients[i] · vectors[i]. See `Step` in csrc/interface.h."""

    y: BlockVector
    vectors: Sequence[BlockVector]
    coefficients: Any
    x: BlockVector | None = None
    scale: float = 0.0
    # The vectors are read from this block on.
    first: int = 0
    # In a recurrence: the vector before x or the sum, and the numbers that go with them.
    before: BlockVector | None = None
    total: BlockVector | None = None
    factors: dict[str, float] = field(default_factory=dict)
    window: Sequence[BlockVector] = ()
    observes: bool = False

    @classmethod
    def updating(cls, y: BlockVector, update: Update, **more: Any) -> "Step":
        own = [y] if update.scale else []
        return cls(
            y, [*own, *update.vectors], [*[update.scale] * len(own), *update.coefficients], **more
        )


@dataclass(frozen=True)
class Measured:
    """This rank's part of what each step measured, along the first axis."""

    # By blocks, of y; and by terms and blocks, of the products.
    squares: NDArray[Any]
    product_squares: NDArray[Any]
    dots: NDArray[Any]
    # By blocks and outputs.
    outputs: NDArray[Any]
    # By terms, buckets and blocks.
    sketches: NDArray[Any]


@dataclass(frozen=True)
class Prepared:
    couplings: Couplings
    # The kernel's form of them, by the lanes and the columns of a sweep.
    tables: dict[tuple[int, int], dict[str, Any]] = field(default_factory=dict)


class Sweeper:
    """The operator's data in the kernel's form. Every call is collective."""

    def __init__(
        self,
        system: NodalSystem,
        numbering: Numbering,
        outputs_transposed: sparse.csr_matrix | None,
    ) -> None:
        self.numbering, self.patterns = numbering, Patterns.of(system, numbering.halo.localised)
        self._nodes, self.fields = system.nodes.local_size, system.fields
        self._lanes = kernel.lanes()
        self._operator = {
            "is_complex": COLUMNS == 2,
            "fields": system.fields,
            "rate": system.rate,
            "pattern_count": len(self.patterns.structures),
            "patterns": self.patterns.structures,
            "term_count": len(self.patterns.terms),
        }
        self._output_count = 0
        if outputs_transposed is not None:
            rows = numbering.of_user_matrix(outputs_transposed)
            self._output_count = rows.shape[1]
            self._operator["outputs"] = kernel.new(
                "Pattern",
                starts=rows.indptr.astype(np.int64),
                columns=rows.indices.astype(np.int32),
                values=rows.data.astype(complex).view(float),
            )
        # A column for the local rows, and its squares.
        self.weights: NDArray[Any] | None = None
        self.metric: NDArray[Any] | None = None

    def weigh(self, weights: NDArray[Any]) -> None:
        self.weights, self.metric = weights, weights**2
        self._operator["metric"] = self.metric

    @cached_property
    def _noise(self) -> NDArray[Any]:
        uniform = noise(self.numbering.halo.layout, 1)[:, 0] / np.sqrt(3)
        weights = 1 if self.weights is None else self.weights[self.fields - 1 :: self.fields, 0]
        return (uniform + np.copysign(1, uniform)) * weights

    def rows(self, vector: BlockVector) -> NDArray[Any]:
        """The vector's memory as local rows."""
        shape = self.fields * self._nodes, vector.row_length
        return vector.slot.memory[: shape[0] * shape[1]].reshape(shape)

    def run(
        self,
        steps: Sequence[Step],
        counts: Counts,
        prepared: Prepared | None = None,
        *,
        measures: bool = True,
        sketched: int | None = None,
        **kind: bool,
    ) -> Measured:
        """Take the steps in turn. `kind` has the flags of a `Sweep` in csrc/interface.h."""
        vectors = [v for step in steps for v in (step.x, step.y, *step.window) if v]
        vectors += [v for step in steps if not kind.get("is_recurrence") for v in step.vectors]
        columns = COLUMNS * max(vector.width for vector in vectors)
        lanes = gcd(self._lanes, COLUMNS * steps[0].first, *(COLUMNS * v.width for v in vectors))
        squares = np.zeros((len(steps), _COPIES + len(self.patterns.terms), columns))
        dots = np.zeros((len(steps), len(steps[-1].window), 2, kernel.MOST_LANES))
        outputs = np.zeros((len(steps), self._output_count * steps[0].observes, columns))
        first = columns if sketched is None else min(COLUMNS * sketched, columns)
        shape = len(steps), len(self.patterns.terms), _BUCKETS + _PANEL, columns - first
        sketches = np.zeros(shape)
        table = [
            _for_kernel(step, its_squares if measures else None, *its_arrays)
            for step, its_squares, *its_arrays in zip(
                steps, squares, dots, outputs, sketches, strict=True
            )
        ]
        couplings = self._couplings(prepared, lanes, columns) if prepared else {}
        panels = min(max(_TILE_BYTES // (_PANEL * self.fields * 8 * columns), 1), _MOST_PANELS)
        sizes = {"lanes": lanes, "columns": columns, "tile": _PANEL * panels}
        job = kernel.new("Sweep", **self._operator, **sizes, **couplings, **kind, steps=table)
        if first < columns:
            job.set(noise=self._noise, buckets=_BUCKETS, first_sketched=first)
        scratch = np.zeros(
            kernel.call("scratch_length", job) + kernel.MOST_LANES if prepared else 0
        )
        job.scratch = scratch.ctypes.data + -scratch.ctypes.data % 64
        if prepared:
            with logged("Sweep"):
                read = [step.x for step in steps[:: 1 + job.is_fused]]
                node_bytes = self.fields * SCALAR.itemsize * steps[-1].y.row_length
                self.run_wavefront("sweep", job, read, node_bytes, counts)
        else:
            with logged("Combine"):
                _run_tasks("sweep", job, self._in_turns(len(steps)))
        squares = squares.reshape(*squares.shape[:2], -1, COLUMNS).sum(axis=3)
        products = dots.sum(axis=3).view(complex)[..., 0]
        return Measured(
            squares[:, :_COPIES].sum(axis=1),
            squares[:, _COPIES:],
            products if COLUMNS == 2 else products.real,
            outputs.view(SCALAR).swapaxes(1, 2),
            sketches.view(SCALAR),
        )

    def _couplings(self, prepared: Prepared, lanes: int, columns: int) -> dict[str, Any]:
        if (lanes, columns) not in prepared.tables:
            prepared.tables[lanes, columns] = self.patterns.coupled(
                prepared.couplings, lanes, columns
            )
        return prepared.tables[lanes, columns]

    def run_wavefront(
        self,
        function: str,
        job: Any,
        read: Sequence[BlockVector | None],
        node_bytes: int,
        counts: Counts,
    ) -> None:
        """Have this function of the kernel take steps, each of which reads one vector's halo."""
        halo, levels = self.numbering.halo, self.numbering.levels
        interior, *phases = levels.wavefront(len(read), _STRIP_BYTES // node_bytes)
        for x, tasks in zip(read, phases, strict=True):
            if x is None or halo.layout.comm.size == 1:
                _run_tasks(function, job, interior)
            else:
                length = self.fields * x.row_length
                nodes = x.slot.memory[: (self._nodes + halo.size) * length].reshape(-1, length)
                with halo.fetching(nodes[: self._nodes], nodes[self._nodes :]):
                    _run_tasks(function, job, interior)
                counts.messages += halo.neighbours
            interior = interior[:0]
            _run_tasks(function, job, tasks)

    def _in_turns(self, steps: int) -> NDArray[np.int64]:
        length = _TURN_NODES if steps > 1 else self._nodes or 1
        firsts = np.repeat(np.arange(0, self._nodes, length), steps)
        numbers = np.arange(len(firsts)) % steps
        return np.column_stack([numbers, firsts, np.minimum(firsts + length, self._nodes)])


def _run_tasks(function: str, job: Any, tasks: NDArray[np.int64]) -> None:
    if len(tasks):
        job.task_count, job.tasks = len(tasks), tasks.ctypes.data
        kernel.call(function, job)


def _for_kernel(step: Step, squares: Any, dots: Any, outputs: Any, sketches: Any) -> Any:
    named = {"x": step.x, "y": step.y, "before": step.before, "total": step.total}
    members = {name: _vector(vector) for name, vector in named.items() if vector}
    # What is left out costs nothing, which counts on a small problem.
    if step.vectors:
        members["vectors"] = [_vector(v, 0 if v is step.y else step.first) for v in step.vectors]
        members["coefficients"] = np.array(step.coefficients, complex).view(float)
    if step.window:
        members |= {"window": list(map(_vector, step.window)), "dots": dots}
    if step.observes:
        members["outputs"] = outputs
    if sketches.size:
        members["sketches"] = sketches
    counts = {"count": len(step.vectors), "window_count": len(step.window)}
    return kernel.new(
        "Step", **members, **counts, **step.factors, scale=step.scale, squares=squares
    )


def _vector(vector: BlockVector, first: int = 0) -> Any:
    """From the block `first` on."""
    address = vector.slot.address + first * SCALAR.itemsize
    return _at(address, vector.row_length, vector.width - first)


@lru_cache(maxsize=512)
def _at(address: int, row_length: int, width: int) -> Any:
    return kernel.new("Vector", data=address, stride=COLUMNS * row_length, width=COLUMNS * width)
