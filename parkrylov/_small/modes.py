"""The solution of M x' = A x + b + Σ b_i g_i(τ) for τ from 0 to 1, by the eigenvectors of a pencil.

The loads b, b_1, … are the columns of one array.
"""

from dataclasses import dataclass
from functools import cache
from math import factorial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .exponential import EPSILON
from .forcing import Forcing

# This pole gives exp(z) to rounding by this degree, for all real z below the slack.
_POLE, _SERIES_DEGREE, _SLACK = 24.0, 34, 0.5


@dataclass(frozen=True)
class Modes:
    """x = V z, where z' = Λ z + `drives` (1, g_1, …) and z(0) = `start`."""

    vectors: NDArray[Any]
    rates: NDArray[Any]
    start: NDArray[Any]
    drives: NDArray[Any]
    forcing: Forcing
    real: bool

    def derivatives(self, times: NDArray[Any], count: int) -> list[NDArray[Any]]:
        """x and so many derivatives in time, each with a column for each time."""
        rates, start, drive = self.rates[:, None], self.start[:, None], self.drives[:, :1]
        change, still = np.expm1(rates * times), rates == 0
        integral = np.where(still, times, change / np.where(still, 1, rates))
        found = [(1 + change) * start + integral * drive]
        if count:
            slopes = np.exp(rates * times) * (rates * start + drive)
            found += [slopes * rates**k for k in range(count)]
        for k, drive in enumerate(self.drives.T[1:]):
            parts = self._responses(k, times, count)
            found = [z + drive[:, None] * part for z, part in zip(found, parts, strict=True)]
        return list(map(self._combined, found))

    def integral(self, times: NDArray[Any]) -> NDArray[Any]:
        """∫x from 0 to each time, where there are no signals."""
        z = np.outer(self.rates, times)
        series = sum(z**k / factorial(k + 2) for k in range(8))
        phi2 = np.where(abs(z) < 0.05, series, (np.expm1(z) / z - 1) / z)
        phi1 = np.where(z == 0, 1, np.expm1(z) / z)
        parts = phi1 * self.start[:, None] + times * phi2 * self.drives[:, :1]
        return self._combined(times * parts)

    def blur(self, shift: float) -> float:
        """The share of x that `modes` loses with this shift, in the phase of a fast oscillation."""
        gaps, lives = abs(shift - self.rates), 1 / np.maximum(-self.rates.real, 1)
        sizes = abs(self.start) + abs(self.drives).sum(axis=1) * lives
        phases = EPSILON * gaps / gaps.min() * abs(self.rates.imag) * lives
        return float(np.linalg.norm(phases * sizes) / (np.linalg.norm(sizes) or 1))

    def kicks(self, times: NDArray[Any]) -> NDArray[Any]:
        """The change of x by the impulses at just these times."""
        return self._combined(self.drives[:, 1:] @ self.forcing.kicks(times))

    def _combined(self, amplitudes: NDArray[Any]) -> NDArray[Any]:
        columns = self.vectors @ amplitudes
        return columns.real if self.real else columns

    def _responses(self, k: int, times: NDArray[Any], count: int) -> list[NDArray[Any]]:
        """Those of the modes to the signal k, and so many derivatives."""
        forcing, rates = self.forcing, self.rates[:, None]
        signal = forcing.signals[k]
        found = [forcing.responses(k, self.rates, times)]
        for order in range(count):
            if order == 0 and count > 1 and not signal.impulses.any():
                # Λz + g cancels in a fast mode, and further derivatives would magnify that.
                slope = forcing.slopes.responses(k, self.rates, times)
                first = np.exp(rates * times) * signal.values(0.0)
                found.append(slope + first + forcing.slopes.kicks(times)[k])
            else:
                last = found[-1] + (0 if order else forcing.kicks(times)[k])
                found.append(rates * last + forcing.values(times, order)[k])
        return found


def modes(
    mass: NDArray[Any],
    matrix: NDArray[Any],
    loads: NDArray[Any],
    start: NDArray[Any],
    forcing: Forcing,
    *,
    shift: float,
    hermitian: bool,
    accuracy: float,
) -> Modes | None:
    """The modes, or None if they are too near to dependent for this accuracy.

    They come from (σM − A)⁻¹M. With σ midway between the slow and the fast rates, both ends lose
    only the square root of the stiffness to rounding.
    """
    shifted, size = shift * mass - matrix, len(start)
    real = forcing.is_real and not any(map(np.iscomplexobj, (shifted, loads, start)))
    try:
        if hermitian:
            inverses, vectors = scipy.linalg.eigh(mass, shifted, check_finite=False)
            data = vectors.conj().T @ np.column_stack([shifted @ start, loads])
            drives = data[:, 1:] / inverses[:, None]
            return Modes(vectors, shift - 1 / inverses, data[:, 0], drives, forcing, real)
    except np.linalg.LinAlgError:
        pass
    try:
        right = np.column_stack([mass, loads])
        solved = solve_scaled(shifted, right)
        # Pivots that suit the largest entries blur a fast mode's damping. Refinement mends that.
        solved += solve_scaled(shifted, right - shifted @ solved)
        inverses, vectors = np.linalg.eig(solved[:, :size])
        data = np.linalg.solve(vectors, np.column_stack([start, solved[:, size:]]))
    except np.linalg.LinAlgError:
        return None
    rates, drives = shift - 1 / inverses, data[:, 1:] / inverses[:, None]
    parts = np.column_stack([data[:, 0], drives, drives / np.maximum(abs(rates), 1)[:, None]])
    sums, terms = np.linalg.norm(vectors @ parts, axis=0), np.linalg.norm(parts, axis=0)
    cancellation = max(accuracy / (EPSILON * shift), 10)
    if np.all(np.isfinite(terms)) and np.all(terms <= cancellation * sums):
        return Modes(vectors, rates, data[:, 0], drives, forcing, real)
    return None


def solve_scaled(matrix: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """With rows of one size, so that pivoting does not spread a huge one over the others."""
    scales = 2.0 ** -np.frexp(abs(matrix).max(axis=1, initial=0))[1]
    return np.linalg.solve(scales[:, None] * matrix, (scales * right.T).T)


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
