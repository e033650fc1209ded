"""Arnoldi's method on L = Σ J^k ⊗ A_k, with vectors that grow by the blocks L reaches.

After m steps, L Q_m = Q_{m+1} H with H of size (m + 1) × m. The relation holds whether each
vector is made orthogonal to all before it or only to a short window of them.

Source: Koskela, Jarlebring and Hochstenbach, Krylov approximation of ODEs with polynomial
parameterization, algorithm 1. The window follows Gaudreault, Rainwater and Tokman's KIOPS.
"""

from collections.abc import Callable
from math import fsum, isfinite, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._blocks.operator import Couplings, Operator, Sums, Update
from .._blocks.vectors import BlockVector
from .._errors import ComputationError
from .._parallel.petsc import SCALAR

# A pass is repeated if it leaves less than this share of ‖y‖². The first is the criterion of
# Daniel, Gragg, Kaufman and Stewart; a window has no global orthogonality to defend.
_KEPT_BY_FULL = 0.5
_KEPT_BY_WINDOW = 1e-4
_MOST_PASSES = 3
# A window's oldest vector is left in y if it has less than this share, which spares reading it.
_SLIGHT = 0.04


class Arnoldi:
    """One Arnoldi process with classical Gram-Schmidt. Every call is collective.

    `start` is divided by `norm` in place. `window` is the number of vectors that each new one
    is made orthogonal to; None means all. With a `source` b, the first step is L q_1 + b and
    the first row of H is zero, so that Q exp(sH) e_1 solves c' = L c + b.
    """

    def __init__(
        self,
        operator: Operator,
        couplings: Couplings,
        new_vector: Callable[[int], BlockVector],
        start: BlockVector,
        norm: float,
        *,
        window: int | None = None,
        source: NDArray[Any] | None = None,
    ) -> None:
        self.basis = [start]
        self.steps = 0
        # The space is invariant, and the last vector is zero.
        self.broke_down = False
        self._operator = operator
        self._new_vector = new_vector
        self._window = window
        self._source = source
        self._H = np.zeros((33, 32), SCALAR)
        self._squares: list[float] = []
        # The last vector is finished by the sweep that reads it next, which saves a pass.
        self._pending = Update(1 / norm)
        self.couple(couplings)

    @property
    def H(self) -> NDArray[Any]:
        return self._H[: self.steps + 1, : self.steps]

    def couple(self, couplings: Couplings) -> None:
        """Set the matrices of multiplication. Their size limits the number of blocks."""
        self._prepared = self._operator.prepare(couplings)
        size = max(map(len, couplings.values()), default=self.basis[-1].blocks)
        reached = np.eye(size, dtype=bool)
        for coupling in couplings.values():
            reached |= coupling != 0
        # Entry k is the number of blocks of L x, if x has k + 1.
        self._reach = np.maximum.accumulate(size - np.argmax(reached[::-1], axis=0))

    def step(self) -> None:
        j, x = self.steps, self.basis[-1]
        first = 0 if self._source is None else 1
        if self._window is not None:
            first = max(first, j + 1 - self._window)
        window = self.basis[first:]
        y = self._new_vector(int(self._reach[x.blocks - 1]))
        sums = self._operator.multiply(x, self._pending, self._prepared, y, window)
        self._squares.append(sums.x_squared or 1.0)
        if j == 0 and self._source is not None:
            y.array[:, : self._source.shape[1]] += self._source
            sums = self._operator.project(y, Update(), window)
        if j == self._H.shape[1]:
            self._H = np.pad(self._H, (0, j))

        kept = _KEPT_BY_FULL if self._window is None else _KEPT_BY_WINDOW
        noise = np.finfo(float).eps ** 2 * sums.y_squared
        for passes in range(1, _MOST_PASSES + 1):
            h, remainder = self._split(sums, first)
            if len(window) == self._window and remainder >= kept * sums.y_squared:
                oldest = abs(h[0]) ** 2 * self._squares[first]
                if oldest < _SLIGHT * remainder:
                    first, window, h, remainder = first + 1, window[1:], h[1:], remainder + oldest
            self._H[first : j + 1, j] += h
            if remainder >= kept * sums.y_squared or sums.y_squared <= noise:
                break
            if passes < _MOST_PASSES:
                sums = self._operator.project(y, Update(1.0, window, -h), window)

        self.broke_down = remainder <= noise
        scale = 0.0 if self.broke_down else 1 / sqrt(remainder)
        self._H[j + 1, j] = 0.0 if self.broke_down else sqrt(remainder)
        self._pending = Update(scale, window, -scale * h)
        self.basis.append(y)
        self.steps += 1
        self._operator.counts.steps += 1
        self._operator.counts.block_steps += y.blocks

    def finish(self) -> BlockVector:
        """The last vector, q_{m+1}, which is otherwise left to the next step to complete."""
        self._operator.project(self.basis[-1], self._pending, [])
        self._pending = Update()
        return self.basis[-1]

    def _split(self, sums: Sums, first: int) -> tuple[NDArray[Any], float]:
        """y's coordinates in the window, and by Pythagoras the squared norm of the rest."""
        if not isfinite(sums.y_squared):
            raise ComputationError(
                "a product with the matrices gave NaN or overflow; check them for NaN and Inf, "
                "or rescale the problem"
            )
        h = sums.dots / np.array(self._squares[first:])
        # An exact sum, so that all ranks decide alike whatever their CPU.
        return h, sums.y_squared - fsum(h.real * sums.dots.real + h.imag * sums.dots.imag)
