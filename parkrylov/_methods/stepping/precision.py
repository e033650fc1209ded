"""Choose the blocks of a Newton basis that are small enough for float32, and count their rounding.

Only their storage is coarse. Rounding q_{j+1} is a fault in step j, and these add up as squares.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._krylov.newton import MOST_STEPS, Newton

# The most that blocks are expected to grow in one sweep.
_STEEPEST = 30.0


class Precision:
    """For a segment of this span. `roundoff` is that of a coarse block, times its polynomial."""

    def __init__(self, newton: Newton, span: float, roundoff: float, aim: float) -> None:
        self._newton, self._aim = newton, aim
        # The fault for a coarse part of norm 1. It also rounds what the sum has read of the vector.
        self._unit_faults = 2 * roundoff * newton.H.diagonal(-1)
        self._costs = self._unit_faults * newton.weights(span)
        # The norm of the coarse part that each step has made.
        self._sizes = np.zeros(MOST_STEPS)
        # The largest norm that the blocks from each one on have had.
        self._tails = np.zeros(0)
        # So many blocks have been too large at some time.
        self._large = 1

    @property
    def spent(self) -> float:
        return float(np.linalg.norm(self._costs * self._sizes))

    def precise(self, blocks: int) -> int:
        """How many of so many blocks need double precision in the next sweep."""
        # Without a small block that is not zero, nothing shows that those beyond will be small.
        return self._large if self._tails[self._large :].any() else blocks

    def enter(self, steps: range, norms: NDArray[Any], precise: int) -> None:
        """The norms of the vectors made, as steps by blocks, of which so many were precise."""
        self._sizes[steps] = np.linalg.norm(norms[:, precise:], axis=1)
        self.watch(np.sqrt(np.mean(norms**2, axis=0)), steps.stop)

    def watch(self, norms: NDArray[Any], step: int) -> None:
        """Note which blocks would be too large, if the vectors from this step on had these norms."""
        tails = np.sqrt(np.cumsum(norms[::-1] ** 2))[::-1]
        before = np.pad(self._tails, (0, max(len(tails) - len(self._tails), 0)))[: len(tails)]
        self._tails = np.maximum(tails, before)
        # A tail that has passed its largest size so far is taken to go on growing.
        trends = self._tails / np.maximum(before, self._tails / _STEEPEST + np.finfo(float).tiny)
        expected = np.linalg.norm(self._costs[step:]) * tails * (trends if before.any() else 1)
        self._large = max(self._large, int(np.flatnonzero(expected > self._aim).max(initial=0)) + 1)

    def errors(self, spans: NDArray[Any]) -> NDArray[Any]:
        faults = self._unit_faults * self._sizes
        return np.linalg.norm(faults[:, None] * self._newton.weights(spans), axis=0)
