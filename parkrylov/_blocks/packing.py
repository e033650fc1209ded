"""Rows whose last blocks are held in single precision, two in the place of one double."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import kernel
from .vectors import copy_padded, padded

# Singles come in whole vector registers.
SINGLES_A_REGISTER = 8


@dataclass(frozen=True)
class Packing:
    """Singles are for real scalars, in rows that have no padding."""

    blocks: int
    singles: int = 0

    @property
    def precise(self) -> int:
        return self.blocks - self.singles

    @property
    def stored(self) -> int:
        """The number of blocks that a vector with such rows seems to have."""
        return self.blocks - self.singles // 2

    def first(self, blocks: int) -> "Packing":
        """The fewest whole registers that hold so many of the first blocks."""
        if not self.singles or blocks <= self.precise:
            return Packing(padded(blocks))
        singles = -((self.precise - blocks) // SINGLES_A_REGISTER) * SINGLES_A_REGISTER
        return Packing(self.precise + singles, singles)

    def fill(
        self, target: NDArray[Any], source: NDArray[Any], packed: "Packing", factor: float = 1.0
    ) -> NDArray[Any]:
        """Put the blocks of `source`, times `factor`, first in `target`, and zeros after them."""
        library = kernel.library()
        # The kernel stores pairs of doubles.
        in_pairs = target.shape[1] % 2 == kernel.address(target) % 16 == 0
        if not (library and in_pairs and target.dtype == source.dtype == float):
            assert not self.singles and not packed.singles
            return copy_padded(source[:, : packed.blocks], target, factor)
        assert len(source) == len(target) and packed.blocks <= self.blocks
        assert target.flags.c_contiguous
        if source.strides[1] != source.itemsize:
            source = np.ascontiguousarray(source)
        library.parkrylov_repack(self._of(target), packed._of(source), len(target), factor)
        return target

    def _of(self, array: NDArray[Any]) -> kernel.Packed:
        assert array.dtype == float and array.shape[1] >= self.stored
        width = (array.strides[0] if len(array) > 1 else 8 * array.shape[1]) // 8
        return kernel.Packed(kernel.address(array), width, self.precise, self.blocks)
