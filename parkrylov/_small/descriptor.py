"""M x' = A x + b + Σ b_i g_i(τ) with a singular M, as an ODE and a map from its state to x.

Each round solves the equations without a derivative for some unknowns, and puts those into the
others; there are as many rounds as the index. The loads are then polynomials in d/dτ. The start
enters as the load M x(0) δ(τ), so one that breaks a constraint jumps at once, as the equations
make it. Gaussian elimination keeps the grading of the matrices, which rotations would lose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .forcing import Forcing
from .ladder import Ladder
from .modes import Modes

# Of a matrix whose rows and columns have the size 1, smaller pivots are rounding.
_NEGLIGIBLE = 1e-12
# By this factor an unknown without a derivative is preferred as a pivot.
_PREFERENCE = 1e7


@dataclass(frozen=True)
class Descriptor:
    """x = `lift` w + Σ_k `direct`[k] (d/dτ)^k (1, g_1, …) for τ > 0, where `inner` gives w."""

    inner: Modes | Ladder | None
    lift: NDArray[Any]
    direct: NDArray[Any]
    forcing: Forcing

    def derivatives(self, times: NDArray[Any], count: int) -> list[NDArray[Any]]:
        """x and so many derivatives in time, each with a column for each time."""
        found = [
            sum(each @ self._signals(times, k) for k, each in enumerate(self.direct, order))
            for order in range(count + 1)
        ]
        if self.inner is None:
            return list(map(np.asarray, found))
        parts = self.inner.derivatives(times, count)
        return [x + self.lift @ w for x, w in zip(found, parts, strict=True)]

    def kicks(self, times: NDArray[Any]) -> NDArray[Any]:
        """The change of x by the impulses at just these times."""
        return self.lift @ (self.inner.kicks(times) if self.inner else np.zeros((0, len(times))))

    def _signals(self, times: NDArray[Any], order: int) -> NDArray[Any]:
        return np.vstack([np.full(len(times), order == 0), self.forcing.values(times, order)])


def descriptor(
    mass: NDArray[Any],
    matrix: NDArray[Any],
    loads: NDArray[Any],
    start: NDArray[Any],
    forcing: Forcing,
    solve: Callable[..., Modes | Ladder],
) -> Descriptor:
    """`solve` takes the first four arguments for a regular M. A singular pencil raises."""
    rows, columns = _scales(mass, matrix)
    # By the power of d/dτ.
    drives = (rows[:, None] * np.column_stack([loads, mass @ start]))[None]
    mass, matrix = (rows[:, None] * each * columns for each in (mass, matrix))
    lift, direct = np.diag(columns), np.zeros_like(drives)
    while len(mass):
        kept, null = _dependent_rows(mass)
        if not len(null):
            break
        free, forced = _solved(null @ matrix, null @ drives, ~mass.any(axis=0))
        mass, matrix, drives = mass[kept], matrix[kept], drives[:, kept] + matrix[kept] @ forced
        drives = _plus_derivative(drives, -mass @ forced)
        direct = _plus_derivative(direct + lift @ forced, 0 * direct)
        mass, matrix, lift = mass @ free, matrix @ free, lift @ free
    if not len(mass):
        return Descriptor(None, lift, direct[..., :-1], forcing)
    # Divide the loads by M d/dτ − A. The quotient acts at once, and the remainder drives the ODE.
    remainder = drives[-1]
    for k in range(len(drives) - 2, -1, -1):
        quotient = np.linalg.solve(mass, remainder)
        direct[k] += lift @ quotient
        remainder = drives[k] + matrix @ quotient
    inner = solve(mass, matrix, remainder[:, :-1], np.linalg.solve(mass, remainder[:, -1]))
    return Descriptor(inner, lift, direct[..., :-1], forcing)


def _scales(mass: NDArray[Any], matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Those of rows and of columns that give M entries near 1, and A too where M is empty."""
    rows, columns = np.ones((2, len(mass)))
    own = mass.any(axis=1), mass.any(axis=0)
    for entries, changed in (abs(mass), own), (abs(matrix), (~own[0], ~own[1])):
        for _ in range(8):
            scaled = rows[:, None] * entries * columns
            for scales, axis in (rows, 1), (columns, 0):
                peaks = scaled.max(axis=axis)
                scales /= np.sqrt(np.where(changed[1 - axis] & (peaks > 0), peaks, 1))
    return rows, columns


def _dependent_rows(mass: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The numbers of some rows that span the others, and combinations of rows that vanish."""
    triangle, order = scipy.linalg.qr(mass.T, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(abs(triangle.diagonal()) > _NEGLIGIBLE)
    null = np.zeros((len(mass) - rank, len(mass)), mass.dtype)
    null[:, order[rank:]] = np.eye(len(null))
    null[:, order[:rank]] = -np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]).T
    return np.sort(order[:rank]), null


def _solved(
    constraints: NDArray[Any], drives: NDArray[Any], is_algebraic: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """K and F such that x = K z + F g solves `constraints` x + `drives` g = 0 for every z."""
    count, size = constraints.shape
    peaks = abs(constraints).max(axis=1, keepdims=True)
    if not peaks.all():
        raise np.linalg.LinAlgError("a constraint is empty")
    constraints, drives = constraints / peaks, drives / peaks
    weighted = constraints * np.where(is_algebraic, _PREFERENCE, 1)
    order = scipy.linalg.qr(weighted, mode="r", pivoting=True, check_finite=False)[1]
    pivots, others = order[:count], np.sort(order[count:])
    free = np.eye(size, dtype=constraints.dtype)[:, others]
    free[pivots] = -np.linalg.solve(constraints[:, pivots], constraints[:, others])
    forced = np.zeros((len(drives), size, drives.shape[2]), drives.dtype)
    forced[:, pivots] = -np.linalg.solve(constraints[None][..., pivots], drives)
    return free, forced


def _plus_derivative(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """first + second · d/dτ, for polynomials of one degree along the first axis."""
    return np.concatenate([first, 0 * first[:1]]) + np.concatenate([0 * second[:1], second])
