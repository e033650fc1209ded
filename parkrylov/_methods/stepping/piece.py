"""The states of a Krylov run: those that it kept, and others by a short run from the one before."""

from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ..._parallel.petsc import SCALAR, logged
from ..._parallel.record import Record
from ..._parallel.threads import one_blas_thread
from ..._problem.problem import Problem, Settings
from ..._problem.seal import check_unchanged
from ..._results.stepping.result import SAME_TIME
from ..._small.expansion import Nodes
from ..._small.variables import to_unit
from ..piece import Snapshot
from .context import Context
from .history import History
from .keeping import bytes_of
from .replay import Replay
from .room import NoRoom
from .shelf import Shelf
from .state import State

# Below this many entries in a state, all its blocks advance as quickly as one.
_FEW_ENTRIES = 200_000
# From this many values of ε at one time on, they do too.
_MANY_VALUES = 3
_POINTS_AT_ONCE = 8


class KrylovPiece:
    """Implements `Piece`. `context` spares building the back end again."""

    method: ClassVar[str] = "krylov"

    def __init__(
        self, problem: Problem, settings: Settings, history: History, context: Context | None = None
    ) -> None:
        self.domain, self.history, self.result = problem.domain, history, history.result
        self._problem, self._settings = problem, settings
        # The pieces of a solution share one.
        self.shelf = Shelf(settings.memory)
        if context:
            self.shelf.contexts.put(self.domain, context, context.backend.bytes)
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
        check_unchanged(self._problem.seals)
        if not (context := self.shelf.contexts.get(self.domain)):
            context = Context(self._problem, self._settings, self.history.frame, charges=False)
            self.shelf.contexts.put(self.domain, context, context.backend.bytes)
        return context

    def context_for(self, problem: Problem) -> Context:
        """To go on with the same problem, whose signals may last longer. Collective."""
        context, self.shelf = self.shelf.contexts.get(self.domain), Shelf(self._settings.memory)
        if context and context.charges and problem.t_end == self._problem.t_end:
            return context
        del context
        return Context(problem, self._settings, self.history.frame)

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        ((_, _, rows),) = self.values([t], point[None])
        return rows

    def velocity(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        ((_, _, rows),) = self.values([t], point[None], 1)
        return rows

    def values(
        self, times: Sequence[float], points: NDArray[Any], time_order: int = 0
    ) -> Iterator[tuple[int, int, NDArray[Any]]]:
        """The numbers of each time and point, with u or u' there, in any order. Collective."""
        places, x = self._places(times), to_unit(self.result.variables, points)
        unit = self.history.frame.velocity_unit if time_order else 1.0
        if [self._asked[0]] != list(places):
            self._asked = next(iter(places), 0.0), set()
        self._asked[1].update(point.tobytes() for point in points[:_MANY_VALUES])
        for tau, first, values, scale in self._fields(sorted(places), x):
            if self.result.trend:
                at = np.array([tau * self.result.time_unit]), points[first:][: values.shape[1]]
                values = values * self.result.factors(*at)
            for j, column in enumerate(values[time_order :: self._problem.order].T, first):
                for i in places[tau]:
                    # The caller looks for overflow, on all ranks together.
                    with np.errstate(over="ignore", invalid="ignore"):
                        rows = column * scale * unit if time_order else column * scale
                    yield i, j, rows

    def snapshot(self, t: float) -> Snapshot:
        ((_, snapshot),) = self.snapshots([t])
        return snapshot

    def snapshots(self, times: Sequence[float]) -> Iterator[tuple[int, Snapshot]]:
        """The number of each time, with its snapshot, in any order. Collective."""
        places = self._places(times)
        for start, taus in self._stretches(sorted(places)):
            done = 0
            with suppress(NoRoom):
                for state in self._whole(start, taus):
                    yield from ((i, self._snapshot(state)) for i in places[taus[done]])
                    done += 1
            for tau, state in zip(taus[done:], self._whole(start, taus[done:], True), strict=True):
                yield from ((i, self._snapshot(state)) for i in places[tau])

    def keep(self, times: Iterable[float]) -> None:
        """Make those of these times cheap that the run has passed already. Collective."""
        states = self.history.states
        taus = [tau for tau in self._places(times) if tau < states[-1].tau and not self._kept(tau)]
        for start, among in list(self._stretches(sorted(taus))):
            for state in self._whole(start, among):
                insort(states, state, key=lambda state: state.tau)

    def record(self) -> Record:
        return self.history.record()

    @classmethod
    def from_record(cls, record: Record, problem: Problem, settings: Settings) -> "KrylovPiece":
        return cls(problem, settings, History.from_record(record, problem))

    def _places(self, times: Iterable[float]) -> dict[float, list[int]]:
        places: dict[float, list[int]] = {}
        for i, t in enumerate(times):
            places.setdefault(abs(t / self.result.time_unit), []).append(i)
        return places

    def _fields(
        self, taus: list[float], x: NDArray[Any]
    ) -> Iterator[tuple[float, int, NDArray[Any], float]]:
        """A time, the first of some points, all fields there as rows by points, and a scale."""
        firsts = range(0, len(x), _POINTS_AT_ONCE)
        for start, among in self._stretches(taus):
            is_few = self._problem.layout.size * len(start.space) <= _FEW_ENTRIES
            if self._known(among[0]) or is_few or len(self._asked[1]) >= _MANY_VALUES:
                # Where all blocks do not fit, some values of ε do.
                with suppress(NoRoom):
                    for state in self._whole(start, list(among)):
                        tau = among.pop(0)
                        for k in firsts:
                            with logged("Evaluate"), one_blas_thread():
                                values = state.values_at(x[k : k + _POINTS_AT_ONCE])
                            yield tau, k, values, state.scale
            width = min(len(start.space), _POINTS_AT_ONCE)
            for k in range(0, len(x), width) if among else ():
                nodes = Nodes(x[k : k + width], real=SCALAR.kind != "c")
                for tau, state in zip(among, self._at_nodes(start, among, nodes), strict=True):
                    yield tau, k, nodes.to_values(state.array), state.scale

    def _snapshot(self, state: State) -> Snapshot:
        coordinates = partial(self.result.coordinates, state.expansion, state.tau, state.scale)
        return Snapshot(state.blocks[:: self._problem.order], coordinates)

    def _stretches(self, taus: list[float]) -> Iterator[tuple[State, list[float]]]:
        """Each time that is known with its state, and the others with the one to start from."""
        known = {tau: state for tau in taus if (state := self._known(tau))}
        yield from ((state, [tau]) for tau, state in known.items())
        others = (tau for tau in taus if tau not in known)
        for _, group in groupby(others, lambda tau: self._start_for(tau).tau):
            among = list(group)
            yield self._start_for(among[0]), among

    def _whole(self, start: State, taus: list[float], is_loose: bool = False) -> Iterator[State]:
        """With all blocks."""
        if not taus:
            return
        if state := len(taus) == 1 and self._known(taus[0]):
            yield state
            return
        replay = self._replay(is_loose)
        for state in replay.states(start, taus):
            if not is_loose:
                size = bytes_of(replay.context.layout, [state])
                self.shelf.states.put((self.domain, state.tau), state, size)
            yield state

    def _at_nodes(self, start: State, taus: list[float], nodes: Nodes) -> Iterator[State]:
        replay, cells = self._replay(), [self.result.cell_of(x).start for x in nodes.points]
        with one_blas_thread():
            blocks = nodes.to_blocks(start.values_at(nodes.points))
        first = State.of(start.tau, nodes, blocks, start.scale)
        return replay.states(first, taus, cells)

    def _replay(self, is_loose: bool = False) -> Replay:
        context, settings = self.context, self._settings
        held = 0 if is_loose else bytes_of(context.layout, self.history.states)
        settings = settings.without(min(held, settings.memory // 2))
        return Replay(context, self.history, settings, is_loose)

    def _up_to(self, tau: float) -> int:
        return bisect_right(self.history.states, tau * (1 + SAME_TIME), key=lambda state: state.tau)

    def _kept(self, tau: float) -> State | None:
        state = self.history.states[self._up_to(tau) - 1]
        return state if state.tau >= tau * (1 - SAME_TIME) else None

    def _known(self, tau: float) -> State | None:
        return self._kept(tau) or self.shelf.states.get((self.domain, tau))

    def _start_for(self, tau: float) -> State:
        return next(s for s in reversed(self.history.states[: self._up_to(tau)]) if not s.error)
