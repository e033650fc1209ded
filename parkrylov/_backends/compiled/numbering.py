"""The back end's own numbering of the unknowns, and the way to it from the user's and back."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.nodes import NodalSystem
from ..._linalg.sparse_rows import inverse, pattern_of, scattered
from ..._parallel.exchange import Exchange, Halo
from . import kernel
from .levels import Levels

_RUN_BYTES = 1 << 17


@dataclass(frozen=True)
class LevelledSystem(NodalSystem):
    """Each rank's nodes are numbered in the order of their `levels`."""

    levels: Levels = field(kw_only=True)


def in_levels(system: NodalSystem) -> LevelledSystem:
    """Collective."""
    nodes, count = system.nodes, system.nodes.local_size
    with Halo(nodes, system.matrices) as halo:
        graph = halo.localised(pattern_of(system.matrices, (count, nodes.size)))
        is_read = halo.fold(np.append(np.zeros(count), np.ones(halo.size))) > 0
        inner = graph[:, :count] if halo.size else graph
        reads = np.diff(inner.indptr) < np.diff(graph.indptr)
        levels = Levels.of(inner, np.flatnonzero(reads | is_read))
        numbers = halo.extend(nodes.owned.start + inverse(levels.order))
    del graph, inner
    # The kernel has 32-bit columns, so it sorts by the rank of each global number.
    rising = np.sort(numbers) if nodes.comm.size > 1 else None
    ranks = (numbers if rising is None else inverse(np.argsort(numbers))).astype(np.int32)

    def renumbered(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        data, columns, starts = _permuted(halo.localised(matrix), levels.order, ranks)
        columns = columns if rising is None else rising[columns]
        result = sparse.csr_matrix((data, columns, starts), matrix.shape)
        result.sort_indices()
        return result

    parts, mass = (part.mapped(renumbered) for part in system.parts), system.mass.mapped(renumbered)
    places = system.places_after(numbers[:count])
    return LevelledSystem(nodes, tuple(parts), places, system.rate, mass, levels=levels)


def _permuted(
    matrix: sparse.csr_matrix, order: NDArray[np.int32], numbers: NDArray[np.int32]
) -> tuple[NDArray[Any], NDArray[np.int32], NDArray[np.int64]]:
    """The CSR arrays of the rows in this order, with these numbers for the columns."""
    data, columns = np.empty(matrix.nnz, matrix.dtype), np.empty(matrix.nnz, np.int32)
    starts = np.append(0, np.cumsum(np.diff(matrix.indptr)[order], dtype=np.int64))
    job = kernel.new(
        "Permutation",
        rows=len(order),
        order=order,
        numbers=numbers,
        is_complex=np.iscomplexobj(data),
        starts=matrix.indptr.astype(np.int64),
        columns=matrix.indices.astype(np.int32, copy=False),
        values=np.ascontiguousarray(matrix.data).view(float),
        new_columns=columns,
        new_values=data.view(float),
    )
    kernel.call("permute", job)
    return data, columns, starts


class Numbering:
    """The system's local nodes, and then those of the halo. Collective."""

    def __init__(self, system: NodalSystem) -> None:
        assert isinstance(system, LevelledSystem)
        nodes, self.levels = system.nodes, system.levels
        self.halo = Halo(nodes, system.matrices)
        self.rows, self._places = system.rows, system.places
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

    def of_user_matrix(self, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        """A matrix with a row for each unknown, such as Cᵀ."""
        return scattered(matrix, self._places, self.rows)

    def load(self, blocks: NDArray[Any], out: NDArray[Any], factor: float = 1.0) -> None:
        """Put `factor` times the user's rows in the first columns of `out`, and then zeros."""
        blocks = np.ascontiguousarray(blocks, out.dtype)
        if self._across_ranks:
            given, blocks = blocks, np.empty((len(out), blocks.shape[1]), blocks.dtype)
            self._across_ranks.send(given, blocks)
        for run in row_runs(len(out), out):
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
        for run in row_runs(len(out[0]), rows):
            parts = np.hsplit(rows.take(self._to_user[run], 0)[:, columns], cuts[:-1])
            for array, part in zip(out, parts, strict=True):
                array[run] = part


def row_runs(count: int, like: NDArray[Any]) -> list[slice]:
    """So many rows like these, in runs that stay in cache while they are copied."""
    rows = max(_RUN_BYTES // (like.shape[1] * like.itemsize), 64)
    return [slice(first, first + rows) for first in range(0, count, rows)]
