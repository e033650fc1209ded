"""Runs of rows that the kernel takes together, because they repeat a few short real stencils.

On a grid a run is the inside of a line, with a stencil for each field. Only the constant term may
act on it, as it does inside a domain whose boundary conditions carry the parameters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._small.ranges import Powers
from .stencils import Stencils

# RUN_ENTRIES in kernel.c: so many coefficients fit in registers.
_MOST_ENTRIES = 8
# Up to FIELDS in kernel.c.
_PERIODS = (1, 2, 3, 4)
# Fewer rounds of the stencils do not pay for setting them up.
_FEWEST_PERIODS = 3


@dataclass(frozen=True)
class Runs:
    period: int
    # The first row of each run and the row after it, in turn. An empty run at the end closes them.
    bounds: NDArray[np.int64]
    # For each tile, the first run that ends after the tile's first row.
    by_tile: NDArray[np.int32]

    @classmethod
    def of(cls, stencils: dict[Powers, Stencils], tile: int) -> "Runs":
        return cls.of_kinds(_plain_kinds(stencils), tile)

    @classmethod
    def of_kinds(cls, kinds: NDArray[Any], tile: int) -> "Runs":
        """Rows of the kind -1 are in none."""
        found = {period: _runs(kinds, period) for period in _PERIODS}
        # A run costs about a row for each of its stencils.
        period = max(found, key=lambda period: np.sum(np.diff(found[period]) - period))
        bounds = np.append(found[period], [len(kinds)] * 2)
        by_tile = np.searchsorted(bounds[1::2], np.arange(0, len(kinds), tile), side="right")
        return cls(period, bounds.astype(np.int64), by_tile.astype(np.int32))

    @property
    def rows(self) -> int:
        return int(np.sum(self.bounds[1::2] - self.bounds[::2]))


def _plain_kinds(stencils: dict[Powers, Stencils]) -> NDArray[Any]:
    """The kind of each row's constant term, or -1 where the row cannot be part of a run."""
    first = stencils[min(stencils)]
    is_plain = np.full(len(first.kinds), not np.iscomplexobj(first.values))
    for powers, term in stencils.items():
        is_plain &= (np.diff(term.starts) <= (0 if any(powers) else _MOST_ENTRIES))[term.kinds]
    return np.where(is_plain & (not any(min(stencils))), first.kinds, -1)


def _runs(kinds: NDArray[Any], period: int) -> NDArray[Any]:
    """Rows of (start, stop)."""
    recurs = (kinds[period:] == kinds[:-period]) & (kinds[period:] >= 0)
    starts, stops = np.flatnonzero(np.diff(recurs, prepend=False, append=False)).reshape(-1, 2).T
    is_long = stops - starts >= (_FEWEST_PERIODS - 1) * period
    starts, stops = starts[is_long], stops[is_long] + period
    # A run's last rows may also begin the next.
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    return np.column_stack([starts, stops])
