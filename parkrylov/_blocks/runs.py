"""Rows of a tile that the kernel takes together, because they have one short real stencil.

On a grid such rows are neighbours, or alternate with those of the other fields. Only the constant
term may act on them, as it does inside a domain whose boundary conditions carry the parameters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._polynomials.ranges import Powers
from .stencils import Stencils

# RUN_ENTRIES in kernel.c: so many coefficients fit in registers.
_MOST_ENTRIES = 8
_PERIODS = (1, 2, 3, 4)
# A tile with more runs is taken row by row.
_MOST_RUNS = 6


@dataclass(frozen=True)
class Runs:
    period: int
    # Where the runs of each tile start in the table.
    starts: NDArray[np.int64]
    # A run's first row within its tile, its number of rows, and whether they are alike. If so they
    # lie a period apart, and otherwise side by side.
    table: NDArray[np.uint8]

    @classmethod
    def of(cls, stencils: dict[Powers, Stencils], tile: int) -> "Runs":
        kinds = _plain_kinds(stencils)
        sizes = np.minimum(len(kinds) - np.arange(0, len(kinds), tile), tile)
        # Places in a tile by tiles.
        kinds = (
            np.pad(kinds, (0, -len(kinds) % tile), constant_values=-1).reshape(-1, tile).T.copy()
        )
        period = max(_PERIODS, key=lambda period: _repeats(kinds, period).sum())
        repeats = _repeats(kinds, period)
        lengths = (np.arange(tile)[:, None] < sizes).astype(np.uint8)
        for place in reversed(range(tile - period)):
            lengths[place] += repeats[place] * lengths[place + period]
        lengths[period:] *= ~repeats
        is_irregular = np.count_nonzero(lengths, axis=0) > _MOST_RUNS
        lengths[:, is_irregular], kinds[0, is_irregular] = 0, -1
        lengths[0, is_irregular] = sizes[is_irregular]
        tiles, places = np.nonzero(lengths.T)
        table = np.column_stack([places, lengths[places, tiles], kinds[places, tiles] >= 0])
        return cls(
            period, np.searchsorted(tiles, np.arange(len(sizes) + 1)), table.astype(np.uint8)
        )


def _plain_kinds(stencils: dict[Powers, Stencils]) -> NDArray[Any]:
    """The kind of each row's constant term, or -1 where the row cannot be part of a run."""
    first = stencils[min(stencils)]
    is_plain = np.full(len(first.kinds), not np.iscomplexobj(first.values))
    for powers, term in stencils.items():
        is_plain &= (np.diff(term.starts) <= (0 if any(powers) else _MOST_ENTRIES))[term.kinds]
    return np.where(is_plain & (not any(min(stencils))), first.kinds, -1)


def _repeats(kinds: NDArray[Any], period: int) -> NDArray[np.bool_]:
    return (kinds[period:] == kinds[:-period]) & (kinds[period:] >= 0)
