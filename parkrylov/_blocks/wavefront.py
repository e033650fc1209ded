"""The order in which several steps pass over the tiles together, so that most find them in cache.

A step on a tile follows the step before on all tiles that it reads or is read by, since it
overwrites the vector before the last. Within that rule it comes as early as it can: the sparse
tiling of Strout, Carter and Ferrante. What waits for another rank is left to later phases.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .schedule import Tiles

# TASK_ROWS in kernel.c.
MOST_TASK_ROWS = 1024


def wavefront(
    tiles: Tiles, sent_rows: NDArray[Any], steps: int, strip_rows: int, task_rows: int
) -> list[NDArray[np.int32]]:
    """Rows of (step, first tile, number of tiles), in `steps` + 1 phases.

    Twin steps count as one. A step goes on for about `task_rows` before the next takes over.
    The first phase needs no halo. Phase p + 1 needs that of step p, which can leave after phase p.
    """
    count = len(tiles.needs_halo)
    if not count:
        return [np.zeros((0, 3), np.int32)] * (steps + 1)
    at_edge = tiles.needs_halo.copy()
    at_edge[sent_rows // tiles.length] = True
    order = tiles.order(strip_rows, np.zeros(count, bool))
    place = np.argsort(order)
    near = (tiles.reads + tiles.reads.T).tocsr()

    # A time is a phase and a place within it, as one number.
    times = [place + count * at_edge]
    for step in range(1, steps):
        ready = np.maximum.reduceat(times[-1][near.indices], near.indptr[:-1])
        times.append(np.where(at_edge, place + count * (step + 1), ready))
    every = np.concatenate(times)
    phases, places = np.divmod(every, count)
    most = max(min(task_rows, MOST_TASK_ROWS) // tiles.length, 1)
    turns = (phases * count + places // most) * steps + np.arange(len(every)) // count
    visits = np.argsort(turns * count + places, kind="stable")
    step_of, tile_of = np.divmod(visits, count)
    is_apart = (np.diff(turns[visits]) != 0) | (np.diff(tile_of) != 1)
    firsts = np.flatnonzero(np.append(True, is_apart))
    # Many tiles can become ready at one time.
    lengths = np.diff(firsts, append=len(visits))
    firsts = np.flatnonzero((np.arange(len(visits)) - np.repeat(firsts, lengths)) % most == 0)
    table = np.column_stack([step_of[firsts], tile_of[firsts], np.diff(firsts, append=len(visits))])
    cuts = np.searchsorted(phases[visits[firsts]], np.arange(1, steps + 1))
    return np.split(table.astype(np.int32), cuts)
