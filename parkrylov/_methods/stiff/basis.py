"""An orthonormal basis that grows, and the projection of the system on it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import ComputationError
from ..._parallel.memory import format_size
from ..._parallel.petsc import SCALAR, logged
from .model import Model
from .system import System

_SKETCH_ROWS = 48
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
    """Z with ZᴴZ = I, and Zᴴ(M, A_ℓ)Z. Methods are collective unless they say otherwise."""

    def __init__(
        self, system: System, sketch: sparse.csc_matrix, hermitian: list[bool], room: int
    ) -> None:
        self.system, self.room, self.size = system, room, 0
        self._sketch, self._hermitian = sketch, hermitian
        self._store = np.empty((system.layout.local_size, 0), SCALAR, order="F")
        self._column_bytes = int(np.diff(system.layout.starts).max()) * SCALAR.itemsize
        self._projected = np.zeros((len(system.mats), 0, 0), SCALAR)
        self._sketched = np.zeros((len(system.mats), _SKETCH_ROWS, 0), SCALAR)
        self._data = np.hstack([system.source, system.initial])
        self._projected_data = np.zeros((0, self._data.shape[1]), SCALAR)
        self._sketched_source = system.summed(sketch @ system.source)

    @property
    def vectors(self) -> NDArray[Any]:
        return self._store[:, : self.size]

    @property
    def bytes(self) -> int:
        return self._column_bytes * self._store.shape[1]

    def model(self, stiffness: float, accuracy: float) -> Model:
        """The small model as it now stands. Not collective."""
        problem = self.system.problem
        operators = np.concatenate([self._projected, self._sketched], axis=1)
        operators[1:] *= problem.t_end
        source, initial = np.hsplit(self._projected_data, [len(problem.source)])
        powers = [
            np.array(list(each), int).reshape(len(each), len(problem.domain))
            for each in (problem.matrices, problem.source, problem.initial)
        ]
        source = np.vstack([source, self._sketched_source])
        return Model(operators, source, initial, *powers, stiffness, accuracy)  # type: ignore[call-arg]

    def expand(self, coordinates: NDArray[Any]) -> NDArray[Any]:
        """Z times `coordinates`. Not collective."""
        return (coordinates.T @ self.vectors.T).T

    def coordinates(self, block: NDArray[Any]) -> NDArray[Any]:
        """Zᴴ times `block`."""
        return self.system.summed(_inner(self.vectors, block))

    def extend(self, block: NDArray[Any]) -> int:
        """Add what is new in these columns, and return how many that are."""
        with logged("StiffBasis"):
            new = self._orthonormal(block)
            if new.shape[1]:
                self._reserve(self.size + new.shape[1])
                self._store[:, self.size : self.size + new.shape[1]] = new
                self.size += new.shape[1]
                self._project(new)
        return new.shape[1]

    def _orthonormal(self, block: NDArray[Any]) -> NDArray[Any]:
        """Block Gram-Schmidt, repeated until a pass removes little."""
        norms = self.system.norms(block)
        block = np.asfortranarray(block[:, norms > 0] / norms[norms > 0])
        while block.shape[1]:
            block = block - self.expand(self.coordinates(block))
            kept, least = 0, 1.0
            for column in block.T:
                for _ in range(2 if kept else 0):
                    done = block[:, :kept]
                    column -= done @ self.system.summed(_inner(done, column))
                norm = self.system.norms(column[:, None])[0]
                if norm > _NEGLIGIBLE and self.size + kept < self.system.layout.size:
                    block[:, kept] = column / norm
                    kept, least = kept + 1, min(least, norm)
            block = block[:, :kept]
            if least > 0.1:
                break
        return block

    def _reserve(self, columns: int) -> None:
        if columns <= self._store.shape[1]:
            return
        # While it moves, the basis is held twice.
        fitting = self.room // self._column_bytes - self._store.shape[1]
        if columns > fitting:
            raise ComputationError(
                f"the stiff method's basis has reached {columns} vectors and needs at least "
                f"{format_size(4 * columns * self._column_bytes)} on each rank, with its "
                "solvers; raise memory, use more ranks, or loosen rtol"
            )
        capacity = min(max(2 * columns, 128), max(fitting // 2, columns), self.system.layout.size)
        store = np.empty((len(self._store), capacity), SCALAR, order="F")
        store[:, : self.size] = self.vectors
        self._store = store

    def _project(self, new: NDArray[Any]) -> None:
        system, old = self.system, self.size - new.shape[1]
        count = len(system.mats)
        projected = np.zeros((count, self.size, self.size), SCALAR)
        projected[:, :old, :old] = self._projected
        images = [system.product(operator, new) for operator in range(count)]
        unsymmetric = [k for k in range(count) if not self._hermitian[k]]
        if system.assembled:
            images += [system.product(k, new, adjoint=True) for k in unsymmetric]
        joined = np.concatenate([image.T for image in images]).T
        local = np.vstack([_inner(self.vectors, joined), self._sketch @ joined])
        parts = np.array(np.hsplit(system.summed(local), len(images)))
        projected[:, :, old:] = parts[:count, : self.size]
        rows = parts[:count, :old].copy()
        if system.assembled:
            rows[unsymmetric] = parts[count:, :old]
        else:
            # A shell need not have a transpose.
            for k in unsymmetric:
                rows[k] = system.summed(_inner(system.product(k, self.vectors[:, :old]), new))
        projected[:, old:, :old] = rows.conj().transpose(0, 2, 1)
        self._projected = projected
        self._sketched = np.concatenate([self._sketched, parts[:count, self.size :]], axis=2)
        data = system.summed(_inner(new, self._data))
        self._projected_data = np.vstack([self._projected_data, data])


def _inner(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """leftᴴ right, with no copy of `left`."""
    return (right.conj().T @ left).conj().T
