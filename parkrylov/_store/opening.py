"""Open an HDF5 file that may be damaged, or be replaced while it is read. Not collective."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TypeAlias

import h5py

from .._errors import InputError


@dataclass(frozen=True)
class Held:
    """An open file, which stays the same when another takes its name."""

    path: Path
    raw: BinaryIO

    def __str__(self) -> str:
        return str(self.path)


Source: TypeAlias = Path | Held


@contextmanager
def held(path: Path) -> Iterator[Held]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        # A Python file escapes HDF5's locks, which some cluster file systems refuse.
        raw = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    with raw:
        yield Held(path, raw)


@contextmanager
def opened(path: Source) -> Iterator[h5py.File]:
    """The file, for reading. What goes wrong in the block is blamed on the file."""
    with held(path) if isinstance(path, Path) else nullcontext(path) as source:
        try:
            source.raw.seek(0)
            if source.raw.read(8) != b"\x89HDF\r\n\x1a\n":
                raise InputError(
                    f"{path} is not a result of parkrylov, or is damaged: it does not start like "
                    "an HDF5 file"
                )
            with h5py.File(source.raw, "r") as file:
                yield file
        except (InputError, MemoryError):
            raise
        except Exception as error:
            # NFS does not keep a replaced file for the other nodes that have it open.
            if getattr(error, "errno", None) == errno.ESTALE:
                raise InputError(f"{path} was replaced while it was read; try again") from error
            raise damaged(path, str(error)) from error


def damaged(path: Source, how: str) -> InputError:
    return InputError(f"{path} is damaged or cut off ({how}); restore a copy or solve again")


def members(group: h5py.Group) -> list[str]:
    """The names in a group, sorted.

    Iterating over the group has HDF5 sort them in a table. If it meets damage on the way,
    HDF5 1.10 frees the entries that it has not filled, which ends the process.
    """
    names: list[bytes] = []
    group.id.links.iterate(names.append, order=h5py.h5.ITER_NATIVE)
    return sorted(name.decode() for name in names)
