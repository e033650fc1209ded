"""A communicator whose Python objects may have any size.

MPI 3 counts bytes in 32 bits, so mpi4py cannot send more than 2 GiB in one call. Here a small
object travels in mpi4py's collective, and a large one follows it as a buffer, in chunks.
"""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI

CHUNK_BYTES = 1 << 28

# Above this, the second copy that mpi4py makes costs more than a message of its own.
_SMALL_BYTES = 1 << 16

# A small object's pickle, or the length of a large one's.
_Notice: TypeAlias = bytes | int


class Intracomm(MPI.Intracomm):
    """Wraps a communicator on which nothing else sends point to point."""

    # petsc4py knows a communicator of mpi4py by the module of its class.
    __module__ = MPI.__name__

    def bcast(self, obj: Any, root: int = 0) -> Any:
        data = _pickled(obj) if self.rank == root else b""
        return self._from_root(super().bcast(self._notice(data), root), data, root)

    def allgather(self, sendobj: Any) -> list[Any]:
        data = _pickled(sendobj)
        notices = super().allgather(self._notice(data))
        return [self._from_root(notice, data, root) for root, notice in enumerate(notices)]

    def gather(self, sendobj: Any, root: int = 0) -> list[Any] | None:
        data = _pickled(sendobj)
        notices = super().gather(self._notice(data), root) or []
        return self._exchanged({root: data}, dict(enumerate(notices))) or None

    def scatter(self, sendobj: Sequence[Any] | None, root: int = 0) -> Any:
        parts = list(map(_pickled, sendobj or [])) if self.rank == root else []
        notice = super().scatter(list(map(self._notice, parts)), root)
        return self._exchanged(dict(enumerate(parts)), {root: notice})[0]

    def alltoall(self, sendobj: Sequence[Any]) -> list[Any]:
        parts = list(map(_pickled, sendobj))
        notices = super().alltoall(list(map(self._notice, parts)))
        return self._exchanged(dict(enumerate(parts)), dict(enumerate(notices)))

    def _notice(self, data: bytes) -> _Notice:
        """Those of all ranks together must fit one chunk."""
        return data if len(data) <= min(_SMALL_BYTES, CHUNK_BYTES // self.size) else len(data)

    def _from_root(self, notice: _Notice, own: bytes, root: int) -> Any:
        if isinstance(notice, bytes):
            return pickle.loads(notice)
        data = own if self.rank == root else bytearray(notice)
        for chunk in _chunks(data):
            self.Bcast([chunk, MPI.BYTE], root)
        return pickle.loads(data)

    def _exchanged(
        self, outgoing: Mapping[int, bytes], notices: Mapping[int, _Notice]
    ) -> list[Any]:
        """Send and receive what the notices left out. Both are by rank."""
        requests, incoming = [], []
        for rank, notice in notices.items():
            incoming.append(notice if isinstance(notice, bytes) else bytearray(notice))
            if isinstance(notice, int):
                requests += [self.Irecv([chunk, MPI.BYTE], rank) for chunk in _chunks(incoming[-1])]
        for rank, data in outgoing.items():
            if isinstance(self._notice(data), int):
                requests += [self.Isend([chunk, MPI.BYTE], rank) for chunk in _chunks(data)]
        MPI.Request.Waitall(requests)
        return list(map(pickle.loads, incoming))


def _pickled(obj: Any) -> bytes:
    return pickle.dumps(obj, pickle.HIGHEST_PROTOCOL)


def _chunks(data: bytes | bytearray) -> list[memoryview]:
    return [memoryview(data)[at : at + CHUNK_BYTES] for at in range(0, len(data), CHUNK_BYTES)]
