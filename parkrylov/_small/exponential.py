"""Exponentials of small dense matrices. Every rank computes them.

`expm` and the orbits are accurate relative to the norm of the matrix, which suits a Krylov step.
A *flow* is the solution of M y' = A y + b at any time from 0 to 1. It keeps the digits of slow
modes beside fast ones, which `expm` loses: on diag(−1e12, −1), from the fourth on.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from numpy.typing import NDArray

EPSILON = float(np.finfo(float).eps)
_TAYLOR_TERMS = 18
# The ladder starts from a step whose matrix has this norm, where this many terms suffice.
_FIRST_RUNG, _RUNG_TERMS = 2.0**-6, 7
# This pole gives exp(z) to rounding by this degree, for all real z below the slack.
_POLE, _SERIES_DEGREE, _SLACK = 24.0, 34, 0.5


def expm(matrix: NDArray[Any]) -> NDArray[Any]:
    """The exponential of a dense matrix."""
    # Left to scale by itself, scipy overflows on a stiff 2×2 matrix in some releases, and makes
    # a hundred times the rounding that we allow for in others. Some lose digits from order 400 on.
    squarings = max(int(np.frexp(np.linalg.norm(matrix, 1))[1]), 0)
    library = scipy.linalg if len(matrix) < 400 else scipy.sparse.linalg
    result = library.expm(matrix * 0.5**squarings)
    for _ in range(squarings):
        result = result @ result
    return result


def orbit_at(matrix: NDArray[Any], times: NDArray[Any]) -> NDArray[Any]:
    """exp(sH) e_1 for each s ≥ 0 as a column, at the price of one exponential."""
    longest = float(times.max()) or 1.0
    step = longest * 0.5 ** max(int(np.frexp(longest * np.linalg.norm(matrix, 1))[1]), 0)
    counts, rests = np.divmod(times, step)
    columns = first = np.eye(len(matrix), 1, dtype=matrix.dtype)
    for term in range(_TAYLOR_TERMS, 0, -1):
        columns = first + matrix @ columns * (rests / term)
    jump = expm(matrix * step)
    while True:
        counts, odd = np.divmod(counts, 2)
        columns[:, odd > 0] = jump @ columns[:, odd > 0]
        if not counts.any():
            return columns
        jump = jump @ jump


def orbit(matrix: NDArray[Any], span: float, points: int = 64) -> tuple[NDArray[Any], NDArray[Any]]:
    """Times s from 0 to `span`, and exp(sH) e_1 at each as a column.

    Each doubling of s gets so many `points`, a power of two, so the grid sees a stiff start as
    well as the end. Entries may overflow.
    """
    octaves = int(np.ceil(np.log2(max(span * float(np.linalg.norm(matrix, 1)), 1))))
    start = span / 2**octaves
    jump = expm(matrix * (start / points))
    uniform = np.eye(len(matrix), 1, dtype=matrix.dtype)
    while uniform.shape[1] < points:
        uniform = np.hstack([uniform, jump @ uniform])
        jump = jump @ jump
    fractions = np.arange(points) / points
    times, columns = [start * fractions], [uniform]
    for _ in range(octaves):
        later = jump @ uniform
        times.append(start * (1 + fractions))
        columns.append(later)
        uniform = np.hstack([uniform[:, ::2], later[:, ::2]])
        jump = jump @ jump
        start *= 2
    return np.concatenate([*times, [span]]), np.hstack([*columns, jump[:, :1]])


@dataclass(frozen=True)
class Modes:
    """y(τ) = V (exp(τΛ) start + τ φ_1(τΛ) drive)."""

    vectors: NDArray[Any]
    rates: NDArray[Any]
    start: NDArray[Any]
    drive: NDArray[Any]
    real: bool

    def states(self, times: NDArray[Any]) -> NDArray[Any]:
        """y as columns."""
        change = np.expm1(np.outer(self.rates, times))
        still = (self.rates == 0)[:, None]
        integral = np.where(still, times, change / np.where(still, 1, self.rates[:, None]))
        return self._combine((1 + change) * self.start[:, None] + integral * self.drive[:, None])

    def both(self, times: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """y and y' as columns."""
        first = self.rates * self.start + self.drive
        return self.states(times), self._combine(
            np.exp(np.outer(self.rates, times)) * first[:, None]
        )

    def _combine(self, amplitudes: NDArray[Any]) -> NDArray[Any]:
        columns = self.vectors @ amplitudes
        return columns.real if self.real else columns


@dataclass(frozen=True)
class Ladder:
    """y by scaling and squaring, which needs no eigenvectors. A last unknown, 1, carries b."""

    generator: NDArray[Any]
    start: NDArray[Any]

    def states(self, times: NDArray[Any]) -> NDArray[Any]:
        return self.both(times)[0]

    def both(self, times: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """y and y' as columns. Each time takes the rungs that its binary digits name."""
        size = float(np.linalg.norm(self.generator[:, :-1], 1))
        rungs = int(np.ceil(np.log2(max(size / _FIRST_RUNG, 1))))
        step = 2.0**-rungs
        counts = np.tile(np.floor(times / step), 2)
        rests = np.tile(times, 2) - counts * step
        firsts = np.column_stack([self.start, self.generator @ self.start])
        columns = np.repeat(firsts, len(times), axis=1)
        columns = columns + _exp_minus_one(self.generator, columns, rests)
        # exp − I rather than exp, so that slow modes keep their digits beside fast ones.
        change = _exp_minus_one(self.generator, np.eye(len(self.start)), step)
        while True:
            counts, odd = np.divmod(counts, 2)
            columns[:, odd > 0] += change @ columns[:, odd > 0]
            if not counts.any():
                return columns[:-1, : len(times)], columns[:-1, len(times) :]
            change = 2 * change + change @ change


Flow: TypeAlias = Modes | Ladder


def ladder(generator: NDArray[Any], drive: NDArray[Any], start: NDArray[Any]) -> Ladder:
    """The flow of y' = generator y + drive."""
    augmented = np.pad(np.column_stack([generator, drive]), ((0, 1), (0, 0)))
    return Ladder(augmented, np.append(start, 1))


def modes(
    mass: NDArray[Any],
    matrix: NDArray[Any],
    source: NDArray[Any],
    start: NDArray[Any],
    *,
    shift: float,
    hermitian: bool,
    accuracy: float,
) -> Modes | None:
    """The flow by eigenvectors, or None if they are too near to dependent for this accuracy.

    They come from (σM − A)⁻¹M. With σ midway between the slow and the fast rates, both ends lose
    only the square root of the stiffness to rounding.
    """
    shifted = shift * mass - matrix
    real = not any(np.iscomplexobj(each) for each in (shifted, source, start))
    try:
        if hermitian:
            inverses, vectors = scipy.linalg.eigh(mass, shifted, check_finite=False)
            start, drive = np.array([shifted @ start, source]) @ vectors.conj()
            return Modes(vectors, shift - 1 / inverses, start, drive / inverses, real)
    except np.linalg.LinAlgError:
        pass
    try:
        solved = np.linalg.solve(shifted, np.column_stack([mass, source]))
        inverses, vectors = np.linalg.eig(solved[:, :-1])
        start, drive = np.linalg.solve(vectors, np.column_stack([start, solved[:, -1]])).T
    except np.linalg.LinAlgError:
        return None
    rates, drive = shift - 1 / inverses, drive / inverses
    parts = np.column_stack([start, drive, drive / np.maximum(abs(rates), 1)])
    sums, terms = np.linalg.norm(vectors @ parts, axis=0), np.linalg.norm(parts, axis=0)
    cancellation = max(accuracy / (EPSILON * shift), 10)
    if np.all(np.isfinite(terms)) and np.all(terms <= cancellation * sums):
        return Modes(vectors, rates, start, drive, real)
    return None


def dissipative_state(
    mass: NDArray[Any], matrix: NDArray[Any], source: NDArray[Any], start: NDArray[Any]
) -> NDArray[Any] | None:
    """y(1) for Hermitian M and A, at a tenth of the cost of the modes; None if a mode grows.

    With z a rate, w = (σ + z) / (σ − z) lies in [-1, 1], and exp(z) is a Chebyshev series in w.
    """
    factorise, solve = scipy.linalg.get_lapack_funcs(("potrf", "potrs"), (mass, matrix))
    if factorise(_SLACK * mass - matrix, overwrite_a=True, clean=False)[1]:
        return None
    factor, failed = factorise((_POLE + _SLACK) * mass - matrix, overwrite_a=True, clean=False)
    if failed:
        return None
    # Clenshaw's recurrence, for the initial value and the source at once.
    terms = _series_in_w() @ np.array([start, solve(factor, source)[0]])
    later = latest = np.zeros_like(terms[0])
    for degree in range(len(terms) - 1, -1, -1):
        image = 2 * _POLE * solve(factor, mass @ later)[0] - later
        later, latest = terms[degree] + (2 if degree else 1) * image - latest, later
    return later


@cache
def _series_in_w() -> NDArray[Any]:
    """The coefficients of exp(z) and of (σ − z) φ_1(z), with z and σ moved by the slack."""
    w = np.cos(np.pi * (np.arange(256) + 0.5) / 256)
    z = _POLE * (w - 1) / (w + 1) + _SLACK
    values = np.column_stack([np.exp(z), (_POLE + _SLACK - z) * np.expm1(z) / z])
    return np.polynomial.chebyshev.chebfit(w, values, _SERIES_DEGREE)


def _exp_minus_one(generator: NDArray[Any], columns: NDArray[Any], steps: Any) -> NDArray[Any]:
    total = np.zeros_like(columns)
    for term in range(_RUNG_TERMS, 0, -1):
        total = generator @ (columns + total) * (steps / term)
    return total
