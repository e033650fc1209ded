"""Which states a run keeps. A time between two of them costs a short run from the earlier one."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from ..._parallel.petsc import SCALAR
from .engine import Engine
from .room import bytes_set_aside
from .state import State
from .still import Still

# Restart states are kept about evenly in time: few if they are large, more while they are cheap.
_FEWEST, _MOST = 6, 200
_CHEAP_BYTES = 64 << 20
_SHARE_OF_MEMORY = 0.2


@dataclass
class Keeper:
    engine: Engine
    states: list[State]
    stills: list[Still]
    # The clocks that the user asked for, in order, with the end last.
    wanted: Sequence[float]

    def wanted_within(self, start: float, end: float) -> list[float]:
        wanted = self.wanted[bisect_right(self.wanted, start) : bisect_right(self.wanted, end)]
        return [clock for clock in wanted if clock < end]

    def add(self, states: Sequence[State | Still]) -> None:
        """Take the states of a segment. The one it started from stays if it has earned that."""
        if len(self.states) > 1 and not self._is_needed(self.states[-1]):
            before, latest = self.states[-2:]
            size = self.engine.layout.size * len(latest.meaning) * SCALAR.itemsize
            count = min(max(_CHEAP_BYTES // size, _FEWEST), _MOST)
            if latest.clock - before.clock < self.wanted[-1] / count:
                self.states.pop()
        self.states += [state for state in states if isinstance(state, State)]
        self.stills += [state for state in states if isinstance(state, Still)]
        while self._bytes(self._spare()) > _SHARE_OF_MEMORY * self.engine.memory:
            self.thin()

    def thin(self) -> bool:
        """Drop every other state that can be spared; False if there is none."""
        dropped = {state.clock for state in self._spare()[::2]}
        self.states[:] = [state for state in self.states if state.clock not in dropped]
        return bool(dropped)

    def bytes_held(self) -> int:
        rows = self.engine.layout.most_rows
        return self._bytes(self.states) + rows * sum(still.row_bytes for still in self.stills)

    def bytes_to_come(self) -> int:
        """Of the states still wanted before the end."""
        latest = self.states[-1]
        count = len(self.wanted_within(latest.clock, self.wanted[-1]))
        return count * bytes_set_aside(self.engine, latest)

    def _is_needed(self, state: State) -> bool:
        place = bisect_right(self.wanted, state.clock)
        return place > 0 and self.wanted[place - 1] == state.clock

    def _spare(self) -> list[State]:
        return [state for state in self.states[1:-1] if not self._is_needed(state)]

    def _bytes(self, states: list[State]) -> int:
        return sum(self.engine.workspace.bytes_for(state.array.shape[1]) for state in states)
