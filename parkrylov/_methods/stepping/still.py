"""A state that is only looked at. No segment goes on from it, so its own error does not grow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.panels import joined, weighted_sum
from ..._parallel.record import Record, Rows
from ..._small.expansion import Expansion
from ..._small.families import Family
from .state import State, expansion_from


@dataclass(frozen=True)
class Still:
    """The blocks are `scale` times the first columns of the `panels`."""

    clock: float
    expansion: Expansion
    panels: list[NDArray[Any]]
    scale: float
    # In the 2-norm at every x, on top of the ledger's.
    error: float

    @property
    def row_bytes(self) -> int:
        return sum(panel.shape[1] * panel.itemsize for panel in self.panels)

    def value_at(self, x: NDArray[Any]) -> NDArray[Any]:
        return weighted_sum(self.panels, self.expansion.values(x)[0], self.scale)

    def as_state(self) -> State:
        return State(self.clock, self.expansion, joined(self.panels), self.scale)

    def record(self) -> Record:
        return {
            "clock": self.clock,
            "indices": np.array(self.expansion.indices),
            "panels": [{"blocks": Rows(panel)} for panel in self.panels],
            "scale": self.scale,
            "error": self.error,
        }

    @classmethod
    def from_record(cls, record: Record, families: tuple[Family, ...]) -> "Still":
        panels = [panel["blocks"].local for panel in record["panels"]]
        expansion = expansion_from(record, families)
        return cls(record["clock"], expansion, panels, record["scale"], record["error"])
