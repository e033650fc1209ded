"""Let all ranks write their own stretches of one file at once, on NFS too.

An NFS client may write back a whole page, with old bytes where another node's stretch lies. A lock
prevents that, but not every mount has locks. So each rank reads the ends of its stretches again
when all have finished, and if any were lost the ranks write theirs in turn.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import ComputationError
from .._parallel.collective import collective
from .checksum import chunks
from .drafts import PathLike, reported

# The largest page in common use.
_PAGE_BYTES = 1 << 16


@dataclass
class Writer:
    """Not collective."""

    file: BinaryIO
    # By offset, what this rank has written into pages that it may share.
    ends: dict[int, bytes] = field(default_factory=dict)

    def write(self, offset: int, rows: NDArray[Any], dtype: np.dtype[Any]) -> None:
        if not rows.size:
            return
        with suppress(OSError):
            size = rows.size * dtype.itemsize
            fcntl.lockf(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB, size, offset)
        self.file.seek(offset)
        for chunk in chunks(rows, dtype):
            self.file.write(chunk.data)
            head = min(-offset % _PAGE_BYTES, len(chunk))
            tail = head + (len(chunk) - head) // _PAGE_BYTES * _PAGE_BYTES
            for start, stop in ((0, head), (tail, len(chunk))):
                if start < stop:
                    self.ends[offset + start] = chunk[start:stop].tobytes()
            offset += len(chunk)

    def write_bytes(self, offset: int, data: bytes) -> None:
        self.write(offset, np.frombuffer(data, np.uint8), np.dtype(np.uint8))


@contextmanager
def writing(draft: Path, path: PathLike, comm: MPI.Intracomm) -> Iterator[Writer]:
    """The draft of `path`, open on every rank for a block that does not communicate. Collective."""
    with collective(comm), reported(path), _synced(draft) as file:
        yield (writer := Writer(file))
    if comm.size == 1 or _are_kept(writer.ends, draft, path, comm):
        return
    for rank in range(comm.size):
        with collective(comm), reported(path):
            if rank == comm.rank:
                with _synced(draft) as file:
                    for offset, data in writer.ends.items():
                        Writer(file).write_bytes(offset, data)
    if not _are_kept(writer.ends, draft, path, comm):
        raise ComputationError(
            f"writing {path} failed: its file system loses what several nodes write to one file; "
            "choose another folder. Any earlier file of that name is unchanged"
        )


@contextmanager
def _synced(draft: Path) -> Iterator[BinaryIO]:
    """Opened anew, so that it shows what other nodes have written, and closed on the disk."""
    with open(draft, "r+b") as file:
        # A client's own writes may hide from it that others have changed the file too.
        with suppress(OSError, AttributeError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        yield file
        file.flush()
        os.fsync(file.fileno())


def _are_kept(ends: dict[int, bytes], draft: Path, path: PathLike, comm: MPI.Intracomm) -> bool:
    with collective(comm), reported(path), _synced(draft) as file:
        kept = all(os.pread(file.fileno(), len(data), at) == data for at, data in ends.items())
    return comm.allreduce(kept, MPI.LAND)
