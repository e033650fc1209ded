"""The solution at one time, as blocks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.values import weighted_sums
from ..._parallel.collective import largest
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR
from ..._parallel.record import Record, Rows
from ..._small.expansion import Expansion, Meaning
from ..._small.families import Family
from ..._small.ranges import Powers

_WORTH_A_COPY = 1.3


@dataclass(frozen=True)
class State:
    """The blocks are `scale` times the first columns of `array`, whose squares cannot overflow."""

    clock: float
    meaning: Meaning
    array: NDArray[Any]
    scale: float

    @classmethod
    def of_polynomial(
        cls, layout: Layout, polynomial: dict[Powers, NDArray[Any]], meaning: Meaning
    ) -> "State":
        """A polynomial in x with vector coefficients, at clock 0. Collective."""
        array = np.zeros((layout.local_size, len(meaning)), SCALAR)
        for powers, rows in polynomial.items():
            array += np.outer(rows, meaning.monomial(powers))
        scale = power_of_two(largest(layout.comm, abs(array)))
        return cls(0.0, meaning, _divided(array, scale), scale)

    @property
    def blocks(self) -> NDArray[Any]:
        return self.array[:, : len(self.meaning)]

    @property
    def expansion(self) -> Expansion:
        assert isinstance(self.meaning, Expansion)
        return self.meaning

    def values_at(self, x: NDArray[Any], scale: float = 1.0) -> NDArray[Any]:
        """Rows by points, with this scale in the place of the state's."""
        return weighted_sums(self.array, self.expansion.values(x).T[: self.array.shape[1]], scale)

    def select(self, blocks: NDArray[Any]) -> "State":
        """The state with these blocks alone, given in rising order."""
        array = self.array
        if blocks[-1] >= len(blocks):
            array = array.take(blocks, 1)
        elif array.shape[1] > _WORTH_A_COPY * len(blocks):
            array = array[:, : len(blocks)].copy()
        return replace(self, meaning=self.expansion.select(blocks), array=array)

    def record(self) -> Record:
        indices = np.array(self.expansion.indices)
        return {
            "clock": self.clock,
            "indices": indices,
            "blocks": Rows(self.blocks),
            "scale": self.scale,
        }

    @classmethod
    def from_record(cls, record: Record, families: tuple[Family, ...]) -> "State":
        expansion = expansion_from(record, families)
        return cls(record["clock"], expansion, record["blocks"].local, record["scale"])


def expansion_from(record: Record, families: tuple[Family, ...]) -> Expansion:
    return Expansion(families, tuple(map(tuple, record["indices"].tolist())))


def power_of_two(size: float) -> float:
    """The largest power of two up to `size`, or 0. Dividing by it rounds nothing."""
    return float(np.ldexp(0.5, np.frexp(size)[1])) if size > 0 else 0.0


def _divided(array: NDArray[Any], scale: float) -> NDArray[Any]:
    # Part by part, since complex division overflows on a subnormal divisor.
    return (array.view(float) / (scale or 1)).view(SCALAR)
