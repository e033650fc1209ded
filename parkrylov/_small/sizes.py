"""Sizes in bytes."""

import os
import re
from math import prod
from numbers import Real

from .._errors import InputError

UNITS = "KMGT"
_MOST_OF_A_NODE = 0.8


def format_size(size: float) -> str:
    """Text that `parse_size` reads, to three digits."""
    power = sum(size >= 999.5 * 1024**k for k in range(len(UNITS)))
    return f"{size / 1024**power:.3g}{('B' + UNITS)[power]}"


def parse_size(size: int | float | str) -> int:
    """Bytes from a number or from text such as "4G" or "512 MiB". Units are powers of 1024."""
    value = float(size) if isinstance(size, Real) and size is not True else 0.0
    if isinstance(size, str):
        match = re.fullmatch(
            rf"(\d+\.?\d*(?:E\+?\d+)?) ?(?:([{UNITS}])I?)?B?", size.strip().upper()
        )
        if match:
            value = float(match[1]) * 1024 ** (UNITS.index(match[2]) + 1 if match[2] else 0)
    if not 1 <= value < 2**63:
        raise InputError(
            f"memory must be a positive number of bytes or a size such as '4G', not {size!r}"
        )
    return int(value)


def require_memory(shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse to make an array that this node cannot hold."""
    size, whole = prod(shape) * itemsize, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size > _MOST_OF_A_NODE * whole:
        raise InputError(
            f"the result, of the shape {shape}, would take {format_size(size)} of this node's "
            f"{format_size(whole)}; ask for fewer times or values of eps in each call"
        )
