"""The order in which several steps pass over the tiles together, so that most find them in cache.

A step on a tile follows the step before on all tiles that it reads or is read by, since it
overwrites the vector before the last. Within that rule it comes as early as it can: the sparse
tiling of Strout, Carter and Ferrante. What waits for another rank is left to later phases.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .schedule import Tiles

# A step goes on for so many rows before the next takes over.
_RUN_ROWS = 128


def wavefront(
    tiles: Tiles, sent_rows: NDArray[Any], steps: int, strip_rows: int
) -> list[NDArray[np.int32]]:
    """Rows of (step, tile, the tile that it reads last), in `steps` + 1 phases.

    The first phase needs no halo. Phase p + 1 needs that of step p, which can leave after phase p.
    """
    count = len(tiles.needs_halo)
    if not count:
        return [np.zeros((0, 3), np.int32)] * (steps + 1)
    at_edge = tiles.needs_halo.copy()
    at_edge[sent_rows // tiles.length] = True
    order = tiles.order(strip_rows, np.zeros(count, bool))
    place = np.argsort(order)
    ahead = order[np.maximum.reduceat(place[tiles.reads.indices], tiles.reads.indptr[:-1])]
    near = (tiles.reads + tiles.reads.T).tocsr()

    # A time is a phase and a place within it, as one number.
    times = [place + count * at_edge]
    for step in range(1, steps):
        ready = np.maximum.reduceat(times[-1][near.indices], near.indptr[:-1])
        times.append(np.where(at_edge, place + count * (step + 1), ready))
    every = np.concatenate(times)
    phases, places = np.divmod(every, count)
    runs = phases * count + places // max(_RUN_ROWS // tiles.length, 1)
    tasks = np.argsort(
        (runs * steps + np.arange(len(every)) // count) * count + places, kind="stable"
    )
    step_of, tile_of = np.divmod(tasks, count)
    # The first step is the first to read the tile ahead. A later one may come long after the last.
    has_waited = np.diff(times, axis=0) > 3 * strip_rows // tiles.length
    cold = np.append(ahead, np.where(has_waited, np.arange(count), -1))
    table = np.column_stack([step_of, tile_of, cold[tasks]]).astype(np.int32)
    return np.split(table, np.searchsorted(phases[tasks], np.arange(1, steps + 1)))
