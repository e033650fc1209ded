"""The response of a small linear system to a signal, exact to rounding:

    y(s) = ∫_0^s exp((s − σ)H) v g(start + σ) dσ.

The times s are in any order and of one sign. The cost is linear in the number of the signal's
pieces, which never limit a step. An impulse at `start` counts, and one at `start` + s does not.
"""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike, NDArray

from .._errors import ComputationError
from .exponential import EPSILON, expm
from .signals import SAME_TIME, Signal

# So many terms give exp(z) to rounding for |z| up to 2, and so many for |z| up to 1.
_TERMS, _MODAL_TERMS = 25, 18
_MOST_CELLS = 200_000
_BATCH_ENTRIES = 1 << 16


def convolve(
    matrix: NDArray[Any], vector: NDArray[Any], signal: Signal, times: ArrayLike, start: float = 0.0
) -> NDArray[Any]:
    """y at each time as a column, for a dense H of a moderate norm.

    On cells of a length h with ‖hH‖ ≤ 2, the Taylor series of the exponential turns the integral
    into the moments of g times the vectors (hH)^k v.
    """
    signal, times, sign = _forwards(signal, times, start)
    dtype = np.result_type(matrix, vector, signal.series, signal.impulses, float)
    result, span = np.zeros((len(vector), len(times)), dtype), times.max(initial=0)
    if not span or not len(vector):
        return result
    norm = np.sqrt(np.linalg.norm(matrix, 1)) * np.sqrt(np.linalg.norm(matrix, np.inf))
    if not norm * span <= _MOST_CELLS:
        raise ComputationError(f"t‖H‖ = {norm * span:.1e} is too stiff; use the modes of H")
    h = 2.0 ** np.floor(np.log2(2 / max(norm, 1 / span)))
    step = sign * h * matrix
    stops = np.union1d(np.arange(np.ceil(span / h)) * h, times)
    cells = (stops[:-1] // h).astype(int)
    shares = _scaled_powers(stops[1:] / h - cells, _TERMS)
    # Move the moments from the start of each cell to each stop.
    about_start, moments = _moments(signal, stops, cells, h), np.zeros(shares.shape, dtype)
    for k in range(_TERMS):
        moments[k:] += about_start[k] * shares[: _TERMS - k]
    powers = [sign * vector]
    for _ in range(_TERMS - 1):
        powers.append(step @ powers[-1])
    basis = np.transpose(powers)

    states, jump = np.zeros((cells[-1] + 1, len(vector)), dtype), expm(step)
    for cell, forced in enumerate(moments[:, np.flatnonzero(np.diff(cells))].T @ basis.T):
        states[cell + 1] = jump @ states[cell] + forced
    asked = np.searchsorted(stops, times[times > 0]) - 1
    used, owners = np.unique(cells[asked], return_inverse=True)
    rows, found = states[used], moments[:, asked].T @ basis.T
    for share in shares[:, asked]:
        found += share[:, None] * rows[owners]
        rows = rows @ step.T
    result[:, times > 0] = found.T
    return result


class ModalConvolution:
    """From rates to y as rates by times, for H = diag(rates) of any stiffness and v of all ones."""

    def __init__(self, signal: Signal, times: ArrayLike, start: float = 0.0) -> None:
        signal, times, self._sign = _forwards(signal, times, start)
        self._stops = np.union1d(0.0, times)
        self._signal, self._asked = signal.refined(self._stops), self._stops.searchsorted(times)
        # Short pieces need fewer terms, which cost far less.
        sizes = abs(self._signal.series)
        counts = (sizes > 8 * EPSILON * sizes.sum(axis=1, keepdims=True)) * np.arange(len(sizes.T))
        self._degrees = np.minimum(np.maximum(counts.max(axis=1) + 3, 4) // 4 * 4, signal.degree)

    def __call__(self, rates: NDArray[Any]) -> NDArray[Any]:
        signal, stops, rates = self._signal, self._stops, self._sign * np.asarray(rates)
        dtype = np.result_type(rates, signal.series, signal.impulses, float)
        states = np.zeros((len(stops), len(rates)), dtype)
        for pieces, owners, firsts in _batches(signal, stops, len(rates)):
            left, right = signal.edges[pieces], signal.edges[pieces + 1]
            z = np.outer(right - left, rates)
            parts, degrees = np.empty(z.shape, dtype), self._degrees[pieces]
            for degree in np.unique(degrees):
                some = degrees == degree
                parts[some] = _phi_sums(signal.series[pieces[some], : degree + 1], z[some])
            parts *= (right - left)[:, None]
            if signal.impulses[pieces].any():
                parts += signal.impulses[pieces, None] * np.exp(z)
            inner = right < stops[owners + 1]
            parts[inner] *= np.exp(np.outer((stops[owners + 1] - right)[inner], rates))
            states[owners[firsts] + 1] += np.add.reduceat(parts, firsts)
        for k, decay in enumerate(np.exp(np.outer(np.diff(stops)[1:], rates)), start=1):
            states[k + 1] += decay * states[k]
        return self._sign * states[self._asked].T


def _forwards(signal: Signal, times: ArrayLike, start: float) -> tuple[Signal, NDArray[Any], float]:
    """The signal and the times as seen from `start` in their direction, and that direction."""
    times = np.ravel(np.asarray(times, float))
    sign = -1.0 if np.any(times < 0) else 1.0
    if np.any(sign * times < 0):
        raise ValueError("the times of a convolution must have one sign")
    marks = signal.snapped(np.r_[start, start + times])
    on_impulse = np.isin(marks[1:], signal.edges[signal.impulses != 0])
    times = np.where(on_impulse, abs(marks[1:] - marks[0]), abs(times))
    # A little more, since start + s has lost digits of s.
    far = sign * (np.max(sign * marks) + 4 * SAME_TIME * abs(marks).max())
    window = signal.window(start, np.clip(far, *signal.edges[[0, -1]]), sign)
    return window, np.minimum(times, window.end), sign


def _batches(
    signal: Signal, stops: NDArray[Any], entries: int
) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]:
    """Some pieces at a time, the stop before each, and which of them first follows a new stop."""
    count, size = np.searchsorted(signal.edges, stops[-1]), _BATCH_ENTRIES // max(entries, 1) + 1
    for first in range(0, count, size):
        pieces = np.arange(first, min(first + size, count))
        owners = np.searchsorted(stops, signal.edges[pieces], "right") - 1
        yield pieces, owners, np.flatnonzero(np.diff(owners, prepend=-1))


def _moments(signal: Signal, stops: NDArray[Any], cells: NDArray[Any], h: float) -> NDArray[Any]:
    """∫ ((a − σ)/h)^k / k! g(σ) dσ up to each later stop from its cell's start a, as k by stops."""
    signal = signal.refined(stops)
    shares, weights = _gauss(signal.degree, (signal.degree + _TERMS) // 2 + 1)
    # The first node is the left edge, and carries the impulse.
    shares = np.r_[0, shares]
    moments = np.zeros((_TERMS, len(cells)), np.result_type(signal.series, signal.impulses))
    for pieces, owners, firsts in _batches(signal, stops, len(shares)):
        left = signal.edges[pieces]
        widths = signal.edges[pieces + 1] - left
        terms = np.vstack([signal.impulses[pieces], (signal.series[pieces] @ weights).T * widths])
        lags = cells[owners] - left / h - np.outer(shares, widths / h)
        for k in range(_TERMS):
            moments[k, owners[firsts]] += np.add.reduceat(terms.sum(axis=0), firsts)
            terms *= lags / (k + 1)
    # A running sum that starts again in each cell, so that no cell has the rounding of another.
    shift = 1
    while (same := cells[shift:] == cells[:-shift]).any():
        moments[:, shift:] += moments[:, :-shift] * same
        shift *= 2
    return moments


def _phi_sums(series: NDArray[Any], z: NDArray[Any]) -> NDArray[Any]:
    """∫_0^1 exp((1 − θ)z) p(θ) dθ, for the polynomial p of each row and each z in that row."""
    degree, size = series.shape[1] - 1, abs(z)
    # From here on, integration by parts does not cancel.
    large = 1 + degree**2 / 4 * (degree > 1)
    inverse = 1 / np.where(size > large, z, 1)
    first = last = np.zeros(z.shape)
    for at_start, at_end in (_end_slopes(degree) @ series.T)[::-1, :, :, None]:
        first, last = (first + at_start) * inverse, (last + at_end) * inverse
    result = np.exp(z) * first - last

    shares, weights = _gauss(degree, (degree + _MODAL_TERMS) // 2 + 1)
    rows, columns = np.nonzero(size <= 1)
    small, total = z[rows, columns], np.zeros(len(rows), result.dtype)
    for moment in (_scaled_powers(1 - shares, _MODAL_TERMS) @ weights.T @ series.T)[::-1]:
        total *= small
        total += moment[rows]
    result[rows, columns] = total

    for lo, hi in pairwise(np.unique(np.minimum([1, 6, 24, np.inf], large))):
        rows, columns = np.nonzero((size > lo) & (size <= hi))
        shares, weights = _gauss(degree, int(degree / 2 + hi / 2) + 10)
        kernel = np.exp(np.outer(z[rows, columns], 1 - shares))
        result[rows, columns] = np.einsum("ij,ij->i", kernel, (series @ weights)[rows])
    return result


@cache
def _end_slopes(degree: int) -> NDArray[Any]:
    """The Chebyshev polynomials on [0, 1], as orders of derivative by ends by degrees."""
    slopes = (chebyshev.chebder(np.eye(degree + 1), k, scl=2) for k in range(degree + 1))
    return np.array([chebyshev.chebval(np.array([-1.0, 1.0]), each).T for each in slopes])


@cache
def _gauss(degree: int, count: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Nodes on [0, 1], and each Chebyshev polynomial times the weights there, as rows."""
    x, weights = leggauss(count)
    return (1 + x) / 2, chebyshev.chebvander(x, degree).T * weights / 2


def _scaled_powers(x: NDArray[Any], count: int) -> NDArray[Any]:
    """x^k / k!, as k by x."""
    return np.cumprod([np.ones(len(x)), *(x / k for k in range(1, count))], axis=0)
