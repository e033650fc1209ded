"""One segment in time: an Arnoldi process from a state, used as far as its residual allows.

The number of blocks is capped for the segment. What L pushes past the cap, the spill, joins the
residual, and is measured from the last blocks of the approximation at several times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.operator import NO_UPDATE, Couplings, Tail
from ..._blocks.vectors import BlockVector, padded
from ..._krylov.residual import Residual
from ..._parallel.petsc import SCALAR, logged
from ..._small.expansion import Meaning
from ..._small.exponential import expm
from ..._small.ranges import Powers
from .engine import Engine
from .state import State

# The spill is known only at the stations.
_BETWEEN_STATIONS = 1.5


@dataclass(frozen=True)
class Spill:
    """The part of L that leads out of the segment's blocks, from block `first` on."""

    first: int
    couplings: Couplings
    # The polynomials that it reaches, and the largest value of each.
    indices: tuple[Powers, ...]
    largest_values: NDArray[Any]


@dataclass
class Segment:
    """c(start + s) ≈ `scale` · Q exp(sH) e_1. The basis lasts until the next segment begins."""

    start: float
    meaning: Meaning
    scale: float
    basis: Sequence[BlockVector]
    H: NDArray[Any]
    residual: Residual
    # The largest ‖q_{m+1}(x)‖ on each cell.
    residual_size: NDArray[Any]
    # Times, and the integral of the spill up to each.
    spilled: tuple[NDArray[Any], NDArray[Any]]
    # The size of the spill into each polynomial, at each of those times.
    spill_sizes: NDArray[Any] | None = None

    def coordinates(self, spans: Sequence[float] | NDArray[Any]) -> NDArray[Any]:
        """exp(sH) e_1 for each s, as rows."""
        with logged("Small"):
            return np.array([expm(span * self.H[:-1])[:, 0] for span in spans])

    def errors(self, spans: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The error on each cell that is committed up to each s, and apart from it the rounding."""
        residual = self.residual
        # A span that rounding has pushed just past a grid point is not charged up to the next.
        within = spans - 4 * np.finfo(float).eps * (self.start + spans)
        krylov, spilled, rounding = (
            values[np.minimum(np.searchsorted(times, within), len(times) - 1)] * (spans > 0)
            for times, values in (
                (residual.times, residual.krylov),
                self.spilled,
                (residual.times, residual.rounding),
            )
        )
        errors = np.outer(krylov, self.residual_size) + spilled[:, None]
        return self.scale * errors, self.scale * rounding

    def states(
        self, engine: Engine, clocks: Sequence[float], spill: Spill | None = None
    ) -> list[State]:
        """The states at these rising clocks; the spill up to the last, if asked. Collective."""
        spans = np.array(clocks) - self.start
        shape = (engine.layout.local_size, padded(len(self.meaning)))
        arrays = [np.empty(shape, SCALAR) for _ in clocks]
        basis = self.basis[:-1]
        if spill is None or basis[-1].blocks <= spill.first:
            engine.operator.combine(basis, self.coordinates(spans), arrays)
        else:
            stations = _stations(spans[-1], float(np.linalg.norm(self.H, 1)), engine.is_small)
            out = engine.workspace.new((len(self.meaning) - spill.first) * len(stations))
            tail = Tail(spill.first, len(self.meaning), self.coordinates(stations).T, out)
            engine.operator.combine(basis, self.coordinates(spans), arrays, tail)
            self.spill_sizes = _spill_sizes(engine, spill, out, len(stations))
            self.spilled = stations, _integral(self.spill_sizes.sum(axis=0), stations)
        return [
            State(clock, self.meaning, array, self.scale)
            for clock, array in zip(clocks, arrays, strict=True)
        ]


MOST_STATIONS = 16


def _stations(span: float, norm: float, is_small: bool) -> NDArray[Any]:
    """Times that reach back to where a stiff solution still moves. 4 divides their number."""
    ratio = 0.8 if is_small else 0.7
    needed = np.log(max(span * norm / (2 if is_small else 12), 1)) / -np.log(ratio)
    count = int(min(4 * (needed // 4 + 1), MOST_STATIONS))
    return span * (ratio ** max(needed / count, 1)) ** np.arange(count - 1, -1, -1)


def _spill_sizes(engine: Engine, spill: Spill, tail: BlockVector, stations: int) -> NDArray[Any]:
    operator = engine.operator
    couplings = {powers: np.kron(c, np.eye(stations)) for powers, c in spill.couplings.items()}
    out = engine.workspace.new(len(spill.indices) * stations)
    operator.multiply(tail, NO_UPDATE, operator.prepare(couplings), out, [])
    return spill.largest_values[:, None] * operator.block_norms(out.array).reshape(-1, stations)


def _integral(sizes: NDArray[Any], stations: NDArray[Any]) -> NDArray[Any]:
    highest = np.maximum(sizes, np.append(0, sizes[:-1]))
    return _BETWEEN_STATIONS * np.cumsum(highest * np.diff(stations, prepend=0))
