"""Sizes in bytes."""

import os
from math import prod

from .._errors import InputError

UNITS = "KMGT"
_MOST_OF_A_NODE = 0.8


def format_size(size: float) -> str:
    """Text that `parse_size` reads, to three digits."""
    power = sum(size >= 999.5 * 1024**k for k in range(len(UNITS)))
    return f"{size / 1024**power:.3g}{('B' + UNITS)[power]}"


def require_memory(shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse to make an array that this node cannot hold."""
    size, whole = prod(shape) * itemsize, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size > _MOST_OF_A_NODE * whole:
        raise InputError(
            f"the result, of the shape {shape}, would take {format_size(size)} of this node's "
            f"{format_size(whole)}; ask for fewer times or values of eps in each call"
        )
