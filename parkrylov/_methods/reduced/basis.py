"""An orthonormal basis that grows, and the projection of the system on it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import ComputationError
from ..._parallel.memory import format_size
from ..._parallel.petsc import SCALAR, logged
from ..._results.reduced.model import Model
from .system import System

_SKETCH_ROWS = 48
# Vectors that are multiplied at a time.
_PANEL = 32
# What is left of a unit vector below this is rounding.
_NEGLIGIBLE = 1e-14


def sketch(system: System, weights: NDArray[Any]) -> sparse.csc_matrix:
    """Random sums of rows, each row scaled by the diagonal of this weighted sum of operators."""
    rows = system.layout.local_size
    scales = np.ones(rows)
    if system.assembled:
        diagonal = abs(weights) @ abs(system.diagonals)
        scales = 1 / np.where(diagonal > 0, diagonal, system.peak(diagonal) or 1.0)
    values = system.random(2).real * scales[:, None]
    buckets = (abs(system.random(2).real) * 1e9).astype(int) % _SKETCH_ROWS
    return sparse.csc_matrix(
        (values.ravel(), buckets.ravel(), 2 * np.arange(rows + 1)), (_SKETCH_ROWS, rows)
    )


class Basis:
    """Z with ZᴴZ = I, and ZᴴTZ for each term T. Methods are collective unless they say not."""

    def __init__(
        self, system: System, sketch: sparse.csc_matrix | None, room: int, taken: int = 0
    ) -> None:
        """This basis and `taken` bytes of others must fit in `room` bytes.

        Without a sketch, its model tells nothing of residuals.
        """
        self.system, self.size, self._room, self._taken = system, 0, room, taken
        self._sketch = sketch
        self._model: Model | None = None
        self._store = np.empty((system.layout.local_size, 0), SCALAR, order="F")
        self._column_bytes = system.layout.most_rows * SCALAR.itemsize
        self._projected = np.zeros((len(system.mats), 0, 0), SCALAR)
        self._data = np.vstack([system.loads.values, system.initial.values]).T
        self._projected_data = np.zeros((0, self._data.shape[1]), SCALAR)
        self._sketched_loads = system.summed(self._sketched_rows(system.loads.values.T))
        self._sketched = np.zeros((len(system.mats), len(self._sketched_loads), 0), SCALAR)

    def _sketched_rows(self, block: NDArray[Any]) -> NDArray[Any]:
        return (
            np.zeros((0, block.shape[1]), SCALAR) if self._sketch is None else self._sketch @ block
        )

    @property
    def vectors(self) -> NDArray[Any]:
        return self._store[:, : self.size]

    @property
    def bytes(self) -> int:
        return self._column_bytes * self._store.shape[1]

    def model(self, stiffness: float, accuracy: float) -> Model:
        """The small model as it now stands."""
        if self._model is None or self._model.size < self.size:
            self._model = self._new_model(stiffness, accuracy)
        return self._model

    def _new_model(self, stiffness: float, accuracy: float) -> Model:
        while (done := len(self._projected_data)) < self.size:
            with logged("StiffBasis"):
                self._project(done, min(done + _PANEL, self.size))
        system = self.system
        operators = np.concatenate([self._projected, self._sketched], axis=1)
        loads, initial = np.hsplit(self._projected_data, [len(system.loads.values)])
        terms = (
            system.terms.holding(operators * system.terms.values[:, None, None]),
            system.loads.holding(np.vstack([loads, self._sketched_loads]).T),
            system.initial.holding(initial.T),
        )
        return Model(system.order, *terms, system.forcing, stiffness, accuracy)

    def expand(self, coordinates: NDArray[Any]) -> NDArray[Any]:
        """Z times `coordinates`, which may be only the leading ones. Not collective."""
        return _times(self._store[:, : len(coordinates)], coordinates)

    def coordinates(self, block: NDArray[Any]) -> NDArray[Any]:
        """Zᴴ times `block`."""
        return self.system.summed(_inner(self.vectors, block))

    def append(self, column: NDArray[Any]) -> NDArray[Any]:
        """Add the new part of a vector, unless that is mere rounding. Returns its coordinates."""
        if self.size == self.system.layout.size:
            return self.coordinates(column)
        self._reserve(self.size + 1)
        both, scale, first = self._store[:, : self.size + 1], 1.0, 0.0
        new, found = both[:, -1], np.zeros(self.size, SCALAR)
        new[:] = column
        with logged("StiffBasis"):
            while True:
                # One reduction gives the norm too.
                products = self.system.summed(_inner(both, new))
                overlaps, norm = products[:-1], np.sqrt(products[-1].real)
                if not np.isfinite(norm):
                    raise ComputationError("a product or a linear solve gave NaN or Inf")
                first = first or norm
                if scale * norm <= _NEGLIGIBLE * first:
                    return found
                new -= self.vectors @ overlaps
                found += scale * overlaps
                scale *= norm
                outside = 1 - np.linalg.norm(overlaps / norm) ** 2
                if outside > 0.5:
                    new /= norm * np.sqrt(outside)
                    self.size += 1
                    return np.append(found, scale * np.sqrt(outside))
                new /= norm

    def take_whole(self) -> None:
        """Become the identity, which leaves huge entries apart from the others."""
        self.size, self._model = 0, None
        self._projected, self._sketched = self._projected[:, :0, :0], self._sketched[:, :, :0]
        self._projected_data = self._projected_data[:0]
        self._keep(self.system.identity.toarray())

    def extend(self, block: NDArray[Any], threshold: float) -> NDArray[Any]:
        """Add the principal directions of what the basis lacks of `block`, down to `threshold`.

        Returns a small matrix R such that it lacked ‖R x‖ of `block` x.
        """
        lacked = np.zeros((0, block.shape[1]))
        with logged("StiffBasis"):
            while block.shape[1] and self.size < self.system.layout.size:
                block, values, mixtures = self._outside(block)
                lacked = lacked if len(lacked) else (mixtures * values).conj().T
                # A Gram matrix holds half the digits, so weaker directions wait for their turn.
                taken = values > max(threshold, 1e-5 * values[0])
                if not taken.any():
                    break
                new = _times(block, mixtures[:, taken] / values[taken])
                while new.shape[1]:
                    new, lengths, turn = self._outside(new)
                    new = _times(new, turn[:, lengths > 1e-3] / lengths[lengths > 1e-3])
                    if lengths[-1] > 0.7:
                        break
                self._keep(new[:, : self.system.layout.size - self.size])
                if threshold >= 1e-5 * values[0]:
                    break
                block = _times(block, mixtures[:, ~taken])
        return lacked

    def _outside(self, block: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """The part of `block` outside the basis, its singular values and right vectors."""
        block = block - self.expand(self.coordinates(block))
        squares, vectors = np.linalg.eigh(self.system.summed(_inner(block, block)))
        return block, np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]

    def _keep(self, new: NDArray[Any]) -> None:
        self._reserve(self.size + new.shape[1])
        self._store[:, self.size : self.size + new.shape[1]] = new
        self.size += new.shape[1]

    def _reserve(self, columns: int) -> None:
        if columns <= self._store.shape[1]:
            return
        # While it moves, the basis is held twice.
        fitting = (self._room - self._taken) // self._column_bytes - self._store.shape[1]
        if columns > fitting:
            needed = format_size(2 * (self._taken + 2 * columns * self._column_bytes))
            raise ComputationError(
                f"the stiff method's basis has reached {columns} vectors and needs at least "
                f"{needed} on each rank, with its solvers; raise memory, use more ranks, or "
                "loosen rtol"
            )
        capacity = min(max(2 * columns, 128), max(fitting // 2, columns), self.system.layout.size)
        store = np.empty((len(self._store), capacity), SCALAR, order="F")
        store[:, : self.size] = self.vectors
        self._store = store

    def _project(self, old: int, size: int) -> None:
        system, new, terms = self.system, self._store[:, old:size], len(self.system.mats)
        projected = np.zeros((terms, size, size), SCALAR)
        projected[:, :old, :old] = self._projected
        images = [system.product(term, new) for term in range(terms)]
        unsymmetric = [term for term in range(terms) if not system.hermitian[term]]
        if system.assembled:
            images += [system.product(term, new, adjoint=True) for term in unsymmetric]
        joined = np.concatenate([image.T for image in images]).T
        local = np.vstack([_inner(self._store[:, :size], joined), self._sketched_rows(joined)])
        parts = np.array(np.hsplit(system.summed(local), len(images)))
        projected[:, :, old:] = parts[:terms, :size]
        rows = parts[:terms, :old].copy()
        if system.assembled:
            rows[unsymmetric] = parts[terms:, :old]
        else:
            # A shell need not have a transpose.
            for k in unsymmetric:
                rows[k] = system.summed(_inner(system.product(k, self.vectors[:, :old]), new))
        projected[:, old:, :old] = rows.conj().transpose(0, 2, 1)
        self._projected = projected
        self._sketched = np.concatenate([self._sketched, parts[:terms, size:]], axis=2)
        data = system.summed(_inner(new, self._data))
        self._projected_data = np.vstack([self._projected_data, data])


def _inner(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """leftᴴ right, with no copy of `left`."""
    return (right.conj().T @ left).conj().T


def _times(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """left right, with each column in one piece."""
    return (right.T @ left.T).T
