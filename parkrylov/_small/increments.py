"""The integrals of Chebyshev polynomials against the measure dg of a signal, over any intervals.

A binary tree over the pieces holds, for each run of them, point masses that integrate polynomials
as dg does there. So an interval costs the logarithm of the number of pieces, and no large terms
cancel, however short or steep a piece is.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from .signals import Signal, chebyshev_nodes, chebyshev_sums

_ROWS_AT_ONCE = 4096


class Increments:
    """dg for a signal from 0 to a positive time, which was zero before 0. Polynomials have
    `count` terms. An interval holds a jump at its start, and none at its end."""

    def __init__(self, signal: Signal, count: int) -> None:
        self._count, self._edges = count, signal.edges
        self._slopes = chebyshev.chebder(signal.series, axis=1)
        starts = signal.series @ (-1.0) ** np.arange(signal.degree + 1)
        self._jumps = starts - np.r_[0, signal.series[:-1].sum(axis=1)]
        self._gauss = legendre.leggauss((count + signal.degree) // 2 + 1)
        self._nodes = chebyshev_nodes(count)
        to_masses = np.linalg.inv(chebyshev.chebvander(self._nodes, count - 1))
        lo, hi = self._edges[:-1], self._edges[1:]
        masses = self._of_pieces(np.arange(len(lo)), lo, hi) @ to_masses
        # For each level, the ends and the masses of its runs of pieces.
        self._tree = [(lo, hi, masses)]
        while len(lo) > 1:
            left = np.arange(0, len(lo) - 1, 2)
            lo, hi = lo[left], hi[left + 1]
            masses = sum(self._of_runs(-1, left + k, lo, hi) for k in (0, 1)) @ to_masses
            self._tree.append((lo, hi, masses))

    def moments(self, lo: NDArray[Any], hi: NDArray[Any]) -> NDArray[Any]:
        """∫ T_k dg over each interval, which is mapped to [-1, 1]; as intervals by k."""
        first = np.searchsorted(self._edges[1:-1], lo, "right")
        last = np.searchsorted(self._edges[1:-1], hi, "left").clip(first)
        total = self._of_pieces(first, lo, hi)
        some = np.flatnonzero(last > first)
        total[some] += self._of_pieces(last[some], lo[some], hi[some])
        first += 1
        for level in range(len(self._tree)):
            some = np.flatnonzero((first < last) & (first % 2 == 1))
            total[some] += self._of_runs(level, first[some], lo[some], hi[some])
            some = np.flatnonzero((first < last) & (last % 2 == 1))
            total[some] += self._of_runs(level, last[some] - 1, lo[some], hi[some])
            first, last = (first + 1) // 2, last // 2
        return total

    def _of_pieces(self, pieces: NDArray[Any], lo: NDArray[Any], hi: NDArray[Any]) -> NDArray[Any]:
        """The share of one piece in the moments of each interval."""
        start, stop = self._edges[pieces, None], self._edges[pieces + 1, None]
        a, b = (np.clip(end[:, None], start, stop) for end in (lo, hi))
        width, (nodes, weights) = np.where(stop > start, stop - start, np.inf), self._gauss
        inside = (b - a) * (1 + nodes) / 2
        slopes = chebyshev_sums(self._slopes, pieces[:, None], 2 * (a - start + inside) / width - 1)
        jumps = self._jumps[pieces] * ((lo <= start[:, 0]) & (start[:, 0] < hi))
        masses = np.c_[jumps, slopes * weights * ((b - a) / width)]
        return self._sums(np.c_[start - lo[:, None], a - lo[:, None] + inside], masses, hi - lo)

    def _of_runs(
        self, level: int, runs: NDArray[Any], lo: NDArray[Any], hi: NDArray[Any]
    ) -> NDArray[Any]:
        """The share of one run of pieces, which lies inside it, in the moments of each interval."""
        start, stop, masses = (part[runs] for part in self._tree[level])
        offsets = (start - lo)[:, None] + np.outer(stop - start, (1 + self._nodes) / 2)
        return self._sums(offsets, masses, hi - lo)

    def _sums(
        self, offsets: NDArray[Any], masses: NDArray[Any], widths: NDArray[Any]
    ) -> NDArray[Any]:
        """The moments of rows of point masses, at these offsets from the start of an interval."""
        x = np.clip(2 * offsets / np.where(widths > 0, widths, np.inf)[:, None] - 1, -1, 1)
        sums = np.empty((len(x), self._count), masses.dtype)
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            table = chebyshev.chebvander(x[rows], self._count - 1)
            sums[rows] = np.einsum("rm,rmk->rk", masses[rows], table)
        return sums
