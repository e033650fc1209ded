"""Arnoldi's method on L = Σ J^k ⊗ A_k, with vectors that grow by the blocks L reaches.

After m steps, L Q_m = Q_{m+1} H with H of size (m + 1) × m. The relation holds whether each
vector is made orthogonal to all before it or only to a short window of them.

A window's coefficients change slowly. So its first pass subtracts those of the step before, in
the same sweep as the product, and another follows only if the inner products show the need.

Source: Koskela, Jarlebring and Hochstenbach, Krylov approximation of ODEs with polynomial
parameterization, algorithm 1. The window follows Gaudreault, Rainwater and Tokman's KIOPS.
"""

from math import fsum, isfinite, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.protocol import NO_UPDATE, Backend, Couplings, Sums, Update
from .._backends.vectors import BlockVector
from .._errors import ComputationError
from .._parallel.petsc import SCALAR

# A pass is repeated if it leaves less than this share of ‖y‖². The first is the criterion of
# Daniel, Gragg, Kaufman and Stewart; a window has no global orthogonality to defend.
_KEPT_BY_FULL = 0.5
_KEPT_BY_WINDOW = 1e-4
_MOST_PASSES = 3
# After a forecast, y needs no pass if it would leave this share, and ‖y‖² is this near to 1.
_KEPT_BY_FORECAST = 0.65
_UNEVEN = 4.0


class Arnoldi:
    """One Arnoldi process with classical Gram-Schmidt. Every call is collective.

    `start` is divided by `norm` in place. `window` is the number of vectors that each new one
    is made orthogonal to; None means all. With a `source` b, the first step is L q_1 + b and
    the first row of H is zero, so that Q exp(sH) e_1 solves c' = L c + b. Each new vector
    gets memory for `room` blocks, so that a later process can use it again.
    """

    def __init__(
        self,
        backend: Backend,
        couplings: Couplings,
        start: BlockVector,
        norm: float,
        *,
        window: int | None = None,
        source: BlockVector | None = None,
        room: int = 0,
    ) -> None:
        self.basis = [start]
        self.steps = 0
        # The space is invariant, and the last vector is zero.
        self.broke_down = False
        self._backend, self._room = backend, room
        self._window = window
        self._source = source
        self._H = np.zeros((33, 32), SCALAR)
        # Inner products within the basis; those beyond the window are not known.
        self._gram = np.eye(33, dtype=SCALAR)
        # What the last step would have subtracted and divided by, had its vectors had norm 1.
        self._forecast: tuple[NDArray[Any], float] | None = None
        # The last vector is finished by the sweep that reads it next, which saves a pass.
        self._pending = Update(1 / norm)
        self.couple(couplings)

    @property
    def H(self) -> NDArray[Any]:
        return self._H[: self.steps + 1, : self.steps]

    def couple(self, couplings: Couplings) -> None:
        """Set the matrices of multiplication. Their size limits the number of blocks."""
        self._prepared = self._backend.prepare(couplings)
        size = max(map(len, couplings.values()), default=self.basis[-1].blocks)
        reached = np.eye(size, dtype=bool) | self._backend.has_varying_mass
        for coupling in couplings.values():
            reached |= coupling != 0
        # Entry k is the number of blocks of L x, if x has k + 1.
        self._reach = np.maximum.accumulate(size - np.argmax(reached[::-1], axis=0))

    def step(self) -> None:
        j, x = self.steps, self.basis[-1]
        first = 0 if self._source is None else 1
        if self._window is not None:
            first = max(first, j + 1 - self._window)
        window, rows = self.basis[first:], slice(first, j + 1)
        if j + 1 == self._H.shape[1]:
            self._H, self._gram = (np.pad(array, (0, j + 1)) for array in (self._H, self._gram))
        column, gram = self._H[:, j], self._gram[rows, rows]

        # From here on, y = scale · (L x − Q column).
        y = self._backend.new(int(self._reach[x.blocks - 1]), self._room)
        scale, finish = 1.0, NO_UPDATE
        if j == 0 and self._source is not None:
            finish = Update(1.0, [self._source], np.ones(1))
        if self._forecast is not None:
            size = sqrt(gram[-1, -1].real)
            column[rows] = self._forecast[0] * size / np.sqrt(gram.diagonal().real)
            scale = 1 / (self._forecast[1] * size)
            finish = Update(scale, window, -scale * column[rows])
        sums = self._backend.multiply(x, self._pending, self._prepared, y, window, finish)
        if self._pending.changes:
            self._gram[j, j] = sums.x_squared or 1.0

        kept = _KEPT_BY_FULL if self._window is None else _KEPT_BY_WINDOW
        noise = np.finfo(float).eps ** 2 * (sums.y_squared + fsum(abs(scale * column[rows]) ** 2))
        h, remainder = self._split(sums, gram)
        for _ in range(_MOST_PASSES - 1):
            if remainder >= kept * sums.y_squared or sums.y_squared <= noise:
                break
            column[rows] += h / scale
            sums = self._backend.project(y, Update(1.0, window, -h), window)
            h, remainder = self._split(sums, gram)
        if remainder < _KEPT_BY_WINDOW * sums.y_squared:
            # Pythagoras has lost its digits, so what remains is measured, and kept as it is.
            column[rows] += h / scale
            sums = self._backend.project(y, Update(1.0, window, -h), window)
            h, remainder = 0 * h, sums.y_squared
        self.broke_down = bool(remainder <= noise)
        norm = 0.0 if self.broke_down else sqrt(remainder)

        exact = column[rows] + h / scale
        if self._forecast is not None and _is_close_enough(remainder, sums.y_squared):
            column[j + 1], self._pending = 1 / scale, NO_UPDATE
            self._gram[rows, j + 1], self._gram[j + 1, rows] = sums.dots, sums.dots.conj()
            self._gram[j + 1, j + 1] = sums.y_squared
        else:
            column[rows], column[j + 1] = exact, norm / scale
            inverse = 1 / norm if norm else 0.0
            self._pending = Update(inverse, window, -inverse * h)
            self._gram[j + 1, j + 1] = 1
        self._forecast = None
        if len(window) == self._window and norm:
            sizes = np.sqrt(gram.diagonal().real)
            self._forecast = exact * sizes / sizes[-1], norm / scale / sizes[-1]
        self.basis.append(y)
        self.steps += 1
        self._backend.counts.steps += 1
        self._backend.counts.block_steps += y.blocks

    def finish(self) -> BlockVector:
        """The last vector, q_{m+1}, which is otherwise left to the next step to complete."""
        if self._pending.changes:
            self._backend.project(self.basis[-1], self._pending, [])
        self._pending = NO_UPDATE
        return self.basis[-1]

    def _split(self, sums: Sums, gram: NDArray[Any]) -> tuple[NDArray[Any], float]:
        """y's coordinates in the window, and by Pythagoras the squared norm of the rest.

        No library sums anything here, so that all ranks decide alike whatever their CPU.
        """
        if not isfinite(sums.y_squared):
            raise ComputationError(
                "a product with the matrices gave NaN or overflow; check them for NaN and Inf, "
                "or rescale the problem"
            )
        h = sums.dots / gram.diagonal().real if self._window is None else _solved(gram, sums.dots)
        return h, sums.y_squared - fsum(h.real * sums.dots.real + h.imag * sums.dots.imag)


def _is_close_enough(remainder: float, y_squared: float) -> bool:
    """Whether y is so near to a unit vector orthogonal to the window that it can stay."""
    return remainder > _KEPT_BY_FORECAST * y_squared and 1 / _UNEVEN < y_squared < _UNEVEN


def _solved(gram: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """Gauss-Jordan elimination on a few rows of a positive definite matrix."""
    rows = np.column_stack([gram, right]).tolist()
    for i in range(len(rows)):
        pivot = [entry / rows[i][i] for entry in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return np.array([row[-1] for row in rows], SCALAR)
