"""The outputs C u at every time, from C Q and H of each segment."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._blocks.operator import Operator
from ..._krylov.exponential import expm
from ..._parallel.petsc import SCALAR, logged
from ..._parallel.record import Record
from ..._polynomials.expansion import Expansion
from ..._polynomials.families import Family
from .state import State, expansion_from


@dataclass(frozen=True)
class OutputSegment:
    start: float
    expansion: Expansion
    H: NDArray[Any]
    # Basis vectors by blocks by outputs, with the segment's scale.
    basis: NDArray[Any]

    def blocks_at(self, clock: float) -> NDArray[Any]:
        """Blocks by outputs."""
        return np.tensordot(expm((clock - self.start) * self.H)[:, 0], self.basis, 1)

    def record(self) -> Record:
        indices = np.array(self.expansion.indices)
        return {"start": self.start, "indices": indices, "H": self.H, "basis": self.basis}

    @classmethod
    def from_record(cls, record: Record, families: tuple[Family, ...]) -> "OutputSegment":
        return cls(record["start"], expansion_from(record, families), record["H"], record["basis"])


def observe(
    operator: Operator,
    transposed: sparse.csr_matrix,
    like: State,
    start: float,
    H: NDArray[Any],
    vectors: list[NDArray[Any]],
) -> OutputSegment:
    """C times a basis whose blocks and scale are those of `like`. Collective."""
    count = len(like.meaning)
    basis = np.zeros((len(vectors), count, transposed.shape[1]), SCALAR)
    with logged("Outputs"):
        for target, vector in zip(basis, vectors, strict=True):
            product = (transposed.T @ vector).T[:count]
            target[: len(product)] = product
    return OutputSegment(start, like.expansion, H.copy(), like.scale * operator.reduce(basis))
