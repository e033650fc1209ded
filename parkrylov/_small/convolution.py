"""The response of a small linear system to a signal, exact to rounding:

    y(s) = ∫_0^s exp((s − σ)H) v g(start + σ) dσ.

The times s are in any order and of one sign. The cost is linear in the number of the signal's
pieces, which never limit a step. An impulse at `start` counts, and one at `start` + s does not.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike, NDArray

from .._errors import ComputationError
from .exponential import expm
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


def convolve_modes(
    rates: NDArray[Any], signal: Signal, times: ArrayLike, start: float = 0.0
) -> NDArray[Any]:
    """y as rates by times, for H = diag(`rates`) of any stiffness and v of all ones."""
    signal, times, sign = _forwards(signal, times, start)
    rates, stops = sign * np.asarray(rates), np.union1d(0.0, times)
    dtype = np.result_type(rates, signal.series, signal.impulses, float)
    states = np.zeros((len(stops), len(rates)), dtype)
    signal = signal.refined(stops)
    for pieces, owners, firsts in _batches(signal, stops, len(rates)):
        left, right = signal.edges[pieces], signal.edges[pieces + 1]
        z = np.outer(right - left, rates)
        parts = (right - left)[:, None] * _phi_sums(signal.series[pieces], z)
        if signal.impulses[pieces].any():
            parts = parts + signal.impulses[pieces, None] * np.exp(z)
        parts = parts * np.exp(np.outer(stops[owners + 1] - right, rates))
        states[owners[firsts] + 1] += np.add.reduceat(parts, firsts)
    for k, gap in enumerate(np.diff(stops)[1:], start=1):
        states[k + 1] += np.exp(gap * rates) * states[k]
    return sign * states[np.searchsorted(stops, times)].T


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
    result = np.zeros(z.shape, np.result_type(series, z))
    # From here on, integration by parts does not cancel.
    large = 1 + degree**2 / 4 * (degree > 1)

    shares, weights = _gauss(degree, (degree + _MODAL_TERMS) // 2 + 1)
    some = np.flatnonzero((size <= 1).any(axis=0))
    small, total = np.where(size <= 1, z, 0)[:, some], result[:, some]
    for moment in (_scaled_powers(1 - shares, _MODAL_TERMS) @ weights.T @ series.T)[::-1]:
        total *= small
        total += moment[:, None]
    result[:, some] = total

    rows, columns = np.nonzero((size > 1) & (size <= large))
    shares, weights = _gauss(degree, int(degree / 2 + large / 2) + 10)
    kernel = np.exp(np.outer(z[rows, columns], 1 - shares))
    result[rows, columns] = (kernel * (series @ weights)[rows]).sum(axis=1)

    rows, columns = np.nonzero(size > large)
    far = z[rows, columns]
    decay, total = np.exp(far), np.zeros(len(far))
    for order in range(degree, -1, -1):
        slopes = chebyshev.chebder(series, order, scl=2, axis=1)
        first, last = chebyshev.chebval(np.array([-1.0, 1.0]), slopes.T).T
        total = (total + decay * first[rows] - last[rows]) / far
    result[rows, columns] = total
    return result


@cache
def _gauss(degree: int, count: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Nodes on [0, 1], and each Chebyshev polynomial times the weights there, as rows."""
    x, weights = leggauss(count)
    return (1 + x) / 2, chebyshev.chebvander(x, degree).T * weights / 2


def _scaled_powers(x: NDArray[Any], count: int) -> NDArray[Any]:
    """x^k / k!, as k by x."""
    return np.cumprod([np.ones(len(x)), *(x / k for k in range(1, count))], axis=0)
