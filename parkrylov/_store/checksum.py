"""The CRC-32 of an array whose bytes are spread over the ranks, whatever their number."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# Polynomials over GF(2), with x^0 in the highest of 32 bits, as in zlib.
_MODULUS, _ONE = 0xEDB88320, 1 << 31
_CHUNK_BYTES = 1 << 24


def chunks(rows: NDArray[Any], dtype: np.dtype[Any]) -> Iterator[NDArray[np.uint8]]:
    """The bytes of `rows` as `dtype` in C order, with no copy of the whole."""
    step = max(_CHUNK_BYTES // max(rows[:1].nbytes, 1), 1)
    for start in range(0, len(rows) if rows.size else 0, step):
        yield np.ascontiguousarray(rows[start : start + step], dtype).reshape(-1).view(np.uint8)


def share(parts: Iterable[NDArray[np.uint8]], bytes_after: int) -> int:
    """What these bytes add, by exclusive or, to the CRC of all the bytes around them."""
    crc = 0
    for part in parts:
        crc = zlib.crc32(part.data, crc)
    return _multiply(crc, _x_to_the(8 * bytes_after))


def combined(comm: MPI.Intracomm, shares: Sequence[int]) -> list[int]:
    """The CRC of each array, from every rank's share in it. Collective."""
    total = np.array(shares, np.int64)
    comm.Allreduce(MPI.IN_PLACE, total, MPI.BXOR)
    return total.tolist()


def _multiply(a: int, b: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        if a >> bit & 1:
            product ^= b
        b = b >> 1 ^ (_MODULUS if b & 1 else 0)
    return product


@lru_cache(maxsize=1024)
def _x_to_the(power: int) -> int:
    if power == 0:
        return _ONE
    root = _x_to_the(power // 2)
    return _multiply(_multiply(root, root), _ONE >> power % 2)
