"""The back end's own numbering of the unknowns, and the way to it from the user's and back."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.nodes import NodalSystem
from ..._linalg.sparse_rows import inverse, pattern_of, scattered
from ..._parallel.exchange import Exchange, Halo
from .levels import Levels

# Of the rows that are copied at a time, so that they stay in cache.
_RUN_BYTES = 1 << 17


class Numbering:
    """The system's local nodes in the order of their levels, then those of the halo. Collective."""

    def __init__(self, system: NodalSystem) -> None:
        nodes, count = system.nodes, system.nodes.local_size
        with Halo(nodes, system.matrices) as halo:
            self._old_halo = halo
            graph = halo.localised(pattern_of(system.matrices, (count, nodes.size)))
            is_read = halo.fold(np.append(np.zeros(count), np.ones(halo.size))) > 0
            inner = graph[:, :count] if halo.size else graph
            reads = np.diff(inner.indptr) < np.diff(graph.indptr)
            self.levels = Levels.of(inner + inner.T, np.flatnonzero(reads | is_read))
            numbers = nodes.owned.start + inverse(self.levels.order)
            foreign = halo.fetch(numbers)
        # In their new order, the nodes of a neighbour often need no packing.
        arrival = np.argsort(foreign)
        self.halo = Exchange(nodes, foreign[arrival])
        columns = numbers - nodes.owned.start, count + inverse(arrival)
        self._columns = np.concatenate(columns).astype(np.int32)
        self.rows = system.rows
        self._places = system.places_after(numbers)
        local = self._places - self.rows.owned.start
        stays = np.all((local >= 0) & (local < self.rows.local_size))
        self._across_ranks: Exchange | None = None
        if all(nodes.comm.allgather(bool(stays))):
            self._to_user, self._from_user = local, inverse(local)
        else:
            self._across_ranks = Exchange(self.rows, self._places)
            self._to_user, self._from_user = np.arange(len(local)), np.arange(self.rows.local_size)

    def open(self, stack: ExitStack) -> None:
        for exchange in filter(None, (self.halo, self._across_ranks)):
            stack.enter_context(exchange)

    def renumbered(self, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        """One of the system's matrices, with local columns in any order."""
        rows = self._old_halo.localised(matrix)[self.levels.order]
        return sparse.csr_matrix((rows.data, self._columns[rows.indices], rows.indptr), rows.shape)

    def of_user_matrix(self, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        """A matrix with a row for each unknown, such as Cᵀ."""
        return scattered(matrix, self._places, self.rows)

    def load(self, blocks: NDArray[Any], out: NDArray[Any], factor: float = 1.0) -> None:
        """Put `factor` times the user's rows in the first columns of `out`, and then zeros."""
        blocks = np.ascontiguousarray(blocks, out.dtype)
        if self._across_ranks:
            given, blocks = blocks, np.empty((len(out), blocks.shape[1]), blocks.dtype)
            self._across_ranks.send(given, blocks)
        for run in _runs(len(out), out):
            out[run] = 0
            np.multiply(
                blocks.take(self._from_user[run], 0), factor, out=out[run, : blocks.shape[1]]
            )

    def store(
        self, rows: NDArray[Any], out: Sequence[NDArray[Any]], columns: slice | NDArray[Any]
    ) -> None:
        """Put these columns of each row in the user's rows of the arrays, side by side."""
        if self._across_ranks:
            rows = self._across_ranks.fetch(rows)
        cuts = np.cumsum([array.shape[1] for array in out])
        for run in _runs(len(out[0]), rows):
            parts = np.hsplit(rows.take(self._to_user[run], 0)[:, columns], cuts[:-1])
            for array, part in zip(out, parts, strict=True):
                array[run] = part


def _runs(count: int, like: NDArray[Any]) -> Iterator[slice]:
    rows = max(_RUN_BYTES // (like.shape[1] * like.itemsize), 64)
    return (slice(first, first + rows) for first in range(0, count, rows))
