"""The terms of the system in the coordinates of a basis, and a sketch of what they leave out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._parallel.petsc import SCALAR, logged
from ..._results.reduced.terms import Terms
from .structure import scales_of
from .system import System

_SKETCH_ROWS = 48
# Vectors that are multiplied at a time.
_PANEL = 32


def sketch(system: System, weights: NDArray[Any]) -> sparse.csc_matrix:
    """Random sums of rows, each row scaled by the diagonal of this weighted sum of operators."""
    rows = system.layout.local_size
    values = system.random(2).real / scales_of(system, weights)[:, None]
    buckets = (abs(system.random(2).real) * 1e9).astype(int) % _SKETCH_ROWS
    return sparse.csc_matrix(
        (values.ravel(), buckets.ravel(), 2 * np.arange(rows + 1)), (_SKETCH_ROWS, rows)
    )


class Projection:
    """ZᴴTZ for each term T, for a Z that only grows. All methods are collective."""

    def __init__(
        self,
        system: System,
        constant_images: NDArray[Any] | None,
        sketch: sparse.csc_matrix | None,
        room: int,
    ) -> None:
        self._system, self._constant_images, self._sketch = system, constant_images, sketch
        # The images of a panel are held twice, and may take a quarter of the room.
        image_bytes = len(system.mats) * system.layout.most_rows * SCALAR.itemsize
        self._panel = int(np.clip(room // (8 * image_bytes), 4, _PANEL))
        self.operators = np.zeros((len(system.mats), 0, 0), SCALAR)
        self._data = np.vstack([system.loads.values, system.initial.values]).T
        self._data_in_basis = np.zeros((0, self._data.shape[1]), SCALAR)
        self._sketched_loads = system.summed(self._sketched_rows(system.loads.values.T))
        self._sketched = np.zeros((len(system.mats), len(self._sketched_loads), 0), SCALAR)

    def on(self, vectors: NDArray[Any]) -> tuple[Terms, Terms, Terms]:
        """The operators, the loads and the initial values of the small model."""
        while (done := len(self._data_in_basis)) < vectors.shape[1]:
            with logged("StiffBasis"):
                self._project(vectors[:, : done + self._panel], done)
        system = self._system
        operators = np.concatenate([self.operators, self._sketched], axis=1)
        loads, initial = np.hsplit(self._data_in_basis, [len(system.loads.values)])
        return (
            system.terms.holding(operators * system.terms.values[:, None, None]),
            system.loads.holding(np.vstack([loads, self._sketched_loads]).T),
            system.initial.holding(initial.T),
        )

    def _sketched_rows(self, block: NDArray[Any]) -> NDArray[Any]:
        return (
            np.zeros((0, block.shape[1]), SCALAR) if self._sketch is None else self._sketch @ block
        )

    def _project(self, vectors: NDArray[Any], old: int) -> None:
        system, new, size = self._system, vectors[:, old:], vectors.shape[1]
        terms = len(system.mats)
        projected = np.zeros((terms, size, size), SCALAR)
        projected[:, :old, :old] = self.operators
        images = [system.product(term, new) for term in range(terms)]
        unsymmetric = [term for term in range(terms) if not system.hermitian[term]]
        if system.assembled:
            images += [system.product(term, new, adjoint=True) for term in unsymmetric]
        if (exact := self._constant_images) is not None and old == 0:
            for image, first in zip(images, [*exact[0], *exact[1, unsymmetric]], strict=True):
                image[:, 0] = first
        joined = np.concatenate([image.T for image in images]).T
        local = np.vstack([inner(vectors, joined), self._sketched_rows(joined)])
        parts = np.array(np.hsplit(system.summed(local), len(images)))
        projected[:, :, old:] = parts[:terms, :size]
        rows = parts[:terms, :old].copy()
        if system.assembled:
            rows[unsymmetric] = parts[terms:, :old]
        else:
            # A shell need not have a transpose.
            for k in unsymmetric:
                rows[k] = system.summed(inner(system.product(k, vectors[:, :old]), new))
        projected[:, old:, :old] = rows.conj().transpose(0, 2, 1)
        if exact is not None:
            projected[:, 0, old:] = system.summed(exact[1].conj() @ new)
        for term in np.flatnonzero(system.hermitian):
            projected[term, old:, old:] += projected[term, old:, old:].conj().T
            projected[term, old:, old:] /= 2
            projected[term, old:, :old] = projected[term, :old, old:].conj().T
        self.operators = projected
        self._sketched = np.concatenate([self._sketched, parts[:terms, size:]], axis=2)
        data = system.summed(inner(new, self._data))
        self._data_in_basis = np.vstack([self._data_in_basis, data])


def inner(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """leftᴴ right, with no copy of `left`."""
    return (right.conj().T @ left).conj().T
