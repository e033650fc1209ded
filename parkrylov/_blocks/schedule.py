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


def plan(patterns: Iterable[tuple[NDArray[Any], NDArray[Any]]], rows: int, tile: int) -> Schedule:
    """Each pattern has the row starts and the columns of a matrix; the halo's come after `rows`."""
    firsts = np.arange(0, rows, tile)
    tiles = len(firsts)
    # Which tiles each tile reads. One more column stands for the halo.
    reads = sparse.eye(tiles, tiles + 1, dtype=bool, format="csr")
    for starts, columns in patterns:
        targets = np.where(columns < rows, columns // tile, tiles)
        entries = np.ones(len(columns), bool), targets, starts[np.append(firsts, rows)]
        reads = reads + sparse.csr_matrix(entries, reads.shape)
    needs_halo = reads[:, tiles].getnnz(axis=1) > 0
    reads = reads[:, :tiles]

    natural = np.argsort(needs_halo, kind="stable")
    strips = np.lexsort((_strip_of(reads, tile), needs_halo))
    products = min(natural, strips, key=lambda order: _far_reads(reads, order, tile))
    reads = reads[products]
    first_read = np.sort(np.unique(reads.indices, return_index=True)[1])
    return Schedule(
        products.astype(np.int64),
        int(np.sum(~needs_halo)),
        reads.indices[first_read].astype(np.int64),
        np.searchsorted(first_read, reads.indptr[1:]).astype(np.int64),
    )


def _strip_of(reads: sparse.csr_matrix, tile: int) -> NDArray[Any]:
    """The strip of each tile, if planes are as large as the usual distance to the last read."""
    own = np.arange(reads.shape[0])
    if not len(own):
        return own
    ahead = np.maximum.reduceat(reads.indices, reads.indptr[:-1]) - own
    behind = own - np.minimum.reduceat(reads.indices, reads.indptr[:-1])
    # A plane need not be a whole number of tiles.
    distances = np.sort(np.concatenate([ahead, behind]))
    plane = max(distances[abs(distances - distances[len(own)]) <= 1].mean(), 1)
    strips = max(round(plane * tile / _STRIP_ROWS), 1)
    return (own % plane / plane * strips).astype(int)


def _far_reads(reads: sparse.csr_matrix, order: NDArray[Any], tile: int) -> int:
    place = np.argsort(order)
    distances = place[reads.indices] - np.repeat(place, np.diff(reads.indptr))
    return int(np.sum(abs(distances) * tile > 2 * _STRIP_ROWS))
