"""The rows of other ranks that this rank's matrix rows refer to, and their exchange."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.layout import Layout


class Halo:
    """One exchange pattern for several matrices. All calls that exchange are collective."""

    def __init__(
        self, layout: Layout, matrices: Iterable[sparse.csr_matrix], *, in_pairs: bool = False
    ) -> None:
        """`in_pairs` takes each even row together with the next."""
        self._layout = layout
        foreign = [matrix.indices[self._is_foreign(matrix.indices)] for matrix in matrices]
        foreign += [rows ^ 1 for rows in foreign if in_pairs]
        self._rows = np.unique(np.concatenate([np.empty(0, np.int64), *foreign]))
        cuts = np.searchsorted(self._rows, layout.starts)
        wanted = layout.comm.alltoall(np.split(self._rows, cuts[1:-1]))
        self.size = len(self._rows)
        # The local rows that others need, grouped by the rank that needs them.
        self.sent_rows = np.concatenate(wanted) - layout.owned.start
        # As for a slab of a grid with one neighbour.
        self._is_one_range = bool(len(self.sent_rows) and np.all(np.diff(self.sent_rows) == 1))
        self._sources = _slices(cuts)
        self._destinations = _slices(np.cumsum([0, *map(len, wanted)]))
        self.messages = len(self._destinations)

    def local_columns(self, matrix: sparse.csr_matrix) -> NDArray[np.int32]:
        """The column of each entry, counting first the local rows and then the halo's."""
        columns = (matrix.indices - self._layout.owned.start).astype(np.int32, copy=False)
        if self.size:
            foreign = self._is_foreign(matrix.indices)
            place = np.searchsorted(self._rows, matrix.indices[foreign])
            columns[foreign] = self._layout.local_size + place
        return columns

    def to_send(self, local: NDArray[Any]) -> NDArray[Any]:
        """The values of `sent_rows`. They may be a view, so they must not change until sent."""
        rows = self.sent_rows
        return local[rows[0] : rows[-1] + 1] if self._is_one_range else local.take(rows, axis=0)

    def start(self, sent: NDArray[Any], received: NDArray[Any]) -> list[MPI.Request]:
        """Begin to send the values of `sent_rows` and to receive those of the halo."""
        return self._post(sent, self._destinations, received, self._sources)

    def extend(self, local: NDArray[Any]) -> NDArray[Any]:
        """A vector's local entries followed by those of the halo."""
        sent, received = np.ascontiguousarray(self.to_send(local)), np.empty(self.size, local.dtype)
        MPI.Request.Waitall(self.start(sent, received))
        return np.concatenate([local, received])

    def fold(self, extended: NDArray[Any]) -> NDArray[Any]:
        """The transpose of `extend`: each halo entry is added at its owner."""
        local, outgoing = np.split(extended, [self._layout.local_size])
        incoming = np.empty(len(self.sent_rows), extended.dtype)
        MPI.Request.Waitall(self._post(outgoing, self._sources, incoming, self._destinations))
        np.add.at(local, self.sent_rows, incoming)
        return local

    def _post(
        self,
        outgoing: NDArray[Any],
        destinations: dict[int, slice],
        incoming: NDArray[Any],
        sources: dict[int, slice],
    ) -> list[MPI.Request]:
        comm = self._layout.comm
        return [comm.Irecv(incoming[part], rank, 0) for rank, part in sources.items()] + [
            comm.Isend(outgoing[part], rank, 0) for rank, part in destinations.items()
        ]

    def _is_foreign(self, columns: NDArray[Any]) -> NDArray[np.bool_]:
        owned = self._layout.owned
        return (columns < owned.start) | (columns >= owned.stop)


def _slices(cuts: NDArray[Any]) -> dict[int, slice]:
    return {int(r): slice(cuts[r], cuts[r + 1]) for r in np.flatnonzero(np.diff(cuts))}
