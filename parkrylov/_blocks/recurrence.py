"""Several steps of a known three-term recurrence in L, in one passage through memory.

Each step overwrites the vector before the last, and combinations of the vectors are summed on the
way, so no basis is stored. A passage has one reduction, and one halo exchange for each *sweep*:
a step, or twin steps on a second-order system.
"""

from collections.abc import Sequence
from ctypes import c_void_p, pointer
from dataclasses import dataclass
from math import gcd
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._parallel.petsc import logged
from .._small.ranges import Powers
from . import kernel
from .kernel import address
from .packing import Packing
from .panels import PANEL_BLOCKS, for_kernel
from .tuned import Prepared, TunedOperator
from .vectors import BlockVector, aligned, padded
from .wavefront import MOST_TASK_ROWS, wavefront

PASSAGE_STEPS = 6
# A row of more doubles is wide, and so is one with singles.
_NARROW = 32
# Of one vector, for the part of a plane that a passage works on. Each step moves that part by a
# line of the grid, so wide rows need more to find anything in cache. So do busier rows.
_STRIP_BYTES, _WIDE_STRIP_BYTES = 256 << 10, 512 << 10
# Longer strips gain nothing, and each length has its own order to work out.
_STRIP_ROWS = (256, 4096)
_TASKS_A_STRIP = 4


@dataclass(frozen=True)
class Norms:
    # Of the vector that each step made, of its singles, and of each block of the last.
    vectors: NDArray[Any]
    singles: NDArray[Any]
    last_blocks: NDArray[Any]
    # Of each A_k times the vector that it read, as steps by blocks.
    products: dict[Powers, NDArray[Any]]
    # The plain squares of what was stashed, as steps by panels.
    stashed: NDArray[Any]


def recur(
    operator: TunedOperator,
    prepared: Prepared,
    pair: Sequence[BlockVector],
    H: NDArray[Any],
    steps: range,
    targets: Sequence[NDArray[Any]],
    weights: NDArray[Any],
    packing: Packing,
    active: int,
    stash: Sequence[Sequence[NDArray[Any]]] = (),
    *,
    stashes_velocities: bool = False,
    in_twins: bool = False,
) -> Norms:
    """Make q_{j+1} for each j in `steps`, where L Q = Q H and q_j lies in pair[j % 2]. Collective.

    H is real and tridiagonal, with nothing above the diagonal in even columns. Each odd step j
    adds q_{j−1} and q_j to the targets, with `weights` as vectors by targets; step 1 starts them.
    All are packed alike. The first `active` blocks take part, and the others count as 0.
    Each q_j is also copied to its panels in `stash`, if given, but for those that are not active.

    Steps `in_twins` keep no odd vector: each sweep writes to the one of the pair that it does not
    read, and the first reads pair[0].
    """
    array = pair[0].array
    doubles, terms = array.itemsize // 8, len(prepared.terms)
    width, live = doubles * array.shape[1], packing.first(active)
    columns = width + packing.singles // 2
    assert len(steps) <= PASSAGE_STEPS and columns <= prepared.stride - 2 * prepared.margin
    assert {each.shape for each in (pair[1].array, *targets)} == {array.shape}
    assert prepared.monomials == sorted(operator.monomials)
    assert targets and live.stored <= array.shape[1] == padded(packing.stored)
    squares = np.zeros((len(steps), 1 + terms, columns))
    by_step = np.array([weights[j - 1 : j + 1].T if j % 2 else weights[:2].T for j in steps])
    by_step = np.ascontiguousarray(by_step)
    together = 1 + in_twins
    sources = [(j - steps[0]) // 2 % 2 if in_twins else j % 2 for j in steps]
    table = _table(H, steps, [(pair[k], pair[1 - k]) for k in sources], squares, by_step)
    stashed = np.zeros((len(stash), len(stash[0]) if stash else 0))
    for step, panels, sums in zip(table, stash, stashed, strict=False):
        assert len(panels) * PANEL_BLOCKS == padded(packing.blocks)
        step.stash, step.stash_squares = for_kernel(panels), address(sums)
    job = kernel.Recurrence(len(array), width, doubles * live.stored)
    job.precise, job.columns = doubles * live.precise, columns
    job.is_wide = bool(live.singles) or job.active > _NARROW
    job.metric = None if operator.metric is None else address(operator.metric)
    job.term_count, job.terms = terms, prepared.terms
    joint = None if in_twins else operator.joint
    runs = joint.runs if joint else operator.runs
    job.joint = pointer(joint.stencils.for_kernel()) if joint else None
    job.period = runs.period
    job.run_bounds, job.runs_by_tile = address(runs.bounds), address(runs.by_tile)
    job.step_count, job.steps = len(steps), table
    job.target_count, job.targets = len(targets), (c_void_p * len(targets))(*map(address, targets))
    job.margin, job.scratch = prepared.margin, address(prepared.scratch)
    if in_twins or stashes_velocities:
        assert operator.second_order
        job.position, job.rate = operator.second_order.position, operator.second_order.rate
        job.stashes_velocities = stashes_velocities
    if in_twins:
        assert steps[0] % 2 == len(steps) % 2 == 0
        between = aligned((MOST_TASK_ROWS, array.shape[1]))
        job.between = address(between)
    lanes = gcd(operator.lanes, width, job.active, job.precise)

    def run(tasks: NDArray[np.int32]) -> None:
        with logged("Sweep"):
            operator.kernel.parkrylov_recur(job, address(tasks), len(tasks), lanes)

    strip_bytes = _WIDE_STRIP_BYTES if job.is_wide or in_twins or joint else _STRIP_BYTES
    interior, *phases = _phases(operator, PASSAGE_STEPS // together, strip_bytes / (8 * width))
    for sweep, (source, tasks) in enumerate(zip(sources[::together], phases, strict=False)):
        with logged("Halo"):
            sent = operator.halo.to_send(pair[source].array)
            requests = operator.halo.start(sent, pair[source].halo)
        if not sweep:
            run(interior)
        with logged("Halo"):
            MPI.Request.Waitall(requests)
        run(tasks)

    blocks_taken, moved = min(packing.blocks, live.blocks), array[:, : live.stored]
    _count(operator, blocks_taken, moved, steps, len(targets), together)
    copied = (panel for panels in stash for panel in panels[: live.blocks // PANEL_BLOCKS])
    operator.counts.traffic += sum(panel.nbytes for panel in copied)
    squares, totals = np.split(operator.reduce(np.append(squares, stashed)), [squares.size])
    squares = squares.reshape(len(steps), 1 + terms, -1, doubles).sum(3)
    blocks, *by_term = np.sqrt(squares[:, :, : packing.blocks].swapaxes(0, 1))
    products = {k: norms for k, norms in zip(prepared.monomials, by_term, strict=True) if any(k)}
    vectors, singles = (np.sqrt(squares[:, 0, k:].sum(axis=1)) for k in (0, packing.precise))
    return Norms(vectors, singles, blocks[-1], products, totals.reshape(stashed.shape))


def _table(
    H: NDArray[Any],
    steps: range,
    vectors: Sequence[tuple[BlockVector, BlockVector]],
    squares: NDArray[Any],
    weights: NDArray[Any],
) -> Any:
    """The steps as the kernel takes them. All but H have an entry for each."""
    table = (kernel.Step * len(steps))()
    for step, j, (x, y), sums, own in zip(table, steps, vectors, squares, weights, strict=True):
        step.scale, step.shift, step.squares = 1 / H[j + 1, j], -H[j, j], address(sums)
        step.x, step.y = address(x.array), address(y.array)
        if j % 2:
            step.before, step.weights, step.is_first = -H[j - 1, j], address(own), j == 1
    return table


def _phases(operator: TunedOperator, sweeps: int, rows: float) -> list[NDArray[np.int32]]:
    strip_rows = int(np.clip(1 << round(np.log2(rows)), *_STRIP_ROWS))
    if (sweeps, strip_rows) not in operator.wavefronts:
        with logged("Setup"):
            sizes = sweeps, strip_rows, strip_rows // _TASKS_A_STRIP
            phases = wavefront(operator.tiles, operator.halo.sent_rows, *sizes)
        operator.wavefronts[sweeps, strip_rows] = phases
    return operator.wavefronts[sweeps, strip_rows]


def _count(
    operator: TunedOperator,
    blocks: int,
    live: NDArray[Any],
    steps: range,
    targets: int,
    together: int,
) -> None:
    counts, sweeps = operator.counts, len(steps) // together
    counts.steps += len(steps)
    counts.block_steps += len(steps) * blocks
    counts.products += len(steps) * blocks * len(operator.monomials)
    counts.messages += sweeps * operator.halo.messages
    # As if no sweep found anything in cache: x and y. An odd step adds the targets, and the old y
    # unless it is a twin.
    vectors = 2 * sweeps + sum(j % 2 for j in steps) * (2 * targets + (together == 1))
    counts.traffic += vectors * live.nbytes + sweeps * operator.matrix_bytes
