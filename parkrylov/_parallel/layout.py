"""Which rank owns which rows, and how rows move between two such layouts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from . import messages


@dataclass(frozen=True)
class Layout:
    """Rank r owns the rows `starts[r]` to `starts[r + 1]`, which may be none."""

    comm: MPI.Intracomm
    starts: tuple[int, ...]

    @classmethod
    def even(cls, comm: MPI.Intracomm, size: int) -> "Layout":
        """PETSc's default split. Not collective."""
        share, extra = divmod(size, comm.size)
        return cls(comm, tuple(r * share + min(r, extra) for r in range(comm.size + 1)))

    @classmethod
    def of_local_size(cls, comm: MPI.Intracomm, local_size: int) -> "Layout":
        """The layout in which this rank owns `local_size` rows. Collective."""
        return cls(comm, (0, *np.cumsum(comm.allgather(int(local_size))).tolist()))

    @property
    def size(self) -> int:
        return self.starts[-1]

    @property
    def owned(self) -> slice:
        return slice(self.starts[self.comm.rank], self.starts[self.comm.rank + 1])

    @property
    def local_size(self) -> int:
        return self.owned.stop - self.owned.start

    @property
    def most_rows(self) -> int:
        return int(np.diff(self.starts).max())

    def on_ranks(self, first: int, last: int) -> "Layout":
        """The layout in which the ranks from `first` up to `last` share all rows evenly."""
        share, extra = divmod(self.size, int(last - first))
        within = np.clip(np.arange(self.comm.size + 1) - first, 0, last - first).tolist()
        return Layout(self.comm, tuple(r * share + min(r, extra) for r in within))

    def gather(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The whole vector, on every rank. Collective."""
        if self.size * rows.itemsize > messages.CHUNK_BYTES:
            return np.concatenate(self.comm.allgather(rows))
        whole = np.empty(self.size, rows.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(rows), (whole, np.diff(self.starts).tolist()))
        return whole

    def collect(self, rows: Any, rank: int) -> Any:
        """The whole of an array or a CSR matrix on one rank, and None on the others. Collective."""
        parts = self.comm.gather(rows, rank)
        return None if parts is None else _stacked(parts)

    def spread(self, whole: Any, rank: int) -> Any:
        """This rank's rows of an array that one rank has. Collective."""
        parts = np.split(whole, self.starts[1:-1]) if self.comm.rank == rank else []
        return self.comm.scatter(parts, rank)

    def move(self, rows: Any, target: "Layout") -> Any:
        """Send the local rows of an array or a CSR matrix to their owners in `target`.

        Collective.
        """
        if self.starts == target.starts:
            return rows
        cuts = np.clip(np.array(target.starts) - self.owned.start, 0, self.local_size)
        parts = self.comm.alltoall([rows[a:b] for a, b in zip(cuts, cuts[1:], strict=False)])
        return _stacked(parts)


def _stacked(parts: list[Any]) -> Any:
    return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)
