"""Number a rank's nodes by breadth-first levels, so that steps share one pass through memory.

Neighbours lie in the same level or in adjacent ones. So a step may work on a level as soon as the
step before has done the next, and finds its rows in cache: a wavefront. Whole levels of a 3D mesh
are too large for that. A second search, across the first, cuts them into bands, and the wavefront
runs along one strip of bands after the other. Levels count from the nodes at the halo, whose
further steps have to wait for other ranks.

Sources: Alappat, Hager, Schenk and Wellein, Level-based blocking for sparse matrices; Lacey and
others, Cache blocking of distributed-memory parallel matrix power kernels.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import kernel

# Smaller levels are merged, and so are bands beyond this number.
_LEAST_LEVEL, _MOST_BANDS = 256, 256


@dataclass(frozen=True)
class Levels:
    # The old number of each node, by level and then in the order of the second search.
    order: NDArray[np.int32]
    # Levels by bands, and one more: the first node of each, in the new numbering.
    starts: NDArray[np.int64]
    has_halo: bool
    _wavefronts: dict[tuple[int, int], list[NDArray[np.int64]]] = field(default_factory=dict)

    @classmethod
    def of(cls, graph: sparse.csr_matrix, at_halo: NDArray[Any]) -> "Levels":
        """For a graph, and the nodes that read from other ranks or are read by them."""
        if not graph.shape[0]:
            return cls(np.zeros(0, np.int32), np.zeros((0, 2), np.int64), False)
        search = _Search(graph)
        roots = at_halo if len(at_halo) else search([np.diff(graph.indptr).argmin()])[0][-1:]
        levels = search(roots)[1]
        # From an end of the widest level, a search runs across the levels.
        is_widest = levels == np.bincount(levels).argmax()
        visits = search([is_widest.argmax()])[0]
        visits, bands = search(visits[is_widest[visits]][-1:])
        if search.has_leapt:
            return cls.of(graph + graph.T, at_halo)
        levels = _merged(levels, _LEAST_LEVEL)
        bands = _merged(bands, len(bands) / _MOST_BANDS)
        shape = levels.max() + 1, bands.max() + 2
        counts = np.bincount(levels * shape[1] + bands + 1, minlength=shape[0] * shape[1])
        order = visits[np.argsort(levels[visits], kind="stable")]
        return cls(order, np.cumsum(counts).reshape(shape), bool(len(at_halo)))

    def wavefront(self, steps: int, strip_nodes: int) -> list[NDArray[np.int64]]:
        """Tasks of (step, first node, node after the last), in `steps` + 1 phases.

        A task has about `strip_nodes`. It follows the step before on all nodes next to its own.
        The first phase needs no halo. Phase p + 1 needs that of step p, which can leave after
        phase p.
        """
        bands = self.starts.shape[1] - 1
        width = min(max(round(strip_nodes / self._band_nodes), steps), bands + steps)
        if (steps, width) not in self._wavefronts:
            self._wavefronts[steps, width] = self._phases(steps, width)
        return self._wavefronts[steps, width]

    @cached_property
    def _band_nodes(self) -> float:
        """In the part of a level and a band that a typical node lies in."""
        sizes = np.diff(self.starts)
        return float((sizes**2).sum() / max(sizes.sum(), 1)) or 1.0

    def _phases(self, steps: int, width: int) -> list[NDArray[np.int64]]:
        levels, bands = len(self.starts), self.starts.shape[1] - 1
        strips = -(-(bands + steps - 1) // width)
        strip, front, step = np.indices((strips, levels + steps - 1, steps)).reshape(3, -1)
        inside = (front >= step) & (front - step < levels)
        strip, level, step = strip[inside], (front - step)[inside], step[inside]
        ends = [self.starts[level, np.clip(k * width - step, 0, bands)] for k in (strip, strip + 1)]
        tasks = np.column_stack([step, *ends])
        phase = np.maximum(step + 1 - level, 0) * self.has_halo
        return [tasks[(phase == p) & (ends[0] < ends[1])] for p in range(steps + 1)]


class _Search:
    def __init__(self, graph: sparse.csr_matrix) -> None:
        # Whether an entry has led back over a level, as none does in a symmetric graph.
        self.has_leapt = False
        self._graph = {
            "nodes": graph.shape[0],
            "starts": graph.indptr.astype(np.int64),
            "columns": graph.indices.astype(np.int32, copy=False),
        }

    def __call__(self, roots: Any) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The nodes in the order of their visits, and the level of each node."""
        order, levels = np.empty((2, self._graph["nodes"] + 1), np.int32)
        order[: len(roots)] = roots
        job = kernel.new("Search", **self._graph, roots=len(roots), order=order, levels=levels)
        self.has_leapt |= bool(kernel.call("search", job))
        return order[:-1], levels[:-1]


def _merged(levels: NDArray[Any], least: float) -> NDArray[Any]:
    """The level of each node, once runs of small levels have been joined up to about this size."""
    counts = np.bincount(levels)
    return np.unique((np.cumsum(counts) - counts) // least, return_inverse=True)[1][levels]
