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
        return cls(rows, starts.astype(np.int64), offsets, np.ascontiguousarray(values))._shared()

    def patterns(self) -> NDArray[np.int32]:
        """A number for each kind. Those with the same number have the same offsets."""
        kinds = np.arange(len(self.starts) - 1, dtype=np.int32)
        bare = Stencils(kinds, self.starts, self.offsets, np.zeros(len(self.offsets)))
        return bare._shared(len(kinds) + 1).kinds

    def _shared(self, most: int | None = None) -> "Stencils":
        """From a kind for each row. With `most` kinds, by default half, that saves too little."""
        rows = self.kinds
        most = len(rows) // 2 if most is None else most
        kinds, firsts = np.empty_like(rows), np.empty(most, np.int32)
        table, library = np.full(2 * most, -1, np.int32), kernel.library()
        assert library is not None and self.offsets.dtype == np.int32
        entries = address(self.starts), address(self.offsets), address(self.values)
        matrix = kernel.Rows(*entries, self.values.itemsize // 8)
        arrays = map(address, (table, kinds, firsts))
        count = library.parkrylov_classify(matrix, len(rows), most, *arrays)
        return self if count == most else Stencils(kinds, *self.taken(firsts[:count]))

    def for_kernel(self) -> kernel.Term:
        term = kernel.Term(**{name: address(array) for name, array in vars(self).items()})
        term.complex_values = np.iscomplexobj(self.values)
        return term

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    def taken(self, kinds: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The starts, offsets and values of these stencils, one after another."""
        counts = np.diff(self.starts)[kinds]
        starts = np.append(0, np.cumsum(counts))
        entries = np.repeat(self.starts[kinds] - starts[:-1], counts) + np.arange(starts[-1])
        return starts, self.offsets[entries], self.values[entries]
