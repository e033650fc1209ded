"""A sparse matrix as the kernel reads it: each distinct row once, with relative columns.

The rows of a matrix on a grid repeat, so that it shrinks to one number a row and stays in cache.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# So many rows show whether a matrix repeats.
_SAMPLE_ROWS = 1 << 15
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


@dataclass(frozen=True)
class Stencils:
    """Row r has the entries from `starts[kinds[r]]` on, in the columns r + `offsets`."""

    kinds: NDArray[np.int32]
    starts: NDArray[np.int64]
    offsets: NDArray[np.int32]
    values: NDArray[Any]

    @classmethod
    def of(
        cls, starts: NDArray[Any], columns: NDArray[np.int32], values: NDArray[Any]
    ) -> "Stencils":
        rows = np.arange(len(starts) - 1, dtype=np.int32)
        offsets = columns - np.repeat(rows, np.diff(starts))
        whole = cls(rows, starts.astype(np.int64), offsets, values)
        sample = min(len(rows), _SAMPLE_ROWS)
        if len(np.unique(whole._hashes(sample))) >= sample / 2:
            return whole
        _, firsts, kinds = np.unique(whole._hashes(len(rows)), True, True)
        # In the order of their first use, in which the kernel will read them.
        order = np.argsort(firsts)
        shared = cls(np.argsort(order)[kinds].astype(np.int32), *whole._taken(firsts[order]))
        # Equal hashes prove nothing.
        again = zip(shared._taken(shared.kinds), (starts, offsets, values), strict=True)
        return shared if all(np.array_equal(*pair) for pair in again) else whole

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    def _hashes(self, rows: int) -> NDArray[Any]:
        starts = self.starts[: rows + 1]
        mixed = self.offsets[: starts[-1]].astype(np.uint64)
        bits = (
            self.values[: starts[-1]].view(np.uint64).reshape(starts[-1], self.values.itemsize // 8)
        )
        for part in bits.T:
            mixed *= _MIXERS[0]
            mixed ^= part
            mixed ^= mixed >> np.uint64(32)
            mixed *= _MIXERS[1]
            mixed ^= mixed >> np.uint64(29)
        return np.diff(np.append(np.uint64(0), np.cumsum(mixed))[starts])

    def _taken(self, kinds: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The starts, offsets and values of these stencils, one after another."""
        counts = np.diff(self.starts)[kinds]
        starts = np.append(0, np.cumsum(counts))
        entries = np.repeat(self.starts[kinds] - starts[:-1], counts) + np.arange(starts[-1])
        return starts, self.offsets[entries], self.values[entries]
