"""The order in which a sweep visits its tiles of rows, so that what it reads twice stays in cache.

On a 3D grid a row is needed again a whole plane later, and with all its blocks a plane outgrows
the cache. Cutting the planes into strips, and finishing one strip before the next, mends that
without moving a row.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_STRIP_ROWS = 1024


@dataclass(frozen=True)
class Schedule:
    # The tiles in the order of their products. Those from `interior` on need the halo.
    products: NDArray[np.int64]
    interior: int
    # The tiles of x in the order of their updates, and how many must precede each product.
    updates: NDArray[np.int64]
    needed: NDArray[np.int64]


@dataclass(frozen=True)
class Tiles:
    """Runs of `length` rows: which of them each one reads, and whether it reads the halo."""

    length: int
    reads: sparse.csr_matrix
    needs_halo: NDArray[np.bool_]

    @classmethod
    def of(
        cls, patterns: Iterable[tuple[NDArray[Any], NDArray[Any]]], rows: int, length: int
    ) -> "Tiles":
        """Each pattern has a matrix's row starts and columns; the halo's come after `rows`."""
        firsts = np.arange(0, rows, length)
        count = len(firsts)
        # One more column stands for the halo.
        reads = sparse.eye(count, count + 1, dtype=bool, format="csr")
        for starts, columns in patterns:
            targets = np.where(columns < rows, columns // length, count)
            entries = np.ones(len(columns), bool), targets, starts[np.append(firsts, rows)]
            reads = reads + sparse.csr_matrix(entries, reads.shape)
        return cls(length, reads[:, :count], reads[:, count].getnnz(axis=1) > 0)

    def order(self, strip_rows: int, last: NDArray[np.bool_]) -> NDArray[Any]:
        """The tiles strip by strip if that helps, with those marked `last` at the end."""
        natural = np.argsort(last, kind="stable")
        strips = np.lexsort((self._strips(strip_rows), last))
        return min(natural, strips, key=lambda order: self._far_reads(order, 2 * strip_rows))

    def _strips(self, rows: int) -> NDArray[Any]:
        """The strip of each tile, if planes are as large as the usual distance to the last read."""
        reads, own = self.reads, np.arange(self.reads.shape[0])
        if not len(own):
            return own
        ahead = np.maximum.reduceat(reads.indices, reads.indptr[:-1]) - own
        behind = own - np.minimum.reduceat(reads.indices, reads.indptr[:-1])
        # A plane need not be a whole number of tiles.
        distances = np.sort(np.concatenate([ahead, behind]))
        plane = max(distances[abs(distances - distances[len(own)]) <= 1].mean(), 1)
        strips = max(round(plane * self.length / rows), 1)
        return (own % plane / plane * strips).astype(int)

    def _far_reads(self, order: NDArray[Any], rows: int) -> int:
        place = np.argsort(order)
        distances = place[self.reads.indices] - np.repeat(place, np.diff(self.reads.indptr))
        return int(np.sum(abs(distances) * self.length > rows))


def plan(tiles: Tiles) -> Schedule:
    products = tiles.order(_STRIP_ROWS, tiles.needs_halo)
    reads = tiles.reads[products]
    first_read = np.sort(np.unique(reads.indices, return_index=True)[1])
    return Schedule(
        products.astype(np.int64),
        int(np.sum(~tiles.needs_halo)),
        reads.indices[first_read].astype(np.int64),
        np.searchsorted(first_read, reads.indptr[1:]).astype(np.int64),
    )
