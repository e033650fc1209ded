"""An orthonormal basis that grows, and its small model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import ComputationError
from ..._parallel.petsc import SCALAR, logged
from ..._results.reduced.model import Model
from .projection import Projection, inner
from .structure import MULTIPLIERS, ORDINARY, Structure
from .system import System

# Vectors that are multiplied at a time.
_PANEL = 64
# What is left of a unit vector below this is rounding.
_NEGLIGIBLE = 1e-14


class Basis:
    """Z with ZᴴZ = I, and ZᴴTZ for each term T. Methods are collective unless they say not."""

    def __init__(
        self,
        system: System,
        structure: Structure,
        sketch: sparse.csc_matrix | None,
        room: int,
        taken: int = 0,
    ) -> None:
        """This basis and `taken` bytes of others must fit in `room` bytes.

        Without a sketch, its model tells nothing of residuals.
        """
        self.system, self.size, self._room, self._taken = system, 0, room, taken
        self._structure = structure
        self._model: Model | None = None
        self._facts: tuple[Any, ...] = ()
        self.is_whole = False
        # An orthonormal basis of the vectors in the user's units, and their coordinates in it.
        self._in_user_units: Basis | None = None
        self._metric = np.zeros((0, 0), SCALAR)
        self._store = np.empty((system.layout.local_size, 0), SCALAR, order="F")
        self._column_bytes = system.layout.most_rows * SCALAR.itemsize
        self._column_bytes *= 1 if system.units is None else 2
        self._new_projection = partial(Projection, system, structure.constant_images, sketch, room)
        self._projection = self._new_projection()
        if structure.constant_images is not None:
            self._append(np.ones(system.layout.local_size))
        if system.has_multipliers:
            # The values that the data give to the constraints.
            images = (system.product(k, system.initial.values.T) for k in range(len(system.mats)))
            for column in np.hstack([system.loads.values.T, *images]).T:
                self.append(column * system.is_multiplier)

    @property
    def vectors(self) -> NDArray[Any]:
        return self._store[:, : self.size]

    @property
    def bytes(self) -> int:
        return self._column_bytes * self._store.shape[1]

    def model(self, *facts: Any) -> Model:
        """The small model as it now stands. `facts` are its fields after the signals."""
        if self._model is None or self._model.size < self.size or facts != self._facts:
            parts: Any = (
                self.system.order,
                *self._projection.on(self.vectors),
                self.system.forcing,
                *facts,
            )
            self._model = replace(Model(*parts), metric=self._updated_metric())
            self._facts = facts
        return self._model

    def _updated_metric(self) -> NDArray[Any] | None:
        system, old = self.system, self._metric
        if system.units is None:
            return None
        plain = Structure.plain(system)
        other = self._in_user_units or Basis(system, plain, None, self._room, self._taken)
        new = [other.append(system.units[:, 0] * x) for x in self.vectors.T[old.shape[1] :]]
        self._in_user_units, self._metric = other, np.zeros((other.size, self.size), SCALAR)
        self._metric[: len(old), : old.shape[1]] = old
        for k, column in enumerate(new, old.shape[1]):
            self._metric[: len(column), k] = column
        return self._metric

    def expand(self, coordinates: NDArray[Any]) -> NDArray[Any]:
        """Z times `coordinates`, which may be only the leading ones. Not collective."""
        return _times(self._store[:, : len(coordinates)], coordinates)

    def coordinates(self, block: NDArray[Any]) -> NDArray[Any]:
        """Zᴴ times `block`."""
        return self.system.summed(inner(self.vectors, block))

    def applied(self, weights: NDArray[Any], motion: list[NDArray[Any]]) -> NDArray[Any]:
        """Σ_p T_p Z `motion`[p], for the terms with these weights."""
        system, images = self.system, self._structure.constant_images
        small = np.hstack(motion)
        if images is None:
            return system.combination(weights, np.hsplit(self.expand(small), len(motion)))
        # The constant vector has exact images on both sides, which rounding must not blur.
        by_term, small[0] = np.array(motion)[system.terms.groups] * weights[:, None, None], 0
        total = system.combination(weights, np.hsplit(self.expand(small), len(motion)))
        total += images[0].T @ by_term[:, 0]
        wanted = np.einsum("kj,kjc->c", self._projection.operators[:, 0, : len(small)], by_term)
        first = self._store[:, :1]
        return total + first * (wanted - system.summed(inner(first, total)))

    def append(self, column: NDArray[Any]) -> NDArray[Any]:
        """Add the new part of a vector, unless that is mere rounding. Returns its coordinates."""
        structure = self._structure
        if len(structure.blocks) == 1:
            return self._append(column)
        parts = []
        for label in structure.blocks:
            size = self.size
            parts.append(self._append(column * (structure.labels == label)))
            self._stabilise(label, size)
        return np.sum([np.pad(part, (0, self.size - len(part))) for part in parts], axis=0)

    def _stabilise(self, label: int, first: int) -> None:
        """With each new multiplier, add a state on which the constraints have its values.

        The small model then determines its multipliers, and meets the constraints exactly.
        """
        structure = self._structure
        if label == MULTIPLIERS and self.size > first and structure.constraints:
            for state in structure.constraints.lift(self.vectors[:, first:].copy(order="F")).T:
                self.append(state * (structure.labels != MULTIPLIERS))

    def _append(self, column: NDArray[Any]) -> NDArray[Any]:
        if self.size == self.system.layout.size:
            return self.coordinates(column)
        self._reserve(self.size + 1)
        both, scale, first = self._store[:, : self.size + 1], 1.0, 0.0
        new, found = both[:, -1], np.zeros(self.size, SCALAR)
        new[:] = column
        with logged("StiffBasis"):
            while True:
                # One reduction gives the norm too.
                products = self.system.summed(inner(both, new))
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
        self.size, self._model, self.is_whole = 0, None, True
        self._projection, self._metric = self._new_projection(), self._metric[:, :0]
        whole, size = self.system.identity.toarray(), self.system.layout.size
        if self._structure.constant_images is not None and size > 1:
            # A reflection that takes the first column to the constant vector.
            normal = np.eye(1, size)[0] - size**-0.5
            whole -= np.outer(normal[self.system.layout.owned], normal / normal[0])
        self._keep(whole)

    def include(self, vectors: list[NDArray[Any]], threshold: float) -> None:
        """Add the span of many vectors of any size, down to this share of each."""
        self._reserve(min(self.size + len(vectors), self.system.layout.size), spare=1.25)
        for start in range(0, len(vectors), _PANEL):
            block = np.array(vectors[start : start + _PANEL]).T
            norms = self.system.norms(block)
            usable = np.isfinite(norms) & (norms > 0)
            block /= np.where(usable, norms, 1)
            self.extend(block if usable.all() else block[:, usable], threshold)

    def extend(self, block: NDArray[Any], threshold: float) -> NDArray[Any]:
        """Add the principal directions of what the basis lacks of `block`, down to `threshold`.

        Returns a small matrix R such that it lacked ‖R x‖ of `block` x.
        """
        structure = self._structure
        if len(structure.blocks) == 1:
            return self._extend(block, threshold)
        lacked, whole = [], np.linalg.norm(self.system.norms(block))
        for label in structure.blocks:
            size, part = self.size, block * (structure.labels == label)[:, None]
            # A fast unknown is tiny, but all that flows through it counts.
            share = np.linalg.norm(self.system.norms(part)) / whole if label > ORDINARY else 1.0
            lacked.append(self._extend(part / share if share > 1e-100 else part, threshold))
            self._stabilise(label, size)
            if label == MULTIPLIERS:
                block = self._constrained(block)
        return np.vstack(lacked)

    def _constrained(self, block: NDArray[Any]) -> NDArray[Any]:
        """Without the small part that breaks a constraint where no multiplier would notice."""
        constraints = self._structure.constraints
        if constraints is None or not constraints.is_constant:
            return block
        values = constraints.values(block)
        return block - constraints.lift(values - self.expand(self.coordinates(values)))

    def _extend(self, block: NDArray[Any], threshold: float) -> NDArray[Any]:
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
        squares, vectors = np.linalg.eigh(self.system.summed(inner(block, block)))
        return block, np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]

    def _keep(self, new: NDArray[Any]) -> None:
        self._reserve(self.size + new.shape[1])
        self._store[:, self.size : self.size + new.shape[1]] = new
        self.size += new.shape[1]

    def _reserve(self, columns: int, spare: float = 2) -> None:
        if columns <= self._store.shape[1]:
            return
        # While it moves, the basis is held twice.
        fitting = (self._room - self._taken) // self._column_bytes - self._store.shape[1]
        if columns > fitting:
            needed = self.system.budget_for(self._taken + 2 * columns * self._column_bytes)
            raise ComputationError(
                f"the stiff method's basis has reached {columns} vectors and needs at least "
                f"{needed} on each rank, with its solvers; raise memory, use more ranks, or "
                "loosen rtol"
            )
        capacity = min(
            max(int(spare * columns), 128), max(fitting // 2, columns), self.system.layout.size
        )
        store = np.empty((len(self._store), capacity), SCALAR, order="F")
        store[:, : self.size] = self.vectors
        self._store = store


def _times(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """left right, with each column in one piece."""
    return (right.T @ left.T).T
