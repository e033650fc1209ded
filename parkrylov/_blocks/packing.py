"""Rows whose last blocks are held in single precision, two in the place of one double."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .vectors import clear, copy_padded, padded, runs_of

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
        if not self.singles and not packed.singles:
            return copy_padded(source[:, : packed.blocks], target, factor)
        cuts = sorted({0, min(self.precise, packed.blocks), packed.precise, packed.blocks})
        pieces = [
            (self._blocks(target, *span), packed._blocks(source, *span)) for span in pairwise(cuts)
        ]
        for run in runs_of(target):
            clear(target[run])
            for new, old in pieces:
                new[run] = old[run] if factor == 1 else factor * old[run]
        return target

    def _blocks(self, array: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        if start < self.precise:
            return array[:, start:stop]
        return array.view(np.float32)[:, self.precise + start : self.precise + stop]
