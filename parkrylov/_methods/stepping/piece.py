"""The states of a Krylov run: those that it kept, and others by a short run from the one before."""

from bisect import bisect_right, insort
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ..._parallel.petsc import SCALAR, logged
from ..._parallel.record import Record
from ..._parallel.threads import one_blas_thread
from ..._problem.problem import Problem, Settings
from ..._results.stepping.result import SAME_TIME
from ..._small.expansion import Nodes
from ..._small.variables import to_unit
from ..piece import Snapshot
from .context import Context
from .controller import Controller
from .history import History
from .keeping import bytes_of
from .room import Room
from .state import State
from .step import Goal

# Below this many entries in a state, all its blocks advance as quickly as one.
_FEW_ENTRIES = 200_000
# From this many values of ε at one time on, they do too.
_MANY_VALUES = 3
_CACHE_BYTES = 64 << 20


class KrylovPiece:
    """Implements `Piece`. `context` spares building the back end again."""

    method: ClassVar[str] = "krylov"

    def __init__(
        self, problem: Problem, settings: Settings, history: History, context: Context | None = None
    ) -> None:
        self.domain, self.history, self.result = problem.domain, history, history.result
        self._problem, self._settings, self._context = problem, settings, context
        self._recent: dict[float, State] = {}
        # The last time that was asked for, and the values of ε at it.
        self._asked: tuple[float, set[bytes]] = (0.0, set())

    @property
    def t_reached(self) -> float:
        return self.result.t_reached

    @property
    def context(self) -> Context:
        """Collective."""
        if self._problem.matrices.is_missing:
            raise InputError(
                "this result was saved without its shell matrices, so it has the state only at "
                "the end and at the times in t_eval; give the matrices to load as A="
            )
        if self._context is None:
            self._context = Context(self._problem, self._settings, self.history.frame)
        return self._context

    def context_for(self, problem: Problem) -> Context:
        """To go on with the same problem, whose signals may last longer. Collective."""
        if problem.t_end == self._problem.t_end:
            return self.context
        return Context(problem, self._settings, self.history.frame)

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(self._fields(t, point)[:: self._problem.order])

    def velocity(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        return self.history.frame.velocity_unit * self._fields(t, point)[1::2]

    def _fields(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        tau, x = abs(t / self.result.time_unit), to_unit(self.result.variables, point[None])
        if self._asked[0] != tau:
            self._asked = tau, set()
        self._asked[1].add(point.tobytes())
        with logged("Evaluate"), one_blas_thread():
            state = self._known(tau)
            if state is None:
                start = self._start_for(tau)
                few = self._problem.layout.size * len(start.space) <= _FEW_ENTRIES
                if few or len(self._asked[1]) >= _MANY_VALUES:
                    state = self._state_at(tau)
            if state:
                values = state.values_at(x)
            else:
                node = Nodes(x, real=SCALAR.kind != "c")
                start = State.of(start.tau, node, node.to_blocks(start.values_at(x)), start.scale)
                state = self._advance(start, tau, self.result.cell_of(x[0]))
                values = node.to_values(state.array).copy()
            # The caller looks for overflow, on all ranks together.
            with np.errstate(over="ignore", invalid="ignore"):
                values *= state.scale
            return values[:, 0]

    def snapshot(self, t: float) -> Snapshot:
        with logged("Evaluate"):
            state = self._state_at(abs(t / self.result.time_unit))
        polynomials, expansion = self.result.polynomials, state.expansion
        blocks = state.blocks[:: self._problem.order]
        return Snapshot(blocks, lambda *at: state.scale * polynomials(expansion, *at))

    def keep(self, times: Iterable[float]) -> None:
        """Make those of these times cheap that the run has passed already. Collective."""
        states = self.history.states
        for tau in (abs(t / self.result.time_unit) for t in times):
            if tau < states[-1].tau and not self._kept(tau):
                insort(states, self._state_at(tau), key=lambda state: state.tau)

    def record(self) -> Record:
        return self.history.record()

    @classmethod
    def from_record(cls, record: Record, problem: Problem, settings: Settings) -> "KrylovPiece":
        return cls(problem, settings, History.from_record(record, problem))

    def _up_to(self, tau: float) -> int:
        return bisect_right(self.history.states, tau * (1 + SAME_TIME), key=lambda state: state.tau)

    def _kept(self, tau: float) -> State | None:
        state = self.history.states[self._up_to(tau) - 1]
        return state if state.tau >= tau * (1 - SAME_TIME) else None

    def _known(self, tau: float) -> State | None:
        return self._kept(tau) or self._recent.get(tau)

    def _start_for(self, tau: float) -> State:
        return next(s for s in reversed(self.history.states[: self._up_to(tau)]) if not s.error)

    def _state_at(self, tau: float) -> State:
        if not (state := self._known(tau)):
            state = self._advance(self._start_for(tau), tau, slice(None))
            while len(self._recent) > _CACHE_BYTES // (self._problem.layout.size * state.row_bytes):
                del self._recent[next(iter(self._recent))]
            self._recent[tau] = state
        return state

    def _advance(self, state: State, tau: float, cells: slice) -> State:
        """Run to τ again, with no more error than the budget holds for that stretch."""
        context, history, memory = self.context, self.history, self._settings.memory
        goal = Goal(tau, history.budget.rate_to_repeat(context, state.tau, tau, cells))
        held = min(bytes_of(context.layout, history.states), memory // 2)
        controller = Controller.starting(context, history.orthogonalization)
        with context.running(Room(context.backend, memory, lambda stops, blocks: held)):
            while state.tau < tau:
                state = controller.advance(context, state, goal).state
        return state
