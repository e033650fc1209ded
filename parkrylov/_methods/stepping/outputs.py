"""The outputs C u at every time, from C Q and H of each segment."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.petsc import SCALAR, logged
from ..._parallel.record import Record
from ..._small.expansion import Expansion
from ..._small.exponential import orbit_at
from ..._small.families import Family
from .engine import Engine
from .state import State, expansion_from


@dataclass(frozen=True)
class OutputSegment:
    start: float
    expansion: Expansion
    H: NDArray[Any]
    # Basis vectors by blocks by outputs, with the segment's scale.
    basis: NDArray[Any]

    def blocks_at(self, clocks: NDArray[Any]) -> NDArray[Any]:
        """Clocks by blocks by outputs."""
        return np.tensordot(orbit_at(self.H, clocks - self.start).T, self.basis, 1)

    def record(self) -> Record:
        indices = np.array(self.expansion.indices)
        return {"start": self.start, "indices": indices, "H": self.H, "basis": self.basis}

    @classmethod
    def from_record(cls, record: Record, families: tuple[Family, ...]) -> "OutputSegment":
        return cls(record["start"], expansion_from(record, families), record["H"], record["basis"])


class Observer:
    """Gathers C times a segment's vectors, if there is a C."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._products: list[NDArray[Any]] = []

    def add(self, vectors: Iterable[NDArray[Any]]) -> None:
        if (transposed := self._engine.outputs_transposed) is not None:
            with logged("Outputs"):
                self._products += [(transposed.T @ vector).T for vector in vectors]

    def segment(self, like: State, start: float, H: NDArray[Any]) -> OutputSegment | None:
        """For a basis whose blocks and scale are those of `like`. Collective."""
        if not self._products:
            return None
        count = len(like.meaning)
        basis = np.zeros((len(H), count, self._products[0].shape[1]), SCALAR)
        for target, product in zip(basis, self._products, strict=False):
            target[: len(product)] = product[:count]
        basis = like.scale * self._engine.operator.reduce(basis)
        return OutputSegment(start, like.expansion, H.copy(), basis)
