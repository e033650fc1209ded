"""A Krylov basis whose recurrence is known beforehand: q_{j+1} ∝ (L − z_j) q_j.

The shifts z_j are Leja points on a *spectral enclosure*, the convex hull of some Ritz values, so
that the vectors stay independent without inner products. They come in pairs, conjugate or real,
which keeps H real and tridiagonal. L Q_m = Q_{m+1} H holds for any shifts. Poor ones cost steps,
never accuracy.

Source: Bai, Hu and Reichel, A Newton basis GMRES implementation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._parallel.petsc import logged
from .._small.exponential import orbit
from .residual import IN_THE_SUM, ROUNDOFF, integral

MOST_STEPS = 224
# Ritz values lie somewhat inside the spectrum.
_INFLATION = 1.04
_CANDIDATES = 6000


@dataclass(frozen=True)
class Newton:
    """What H alone tells of the approximation Q y(s), y(s) = exp(sH) e_1."""

    H: NDArray[Any]

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.H, 1))

    @cached_property
    def _orbit(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Times that reach past all use, y at each, and the integral of |y_j| up to each."""
        with logged("Small"):
            times, y = orbit(self.H[:-1], MOST_STEPS**2 / 4 / self.norm, 128)
        return times, y, integral(times, abs(y))

    def coordinates(self, span: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Times that resolve y(s) and reach the span, and y at each as a column."""
        times, y, _ = self._orbit
        count = np.searchsorted(times, span) + 1
        return times[:count], y[:, :count]

    def weights(self, spans: Any) -> NDArray[Any]:
        """∫ |y_j| up to each s, along the first axis: the error per unit of a fault in step j."""
        times, _, integrals = self._orbit
        place = np.interp(spans, times, np.arange(len(times)))
        below = np.minimum(place.astype(int), len(times) - 2)
        share = place - below
        return (1 - share) * integrals[:, below] + share * integrals[:, below + 1]

    def residuals(self, spans: Any) -> NDArray[Any]:
        """The Krylov error after each step, along the first axis, if its vector has norm 1."""
        return (self.H.diagonal(-1) * self.weights(spans).T).T

    def reach(self, steps: int, rate: float) -> float:
        """The longest span over which so many steps keep the Krylov error to this rate."""
        times, _, integrals = self._orbit
        too_long = self.H[steps, steps - 1] * integrals[steps - 1] > rate * times
        return float(times[too_long.argmax() - 1])

    def steps(self, spans: Any, rate: float) -> Any:
        """The steps that keep the Krylov error to this rate over each span; more if none do."""
        enough = self.residuals(spans)[1::2] <= rate * spans
        return 2 * np.concatenate([enough, np.ones_like(enough[:1])]).argmax(axis=0) + 2

    def rounding(self, spans: Any, sizes: NDArray[Any], product_error: float) -> NDArray[Any]:
        """As in `Residual`, for vectors of these norms."""
        times, y, _ = self._orbit
        terms = abs(y[: len(sizes)]) * sizes[:, None]
        in_the_sum = IN_THE_SUM * np.maximum.accumulate(terms.sum(axis=0))
        faults = 2 * max(product_error, float(ROUNDOFF * self.norm)) * np.linalg.norm(terms, axis=0)
        return np.interp(spans, times, integral(times, faults) + in_the_sum)


def ritz_values(H: NDArray[Any], gram: NDArray[Any]) -> NDArray[Any]:
    """Those of an Arnoldi process whose basis has these inner products."""
    squares, vectors = scipy.linalg.eigh(gram[:-1, :-1])
    clear = squares > 1e-10 * squares[-1]
    orthonormal = vectors[:, clear] / np.sqrt(squares[clear])
    return np.linalg.eigvals(orthonormal.conj().T @ gram[:-1] @ H @ orthonormal)


def newton_matrix(ritz: NDArray[Any]) -> NDArray[Any]:
    """H, scaled so that each polynomial has the maximum 1 on the enclosure.

    The first shift is 0, which lets a source enter as it does in Arnoldi's method.
    """
    border = _border(_INFLATION * ritz)
    radius = abs(border).max()
    H, values = np.zeros((MOST_STEPS + 1, MOST_STEPS)), np.ones(len(border), complex)
    for j in range(0, MOST_STEPS, 2):
        best = border[abs(values).argmax()] if j else 0j
        half = values * (border - best.real)
        scale = abs(half).max()
        second = border[abs(half).argmax()] if j else -radius
        shift, square = best.real, best.imag**2
        # On a set that is thinner than the points are apart, a conjugate would repeat the shift.
        if not j or 2 * j * max(best.imag, second.imag) < radius:
            shift, square = second.real, 0.0
        values = half * (border - shift) + square * values
        peak = abs(values).max()
        H[j : j + 3, j : j + 2] = [[best.real, -square / scale], [scale, shift], [0, peak / scale]]
        values /= peak
    return H


def _border(ritz: NDArray[Any]) -> NDArray[Any]:
    """Points on the upper half of a convex set around 0, these values and their conjugates.

    It is cut off at the imaginary axis. Beyond it, a Ritz value mostly stems from non-normality.
    """
    corners = _hull(np.minimum(ritz.real, 0) + 1j * abs(ritz.imag))
    corners = corners[corners != 0]
    along = np.linspace(0, 1, 17)[:, None]
    # A few values mark only a polygon within the spectrum, so sides that run around 0 are bent.
    radii, angles = (f(corners)[:-1] + along * np.diff(f(corners)) for f in (abs, np.angle))
    is_round = radii.min(axis=0) > 0.6 * radii.max(axis=0)
    points = np.append(corners, (radii * np.exp(1j * angles))[:, is_round])
    # Slow modes lie on parabolas through 0, as those of advection and diffusion do.
    corners = _hull(np.minimum(points.real, 0) * along**2 + 1j * abs(points.imag) * along)
    sides = np.diff(corners)
    places = np.append(0, np.cumsum(abs(sides)))
    # Leja points crowd towards the ends of a thin set.
    even = places[-1] * (1 - np.cos(np.linspace(0, np.pi, _CANDIDATES))) / 2
    return np.interp(np.union1d(places, even), places, corners)


def _hull(points: NDArray[Any]) -> NDArray[Any]:
    """The corners of the upper hull, from the leftmost point on the real axis to 0."""
    points = np.sort(points, None)
    corners = [complex(points[0].real)]
    for point in [*points.tolist(), 0j]:
        while len(corners) > 1 and _turns_left(corners[-2], corners[-1], point):
            corners.pop()
        corners += [point] * (point != corners[-1])
    return np.array(corners)


def _turns_left(first: complex, second: complex, third: complex) -> bool:
    return ((second - first).conjugate() * (third - second)).imag > 0
