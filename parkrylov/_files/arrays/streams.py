"""Open a file as the bytes it stands for, compressed or not, and read arrays from it."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .contents import BATCH, damaged

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


def open_bytes(path: str) -> IO[bytes]:
    """The file, decompressed as it is read. Its first bytes tell how, not its name."""
    with open(path, "rb") as file:
        start = file.read(6)
    opener = next((how for magic, how in _COMPRESSED.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def read_array(stream: IO[bytes], dtype: DTypeLike, count: int) -> NDArray[Any]:
    """The next `count` numbers."""
    size = count * np.dtype(dtype).itemsize
    data = stream.read(size)
    if len(data) < size:
        raise damaged("it ends before the data that its header announces")
    return np.frombuffer(data, dtype)


def read_runs(stream: IO[bytes], dtype: DTypeLike, count: int) -> Iterator[NDArray[Any]]:
    """The next `count` numbers, a batch at a time."""
    for start in range(0, count, BATCH):
        yield read_array(stream, dtype, min(BATCH, count - start))
    stream.read(1)  # A compressed stream tests its checksum only on meeting its end.
