"""Evaluate a restarted run: from a kept state, or by a short run from the one before."""

from bisect import insort
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._blocks.energy import MOST_OVERRATED
from ..._blocks.operator import Operator
from ..._errors import InputError
from ..._parallel.collective import largest
from ..._parallel.petsc import SCALAR, logged
from ..._parallel.record import Record
from ..._parallel.threads import one_blas_thread
from ..._problem.problem import Problem, Settings
from ..._small.cells import locate_cell
from ..._small.expansion import Expansion, Nodes
from ..._small.families import family_of
from ..._small.ranges import Powers
from ..._small.variables import linear, to_unit
from ..piece import Snapshot
from .engine import operator_of, running
from .history import History
from .state import State

# Below this many entries in a state, all its blocks advance as quickly as one.
_FEW_ENTRIES = 200_000
# From this many values of ε at one time on, they do too.
_MANY_VALUES = 3
_CACHE_BYTES = 64 << 20
# Times this close, relatively, are the same time spelled in two ways.
_SAME_TIME = 2 * float(np.finfo(float).eps)


class KrylovPiece:
    method: ClassVar[str] = "krylov"

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        history: History,
        operator: Operator | None = None,
    ) -> None:
        self.domain = problem.domain
        self.history = history
        self.operator = operator
        self._problem = problem
        self._settings = settings
        self._families = tuple(map(family_of, problem.domain))
        self._recent: dict[float, State] = {}
        self._asked: tuple[float, set[bytes]] = (0.0, set())

    @property
    def t_reached(self) -> float:
        return self.history.verified * self.history.time_unit + 0.0

    @property
    def result(self) -> "KrylovPiece":
        return self

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        clock, x = self._clock(t), to_unit(linear(self.domain), point[None])
        if still := self.history.still_at(clock):
            with logged("Evaluate"):
                return still.value_at(x)
        before = self.history.state_before(clock)
        if self._asked[0] != clock:
            self._asked = clock, set()
        self._asked[1].add(point.tobytes())
        few = self._problem.layout.size * len(before.meaning) <= _FEW_ENTRIES
        with logged("Evaluate"):
            if few or clock in (before.clock, *self._recent) or len(self._asked[1]) >= _MANY_VALUES:
                state = self._blocks_at(clock)
                return state.values_at(x, state.scale)[:, 0]
            node = Nodes(x, real=SCALAR.kind != "c")
            start = replace(before, meaning=node, array=node.to_blocks(before.values_at(x)))
            state = self._advance(start, clock, self._cell(x[0]))
            return state.scale * node.to_values(state.blocks)[:, 0]

    def snapshot(self, t: float) -> Snapshot:
        with logged("Evaluate"):
            state = self._blocks_at(self._clock(t))
        return Snapshot(
            state.blocks,
            lambda points, order: state.scale * self._values(state.expansion, points, order),
        )

    def outputs(self, times: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        segments, clocks = self.history.outputs, times / self.history.time_unit
        rows: dict[int, NDArray[Any]] = {}
        places = np.searchsorted([part.start for part in segments[1:]], clocks, side="right")
        for place in np.unique(places):
            among = np.flatnonzero(places == place)
            table = self._values(segments[place].expansion, points, order)
            rows.update(zip(among, table @ segments[place].blocks_at(clocks[among]), strict=True))
        return np.array([rows[k] for k in range(len(clocks))])

    def error(self, t: float, point: NDArray[Any], order: Powers) -> float:
        clock, x = self._clock(t), to_unit(linear(self.domain), point[None])[0]
        further = still.error if (still := self.history.still_at(clock)) else 0.0
        if not any(order):
            return float(self.history.ledger.error(clock, self._cell(x))[0][0]) + further
        # The error is nearly a polynomial of the state's degree, and so differentiates like one.
        error = self.history.ledger.error(clock)[0].max() + further
        later = next((state for state in self.history.states if state.clock >= clock), None)
        degrees = np.max((later or self.history.states[-1]).expansion.indices, axis=0)
        for family, part, at, count, degree in zip(
            self._families, self.domain, x, order, degrees, strict=True
        ):
            if count:
                slopes = family.values(np.array([at]), degree + count + 3, count)
                error *= abs(slopes).max() / part.radius**count
        return float(error)

    def keep(self, times: Iterable[float]) -> None:
        """Make those of these times cheap that the run has passed already. Collective."""
        states = self.history.states
        for clock in map(self._clock, times):
            if self.history.kept_before(clock).clock < clock < states[-1].clock:
                insort(states, self._blocks_at(clock), key=lambda state: state.clock)

    def record(self) -> Record:
        return self.history.record()

    @classmethod
    def from_record(cls, record: Record, problem: Problem, settings: Settings) -> "KrylovPiece":
        families = tuple(map(family_of, problem.domain))
        return cls(problem, settings, History.from_record(record, families))

    def _clock(self, t: float) -> float:
        clock = abs(t / self.history.time_unit)
        near = self.history.kept_before(clock * (1 + _SAME_TIME)).clock
        return near if near >= clock * (1 - _SAME_TIME) else clock

    def _cell(self, x: NDArray[Any]) -> slice:
        cell = locate_cell(self._families, x)
        return slice(cell, cell + 1)

    def _values(self, expansion: Expansion, points: NDArray[Any], order: Powers) -> NDArray[Any]:
        values = expansion.values(to_unit(linear(self.domain), points), order)
        for part, count in zip(self.domain, order, strict=True):
            values = values / part.radius**count
        return values

    def _blocks_at(self, clock: float) -> State:
        before = self.history.state_before(clock)
        if before.clock == clock:
            return before
        if clock not in self._recent:
            still = self.history.still_at(clock)
            state = still.as_state() if still else self._advance(before, clock, slice(None))
            size = self._problem.layout.size * len(state.meaning) * SCALAR.itemsize
            while len(self._recent) > _CACHE_BYTES // size:
                del self._recent[next(iter(self._recent))]
            self._recent[clock] = state
        return self._recent[clock]

    def _advance(self, state: State, clock: float, cells: slice) -> State:
        """Run to `clock` again, with no more error than the ledger holds for that stretch."""
        history, problem = self.history, self._problem
        if any(matrix is None for matrix in problem.matrices.values()):
            raise InputError(
                "this result was saved without its shell matrices, so it has the state only at "
                "the end and at the times in t_eval; give the matrices to load as A="
            )
        if self.operator is None:
            self.operator = operator_of(
                problem, self._settings, history.time_unit, history.weighting
            )
        spent = history.ledger.error(clock, cells, since=state.clock)[0]
        growth = history.ledger.amplification(np.array([state.clock]), clock, cells)[0]
        rate = 0.5 * spent / growth / (clock - state.clock)
        if history.ledger.has_lost_energy(self.operator.survey):
            # The most that the energy's weights can be.
            rate /= MOST_OVERRATED / history.ledger.drift[0]
        stepper = replace(history.stepper)
        memory = self._settings.memory
        with (
            one_blas_thread(),
            running(self.operator, problem, history.time_unit, memory) as engine,
        ):
            held = sum(kept.array.nbytes for kept in history.states)
            held += problem.layout.local_size * sum(still.row_bytes for still in history.stills)
            engine.outputs_transposed = None
            engine.held = min(int(largest(problem.layout.comm, held)), engine.memory // 2)
            while state.clock < clock:
                state = stepper.advance(engine, state, clock, rate).state
        return state
