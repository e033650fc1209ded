"""Solve with a mass matrix that has been divided by its diagonal, for all blocks at once.

Such a matrix has its spectrum in a short interval: [1/2, 5/2] for linear tetrahedra, on any mesh.
So a polynomial on that interval inverts it, with no factorisation and few reductions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from math import ceil, log
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..protocol import Recurrence
from ..vectors import BlockVector
from . import kernel
from .backend import CompiledBackend
from .sweep import COLUMNS, Prepared

# The relative residual of a solve: to rounding, and at its loosest.
_TIGHTEST, _LOOSEST = 1e-16, 1e-3
# The proven interval starts somewhat below the spectrum.
_NARROWER = 1.15
_LONGEST_SWEEP = 10
# Of the residual that is allowed, for blocks that are done early.
_DROPPED = 0.5
# Right sides of a norm further from 1 are scaled, to stay within the range of float32.
_UNSCALED = 1e6
_MOST_CORRECTIONS = 12
_STALLED = "the iteration for the mass matrix stalled; use tuned=False"


class PolynomialSolver(Protocol):
    def solve(self, rows: NDArray[Any], couplings: Prepared, allowed: float) -> NDArray[Any]:
        """In place, on nodes by padded blocks. The norm of each block's residual. Collective.

        Those add up to at most `allowed`, or are at the level of rounding.
        """


class Richardson:
    """Richardson's iteration with Leja points: a recurrence whose last vector is the residual."""

    def __init__(self, mass: CompiledBackend, interval: tuple[float, float]) -> None:
        self._mass, (lo, hi) = mass, _narrowed(*interval)
        self._rate = _rate(lo, hi)
        candidates = (hi + lo) / 2 + (hi - lo) / 2 * np.cos(np.linspace(0, np.pi, 4000))
        shifts, values = [], np.ones(len(candidates))
        for _ in range(2 * _LONGEST_SWEEP + int(80 / self._rate)):
            shifts.append(candidates[values.argmax()])
            values *= abs(candidates - shifts[-1])
            values /= values.max()
        # r_{j+1} = (1 − M / z_j) r_j
        count = len(shifts)
        self._H = (np.eye(count + 1, count) - np.eye(count + 1, count, -1)) * shifts
        self._identities: dict[int, Prepared] = {}

    def solve(self, rows: NDArray[Any], couplings: Prepared, allowed: float) -> NDArray[Any]:
        mass, live = self._mass, rows.shape[1]
        couplings = couplings if mass.varying else self._identity(live)
        latest, residuals = mass.copy_of(rows), np.zeros(live)
        total, steps, aim = None, range(2), None
        while True:
            given = self._H, steps, latest, couplings, live, total, 1 / self._H.diagonal()
            swept = mass.recur(Recurrence(*given))
            latest, total, residuals[:live] = swept.last, swept.total, swept.norms[-1]
            aim = aim or _aim(allowed, swept.norms[0].sum())
            count, live = mass.layout.comm.bcast(self._next_sweep(residuals, aim, live))
            if not count:
                break
            if (steps := range(steps.stop, steps.stop + count)).stop > self._H.shape[1]:
                raise ComputationError(_STALLED)
            latest = replace(latest, blocks=live, width=live)
        rows[:] = mass.sweeper.rows(total)
        mass.pool.free_all()
        return residuals

    def _identity(self, blocks: int) -> Prepared:
        if blocks not in self._identities:
            couplings = dict.fromkeys(self._mass.multipliers, np.eye(blocks))
            self._identities = {blocks: Prepared(couplings)}
        return self._identities[blocks]

    def _next_sweep(self, residuals: NDArray[Any], aim: float, live: int) -> tuple[int, int]:
        """Its steps, if any, and its blocks."""
        if not residuals.sum() > aim:
            return 0, live
        if not self._mass.varying:
            live = min(self._mass.pool.padded(_unfinished(residuals.tolist(), aim)), live)
        steps = np.log(residuals[:live].sum() / (aim - residuals[live:].sum())) / self._rate
        return int(np.clip(2 * np.ceil(steps / 2), 2, _LONGEST_SWEEP)), live


class Refinement:
    """For a real, constant M: Chebyshev's iteration in float32, with residuals in double."""

    def __init__(self, mass: CompiledBackend, interval: tuple[float, float]) -> None:
        self._mass, (lo, hi) = mass, _narrowed(*interval)
        self._rate = _rate(lo, hi)
        # Further steps would only meet the rounding of float32.
        self._most_pairs = int(np.log(2 * lo / hi / np.finfo(np.float32).eps) / self._rate / 2)
        self._job = kernel.new("Refinement", factors=_chebyshev(lo, hi, 2 * self._most_pairs))
        for pattern in mass.sweeper.patterns.structures:
            self._job.set(matrix=pattern, values=pattern.kept["values"].astype(np.float32))

    def solve(self, rows: NDArray[Any], couplings: Prepared, allowed: float) -> NDArray[Any]:
        mass, job, columns = self._mass, self._job, COLUMNS * rows.shape[1]
        lanes = np.gcd(mass.pool.register * COLUMNS, columns)
        stride = -(-columns // (2 * lanes)) * 2 * lanes
        # Two float32 take the room of one double.
        length = stride // (2 * COLUMNS)
        right_side, other = mass.roomy(length), mass.roomy(length)
        residual = kernel.new("Vector", data=rows.ctypes.data, stride=rows.strides[0] // 8)
        job.set(lanes=lanes, stride=stride, nodes=len(rows), residual=residual, scale=1.0)
        job.set(right_side=right_side.slot.address, other=other.slot.address)
        job.set(metric=mass.sweeper.metric)
        residuals = self._corrected([], np.array([columns]))
        if not np.isfinite(size := residuals.sum()):
            # The rows have overflowed, which the caller must go on seeing.
            mass.pool.free_all()
            return residuals
        if size and not 1 / _UNSCALED < size < _UNSCALED:
            job.scale = 1 / size
            self._corrected([], np.array([columns]))
        aim = _aim(allowed, size)
        corrections: list[Any] = []
        while residuals.sum() > aim:
            if len(corrections) == _MOST_CORRECTIONS:
                raise ComputationError(_STALLED)
            widths = mass.layout.comm.bcast(self._widths(residuals, aim, 2 * lanes))
            correction = mass.roomy(length)
            job.correction = correction.slot.address
            found = self._corrected([right_side, *[other, correction] * (len(widths) // 2)], widths)
            residuals[: len(found)] = found
            corrections.append(kernel.new("Correction", data=job.correction, width=widths[0]))
        job.set(corrections=corrections, correction_count=len(corrections))
        job.residual.width = columns
        kernel.call("sum_corrections", job)
        mass.pool.free_all()
        return residuals

    def _widths(self, residuals: NDArray[Any], aim: float, register: int) -> NDArray[np.int64]:
        """The columns of each step."""
        sizes = np.add.reduceat(residuals, range(0, len(residuals), register // COLUMNS)).tolist()
        live = _unfinished(sizes, aim)
        left = aim - sum(sizes[live:])
        widths: list[int] = []
        for count in range(live, 0, -1):
            # The first step needs no product.
            steps = log(max(2 * sizes[count - 1] * live / left, 1)) / self._rate - 1
            steps = 2 * min(max(ceil(steps / 2), 1), self._most_pairs)
            widths += [min(register * count, COLUMNS * len(residuals))] * (steps - len(widths))
        return np.array(widths, np.int64)

    def _corrected(self, read: list[BlockVector], widths: NDArray[np.int64]) -> NDArray[Any]:
        """Take the steps and form the residual, which read these vectors. The blocks' norms."""
        job, mass, squares = self._job, self._mass, np.zeros(widths[0])
        job.set(steps=max(len(read) - 1, 0), widths=widths, squares=squares)
        job.residual.width = widths[0]
        for job.first_step, its_read in _sweeps(read or [None]):
            mass.sweeper.run_wavefront("refine", job, its_read, 4 * job.stride, mass.counts)
        return np.sqrt(mass.reduce(squares.reshape(-1, COLUMNS).sum(axis=1)))


def _unfinished(residuals: Sequence[float], aim: float) -> int:
    """How many of the first residuals need more steps. The last are small, and done first."""
    return max(sum(tail > _DROPPED * aim for tail in accumulate(reversed(residuals))), 1)


def _sweeps(steps: list[Any]) -> Iterator[tuple[int, list[Any]]]:
    """Even parts, each with the number of its first step."""
    length = -(-len(steps) // -(-len(steps) // _LONGEST_SWEEP))
    return ((first, steps[first : first + length]) for first in range(0, len(steps), length))


def _aim(allowed: float, size: float) -> float:
    return min(max(allowed, _TIGHTEST * size), _LOOSEST * size)


def _narrowed(lo: float, hi: float) -> tuple[float, float]:
    return min(_NARROWER * lo, hi / _NARROWER), hi


def _rate(lo: float, hi: float) -> float:
    """The logarithm of a step's gain in the long run."""
    return float(np.arccosh((hi + lo) / (hi - lo)))


def _chebyshev(lo: float, hi: float, steps: int) -> NDArray[np.float32]:
    """For each step, the factors of M x, of x, of the x before and of the right side b."""
    centre, ratio, weight, factors = (hi + lo) / 2, (hi - lo) / (hi + lo), 2.0, np.zeros((steps, 4))
    for row in factors:
        weight = 1 / (1 - ratio**2 * weight / 4)
        row[:] = -weight / centre, weight, 1 - weight, weight / centre
    # The iterates start with 0 and b / centre, for both of which the kernel reads b.
    factors[0] *= 1 / centre, 1 / centre, 0, 1
    factors[1, 2] /= centre
    return factors.astype(np.float32)
