"""Blocks held as panels: separate arrays of a few blocks each, the small ones in single precision.

So a panel can be added, left out or made more precise while the others stay where they are.
Nothing here is collective.
"""

from collections.abc import Sequence
from ctypes import c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.petsc import SCALAR, logged
from . import kernel
from .kernel import address
from .vectors import aligned, copy_padded, runs_of

_REALS_A_ROW = 4
# See panel_types.h.
_STASHED_AT_ONCE = kernel.TILE // 2
PANEL_BLOCKS = 8 * _REALS_A_ROW // SCALAR.itemsize
_SINGLE = np.dtype(np.complex64 if SCALAR.kind == "c" else np.float32)


def new_panels(count: int, rows: int, is_single: bool) -> NDArray[Any]:
    """With undefined content, and further rows up to a whole number of the kernel's copies."""
    rows = -(-rows // _STASHED_AT_ONCE) * _STASHED_AT_ONCE
    # A gap keeps panels whose size is a power of two out of the same cache sets.
    shape = count, rows + kernel.TILE, PANEL_BLOCKS
    return aligned(shape, _SINGLE if is_single else SCALAR)[:, :rows]


def is_single(panel: NDArray[Any]) -> bool:
    return bool(panel.real.itemsize < 8)


def for_kernel(panels: Sequence[NDArray[Any]]) -> Any:
    return (kernel.Panel * len(panels))(*(kernel.Panel(address(p), is_single(p)) for p in panels))


def take_apart(blocks: NDArray[Any], factor: float, panels: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Fill the panels with the blocks times `factor` and then zeros. Returns each one's squares."""
    squares = np.zeros(len(panels))
    for rows in runs_of(blocks):
        part = blocks[rows]
        padded = copy_padded(
            part, np.empty((len(part), len(panels) * PANEL_BLOCKS), SCALAR), factor
        )
        squares += (np.ones(len(part)) @ abs(padded) ** 2).reshape(len(panels), -1).sum(axis=1)
        for panel, its_part in zip(panels, np.hsplit(padded, len(panels)), strict=True):
            panel[: len(blocks)][rows] = its_part
    for panel in panels:
        panel[len(blocks) :] = 0
    return squares


def add_combinations(
    sums: Sequence[NDArray[Any]],
    is_fresh: Sequence[bool],
    weights: NDArray[Any],
    stash: NDArray[Any],
    is_rough: bool = False,
) -> NDArray[Any]:
    """Add a stash's panels to the `sums`, or set the fresh ones.

    The `weights` are sums by fields by panels. A sum takes a row from each field in turn.
    Singles are summed as doubles, unless the sum `is_rough`, which takes half the time.
    Returns the sum of the squares of each sum, or zeros if they are doubles.
    """
    library = kernel.library()
    fields = weights.shape[1]
    assert library and fields <= 2 and weights.shape[::2] == (len(sums), len(stash))
    shape = fields * stash.shape[1], stash.shape[2]
    assert all((each.shape, each.dtype) == (shape, stash.dtype) for each in sums)
    assert is_single(stash) or not is_rough
    real = np.float32 if is_rough else np.float64
    weights, fresh = np.ascontiguousarray(weights, real), np.array(is_fresh, np.int64)
    squares = np.zeros((len(sums), max(kernel.LANES.values())))
    job = kernel.Addition(stash.shape[1] * _REALS_A_ROW, is_single(stash), fields, is_rough)
    job.count, job.stride, job.vectors = len(stash), stash.strides[0], address(stash)
    job.sum_count, job.sums = len(sums), (c_void_p * len(sums))(*map(address, sums))
    job.is_fresh, job.weights, job.squares = address(fresh), address(weights), address(squares)
    with logged("Combine"):
        library.parkrylov_add_panels(job, kernel.lanes())
    return squares.view(real).sum(axis=1, dtype=float)


def joined(panels: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """The panels side by side, in double precision."""
    width = sum(panel.shape[1] for panel in panels)
    array = np.empty((len(panels[0]), width), np.result_type(float, *{p.dtype for p in panels}))
    for rows in runs_of(array):
        np.concatenate([panel[rows] for panel in panels], axis=1, out=array[rows])
    return array


def weighted_sum(
    panels: Sequence[NDArray[Any]], weights: NDArray[Any], scale: float
) -> NDArray[Any]:
    """`scale` times the first blocks times their `weights`."""
    library, ends = kernel.library(), np.cumsum([panel.shape[1] for panel in panels])
    by_panel = np.split(np.pad(weights, (0, ends[-1] - len(weights))), ends[:-1])
    # What each real number in a row is multiplied by.
    factors = [
        np.outer(w, [1, 1j]).ravel() if np.iscomplexobj(panel) else w
        for panel, w in zip(panels, by_panel, strict=True)
    ]
    # A file holds a complex panel with no imaginary part as a real one, which is half as wide.
    if library is None or any(len(each) != _REALS_A_ROW for each in factors):
        return np.multiply(scale, sum(map(np.matmul, panels, by_panel)))
    table, panels = np.array(factors), [np.ascontiguousarray(panel) for panel in panels]
    out = np.empty(len(panels[0]), table.dtype)
    parts = out.itemsize // 8
    table = np.stack([table.real, table.imag][:parts], axis=1)
    given = for_kernel(panels), len(panels), len(out), address(table), parts, scale
    library.parkrylov_weigh_panels(*given, address(out), kernel.lanes() >= 4)
    return out
