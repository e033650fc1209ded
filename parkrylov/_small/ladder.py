"""The solution of x' = G x + b + Σ b_i g_i(τ) for τ from 0 to 1, by scaling and squaring.

It needs no eigenvectors. It squares exp − I rather than exp, so that slow modes keep their digits
beside fast ones. A *rung* is a step whose length is a power of two, and a span of time takes the
rungs that its binary digits name.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from math import factorial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray

from .forcing import Forcing
from .signals import Signal, chebyshev_sums

# The first rung has a matrix of this norm, for which this many terms of the series suffice.
_FIRST_RUNG, _TERMS = 2.0**-6, 7
_PIECES_AT_ONCE = 2048


@dataclass(frozen=True)
class Ladder:
    """`drives` has the columns b, b_1, … The caller's unknowns are `lift` x, if that is given."""

    generator: NDArray[Any]
    start: NDArray[Any]
    drives: NDArray[Any]
    forcing: Forcing
    lift: NDArray[Any] | None = None

    def derivatives(self, times: NDArray[Any], count: int) -> list[NDArray[Any]]:
        """x and so many derivatives in time, each with a column for each time."""
        matrix, forcing, drives = self.generator, self.forcing, self.drives[:, 1:]
        # A last unknown, 1, carries b.
        carrier = np.pad(np.column_stack([matrix, self.drives[:, 0]]), ((0, 1), (0, 0)))
        firsts = [np.append(self.start, 1)]
        for _ in range(count):
            firsts.append(carrier @ firsts[-1])
        columns = np.repeat(np.transpose(firsts), len(times), axis=1)
        # A round time takes one rung, which leaves the rounding of a fast mode. Many rungs do not.
        spans = np.tile(np.nextafter(times, 0), count + 1)
        moved = _advanced(self._rungs(carrier), carrier, columns, spans)
        found = np.hsplit(moved[:-1], count + 1)
        if forcing:
            forced = self._forced(times)
            found[0] = found[0] + forced
            forced = forced + drives @ forcing.kicks(times)
            for order in range(count):
                forced = matrix @ forced + drives @ forcing.values(times, order)
                found[order + 1] = found[order + 1] + forced
        return list(map(self._lifted, found))

    def kicks(self, times: NDArray[Any]) -> NDArray[Any]:
        """The change of x by the impulses at just these times."""
        return self._lifted(self.drives[:, 1:] @ self.forcing.kicks(times))

    def _lifted(self, columns: NDArray[Any]) -> NDArray[Any]:
        return columns if self.lift is None else self.lift @ columns

    @cached_property
    def _step(self) -> float:
        size = float(np.linalg.norm(self.generator, 1))
        return float(2.0 ** -np.ceil(np.log2(np.fmin(np.fmax(size / _FIRST_RUNG, 1), 1e300))))

    def _rungs(self, matrix: NDArray[Any]) -> Iterator[tuple[float, NDArray[Any]]]:
        """The length h of each rung, from the shortest, with exp(hG) − I."""
        step = self._step
        change = _series(matrix, np.eye(len(matrix)), step)
        while True:
            yield step, change
            step, change = 2 * step, 2 * change + change @ change

    def _forced(self, times: NDArray[Any]) -> NDArray[Any]:
        """The response to the signals from rest."""
        matrix, rungs, total = self.generator, [], 0.0
        for rung in self._rungs(matrix):
            rungs.append(rung)
            if rung[0] >= 1:
                break
        for drive, signal in zip(self.drives.T[1:], self.forcing.signals, strict=True):
            snapped = signal.snapped(times)
            stops = np.union1d(0.0, snapped)
            signal = signal.refined(stops)
            kind = np.result_type(matrix, drive, signal.series, signal.impulses)
            states = np.zeros((len(stops), len(matrix)), kind)
            pieces = np.arange(np.searchsorted(signal.edges, stops[-1]))
            for some in np.array_split(pieces, len(pieces) // _PIECES_AT_ONCE + 1):
                ends, owners = signal.edges[some + 1], stops.searchsorted(signal.edges[some + 1])
                parts = _over_pieces(rungs, matrix, drive.astype(kind), signal, some)
                np.add.at(states, owners, _advanced(rungs, matrix, parts, stops[owners] - ends).T)
            # A prefix sum, in which each term is carried on to the time of the sum.
            for gap in 2 ** np.arange(int(len(stops) - 1).bit_length()):
                spans = stops[gap:] - stops[:-gap]
                states[gap:] += _advanced(rungs, matrix, states[:-gap].T, spans).T
            total = total + states[stops.searchsorted(snapped)].T
        return np.asarray(total)


def ladder(
    mass: NDArray[Any],
    matrix: NDArray[Any],
    loads: NDArray[Any],
    start: NDArray[Any],
    forcing: Forcing,
    blocks: int = 1,
) -> Ladder:
    """The solution of M x' = A x + `loads` (1, g_1, …).

    M is lower triangular in so many `blocks`, and those on its diagonal are equal. M⁻¹A would
    spread a huge entry over all rows. So that block is split as LU between the two sides, with the
    fastest unknowns last: L⁻¹AU⁻¹ is huge only where those meet.
    """
    size = len(mass) // blocks
    masses = abs(mass.diagonal()[:size])
    order = np.argsort(abs(matrix.diagonal()[:size]) / (masses + 1e-300), kind="stable")
    scales = np.sqrt(np.where(masses > 0, masses, 1))
    sort = np.eye(size)[order] / scales
    swaps, lower, upper = scipy.linalg.lu(sort @ mass[:size, :size] @ sort.T, check_finite=False)
    solve = partial(scipy.linalg.solve_triangular, check_finite=False)
    left, lift = solve(lower, swaps.T @ sort, lower=True), sort.T @ solve(upper, np.eye(size))
    start = ((start.reshape(blocks, size) * scales)[:, order] @ upper.T).ravel()
    left, lift = (np.kron(np.eye(blocks), each) for each in (left, lift))
    right = left @ np.column_stack([matrix @ lift, loads])
    if blocks > 1:
        below = np.kron(np.tri(blocks, k=-1), np.ones((size, size)))
        right = solve(left @ mass @ lift * below, right, lower=True, unit_diagonal=True)
    return Ladder(right[:, : len(mass)], start, right[:, len(mass) :], forcing, lift)


def _advanced(rungs: Any, matrix: NDArray[Any], columns: NDArray[Any], spans: Any) -> NDArray[Any]:
    """exp(sG) x for each column x and its span s."""
    counts = None
    for step, change in rungs:
        if counts is None:
            counts, rests = np.divmod(spans, step)
            columns = columns + _series(matrix, columns, rests)
        counts, odd = np.divmod(counts, 2)
        columns[:, odd > 0] += change @ columns[:, odd > 0]
        if not counts.any():
            break
    return columns


def _over_pieces(
    rungs: list[Any], matrix: NDArray[Any], drive: NDArray[Any], signal: Signal, some: NDArray[Any]
) -> NDArray[Any]:
    """For some pieces of a signal, the state at the end of each if it is at rest at the start."""
    nodes, moments, first, second = _quadrature(max(signal.degree, _TERMS) + 1)
    widths, step = np.diff(signal.edges)[some], rungs[0][0]
    counts, done = np.divmod(widths, step)

    def samples(which: Any, starts: Any, lengths: Any) -> NDArray[Any]:
        shares = (starts + lengths * nodes[:, None]) / np.maximum(widths[which], 1e-300)
        return chebyshev_sums(signal.series, some[which], 2 * shares - 1)

    powers, exponents = [drive], np.arange(_TERMS)[:, None]
    for _ in range(_TERMS - 1):
        powers.append(step * matrix @ powers[-1])
    series, kicks = np.transpose(powers), np.outer(drive, signal.impulses[some])
    weights = moments @ samples(slice(None), 0.0, done) * done * (done / step) ** exponents
    states = kicks + _series(matrix, kicks, done) + series @ weights
    # The response over one rung to each Lagrange polynomial of the nodes.
    responses = step * series @ moments
    for step, change in rungs:
        counts, digits = np.divmod(counts, 2)
        odd = digits > 0
        states[:, odd] += change @ states[:, odd] + responses @ samples(odd, done[odd], step)
        done = done + step * digits
        responses = (responses + change @ responses) @ first + responses @ second
    return states


@cache
def _quadrature(count: int) -> tuple[NDArray[Any], ...]:
    """Gauss's nodes θ on [0, 1]; the weights for ∫ (1 − θ)^k / k! g, by k; and the maps from a
    polynomial's values at the nodes to those at the nodes of each half.
    """
    x, weights = leggauss(count)
    moments = [((1 - x) / 2) ** k / factorial(k) * weights / 2 for k in range(_TERMS)]
    inverse = np.linalg.inv(legvander(x, count - 1))
    halves = (legvander((x + side) / 2, count - 1) @ inverse for side in (-1, 1))
    return (1 + x) / 2, np.array(moments), *halves


def _series(matrix: NDArray[Any], columns: NDArray[Any], steps: Any) -> NDArray[Any]:
    """(exp(sG) − I) x for each column x and its step s, which is no longer than the first rung."""
    total = np.zeros_like(columns)
    for term in range(_TERMS, 0, -1):
        total = matrix @ (columns + total) * (steps / term)
    return total
