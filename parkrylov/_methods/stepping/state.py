"""The solution at one time, as the blocks c_k of Σ c_k p_k(x)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._parallel.petsc import COARSE, SCALAR
from ..._parallel.record import Record, Rows
from ..._results.stepping.result import Mark
from ..._small.expansion import Expansion, Space
from ..._small.families import Family


@dataclass(frozen=True)
class State:
    """The blocks are `scale` times those stored, whose squares cannot overflow.

    They lie in the user's numbering, row after row. The Vec holds this rank's rows alone, so that
    it can be destroyed without a collective call.
    """

    tau: float
    space: Space
    vec: PETSc.Vec
    scale: float
    # An output state may hold its last blocks apart, in float32, and lack those beyond them.
    small: NDArray[Any]
    # What that has cost, in the 2-norm at every x. No segment starts from a state with an error.
    error: float = 0.0

    @classmethod
    def of(
        cls,
        tau: float,
        space: Space,
        blocks: NDArray[Any],
        scale: float,
        small: NDArray[Any] | None = None,
        error: float = 0.0,
    ) -> "State":
        """The state takes over the memory of `blocks`, which are rows by blocks."""
        memory = np.ascontiguousarray(blocks, SCALAR).reshape(-1)
        vec = PETSc.Vec().createWithArray(memory, comm=PETSc.COMM_SELF)
        vec.setAttr("memory", memory)
        small = np.empty((len(blocks), 0)) if small is None else small
        return cls(tau, space, vec, scale, small.astype(COARSE, copy=False), error)

    def __del__(self) -> None:
        # Some releases of petsc4py never let go of the array of a Vec that is merely dropped.
        if not PETSc.Sys.isFinalized():
            self.vec.destroy()

    @property
    def array(self) -> NDArray[Any]:
        """The blocks in double precision, as rows by blocks. They may outlive the Vec."""
        shape = len(self.small), len(self.space) - self.small.shape[1]
        return self.vec.getAttr("memory").reshape(shape)

    @property
    def blocks(self) -> NDArray[Any]:
        """All blocks."""
        return np.hstack([self.array, self.small]) if self.small.shape[1] else self.array

    @property
    def row_bytes(self) -> int:
        return len(self.space) * SCALAR.itemsize - self.small.shape[1] * COARSE.itemsize

    @property
    def expansion(self) -> Expansion:
        assert isinstance(self.space, Expansion)
        return self.space

    @property
    def mark(self) -> Mark:
        return Mark(self.tau, self.expansion.degrees, self.error)

    def values_at(self, x: NDArray[Any]) -> NDArray[Any]:
        """Rows by points, without the scale."""
        weights, array = self.expansion.values(x).T, self.array
        values = _product(array, weights[: array.shape[1]])
        if self.small.shape[1]:
            values += _product(self.small, weights[array.shape[1] :])
        return values

    def blocks_in(self, space: Space) -> NDArray[Any]:
        """The first blocks of the same function in a space that holds it, without the scale."""
        if not isinstance(space, Expansion):
            is_same = not isinstance(self.space, Expansion)
            return self.array if is_same else space.to_blocks(self.values_at(space.points))
        if space.indices[: len(self.space)] == self.expansion.indices:
            return self.blocks
        numbers = {index: k for k, index in enumerate(space.indices)}
        places = [numbers[index] for index in self.expansion.indices]
        blocks = np.zeros((len(self.array), max(places) + 1), SCALAR)
        blocks[:, places] = self.blocks
        return blocks

    def record(self, fields: int) -> Record:
        compressed = {"small": as_rows(self.small, fields)} if self.small.shape[1] else {}
        return compressed | {
            "tau": self.tau,
            "indices": np.array(self.expansion.indices),
            "blocks": as_rows(self.array, fields),
            "scale": self.scale,
            "error": self.error,
        }

    @classmethod
    def from_record(cls, record: Record, families: tuple[Family, ...], fields: int) -> "State":
        expansion = Expansion.of(families, record["indices"])
        blocks = from_rows(record["blocks"], fields)
        small = from_rows(record["small"], fields) if "small" in record else None
        return cls.of(record["tau"], expansion, blocks, record["scale"], small, record["error"])


def added(states: Sequence[State]) -> State:
    """The sum of states at one time. Not collective."""
    first, scale = states[0], max(state.scale for state in states)
    space = first.space
    if isinstance(space, Expansion):
        space = space.joined(index for state in states for index in state.expansion.indices)
    blocks = np.zeros((len(first.array), len(space)), SCALAR)
    for state in states:
        part = state.blocks_in(space)
        blocks[:, : part.shape[1]] += part * (state.scale / scale if scale else 0.0)
    return State.of(first.tau, space, blocks, scale, error=sum(state.error for state in states))


def as_rows(array: NDArray[Any], fields: int) -> Rows:
    """With one row for each of the user's unknowns, which holds all its fields."""
    return Rows(array.reshape(len(array) // fields, fields * array.shape[1]))


def from_rows(rows: Rows, fields: int) -> NDArray[Any]:
    return rows.local.reshape(fields * len(rows.local), rows.local.shape[1] // fields)


def _product(array: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """In the array's precision, and with no complex copy of a real array."""
    if np.iscomplexobj(array) or not np.iscomplexobj(weights):
        return array @ weights.astype(array.dtype)
    pairs = np.ascontiguousarray(weights).view(float)
    return _product(array, pairs).view(np.result_type(array, np.complex64))
