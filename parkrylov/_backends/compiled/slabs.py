"""Cut a graph into slabs, by the levels of a breadth-first search across the ranks.

A slab's halo is about two levels. On a few ranks a graph partitioner does little better, and takes
as long as a whole run.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.sparse_rows import by_owner
from ..._parallel.collective import summed
from ..._parallel.exchange import Halo
from ..._parallel.layout import Layout

# Each level takes a message. A mesh has up to about so many for the root of its size.
_MOST_LEVELS = 4


def in_slabs(nodes: Layout, graph: sparse.csr_matrix) -> tuple[NDArray[np.int64], int, int]:
    """The rank for each local node, about the largest halo, and the widest level. Collective."""
    comm, halo = nodes.comm, Halo(nodes, [graph])
    graph = halo.localised(graph)
    levels = lengths = np.diff(graph.indptr)
    # The first search finds an end of the graph, among the nodes that lead on.
    for _ in range(2):
        ends = levels * (lengths > 1)
        root = max(comm.allgather((ends.max(), nodes.owned.start + ends.argmax())))[1]
        levels = _search(halo, graph, root)
    # Nodes that were not reached come first.
    levels += 1
    counts = np.bincount(levels, minlength=max(comm.allgather(levels.max())) + 1)
    widest = summed(comm, counts)[1:].max()
    stray = summed(comm, np.maximum(lengths[levels == 0] - 1, 0).sum())
    owners = sorted_places(comm, levels, len(counts)) * comm.size // nodes.size
    return owners, min(comm.size - 1, 2) * widest + stray, widest


def sorted_places(comm: MPI.Intracomm, keys: NDArray[Any], count: int) -> NDArray[np.int64]:
    """Where each key, which is below `count`, goes in a stable sort over all ranks. Collective."""
    counts = np.bincount(keys, minlength=count)
    totals, up_to_here, places = summed(comm, counts), 0 * counts, np.empty(len(keys), np.int64)
    comm.Scan(counts, up_to_here)
    shifts = np.cumsum(totals) - totals + up_to_here - np.cumsum(counts)
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    places[order] = np.arange(len(keys)) + np.repeat(shifts, counts)
    return places


def _search(halo: Halo, graph: sparse.csr_matrix, root: int) -> NDArray[np.int32]:
    """The level of each local node, or −1."""
    nodes, count = halo.layout, halo.layout.local_size
    levels, places = np.full(count + halo.size, -1, np.int32), np.empty(count + halo.size, np.int32)

    def newly(reached: NDArray[Any], level: int) -> NDArray[Any]:
        reached = reached[levels.take(reached) < 0]
        levels[reached], places[reached] = level, np.arange(len(reached))
        return reached[places.take(reached) == np.arange(len(reached))]

    own = np.array([root - nodes.owned.start])
    front = newly(own[(own >= 0) & (own < count)], 0)
    for level in range(1, _MOST_LEVELS * int(np.sqrt(nodes.size))):
        starts, lengths = graph.indptr[front], graph.indptr[front + 1] - graph.indptr[front]
        entries = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
        reached = newly(graph.indices.take(entries + np.arange(len(entries))), level)
        foreign = halo.rows[reached[reached >= count] - count]
        parcels = [(len(reached), foreign[chosen]) for chosen in by_owner(nodes, foreign)]
        sizes, arrived = zip(*nodes.comm.alltoall(parcels), strict=True)
        if not any(sizes):
            break
        from_others = newly(np.concatenate(arrived) - nodes.owned.start, level)
        front = np.append(reached[reached < count], from_others)
    return levels[:count]
