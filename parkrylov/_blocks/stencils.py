"""A sparse matrix as the kernel reads it: each distinct row once, with relative columns.

The rows of a matrix on a grid repeat, so that it shrinks to one number a row and stays in cache.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import kernel
from .kernel import address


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
        whole = cls(rows, starts.astype(np.int64), offsets, np.ascontiguousarray(values))
        # With more kinds than this, sharing saves too little.
        most = len(rows) // 2
        kinds, firsts = np.empty_like(rows), np.empty(most, np.int32)
        table, library = np.full(2 * most, -1, np.int32), kernel.library()
        assert library is not None and offsets.dtype == np.int32
        entries = map(address, (whole.starts, offsets, whole.values))
        matrix = kernel.Rows(*entries, values.itemsize // 8)
        arrays = map(address, (table, kinds, firsts))
        count = library.parkrylov_classify(matrix, len(rows), most, *arrays)
        return whole if count == most else cls(kinds, *whole._taken(firsts[:count]))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    def _taken(self, kinds: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The starts, offsets and values of these stencils, one after another."""
        counts = np.diff(self.starts)[kinds]
        starts = np.append(0, np.cumsum(counts))
        entries = np.repeat(self.starts[kinds] - starts[:-1], counts) + np.arange(starts[-1])
        return starts, self.offsets[entries], self.values[entries]
