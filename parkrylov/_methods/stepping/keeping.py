"""Which states a run keeps. A time between two of them costs a short run from the earlier one."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR
from .state import State

# Restart states are kept about evenly in time: few if they are large, more while they are cheap.
_FEWEST, _MOST = 6, 200
_CHEAP_BYTES = 64 << 20
_SHARE_OF_MEMORY = 0.2
# The blocks that a state is expected to gain until it is wanted.
_MARGIN = 4


@dataclass
class Keeper:
    layout: Layout
    memory: int
    # In order of time: the first, some restarts, those that are wanted, and the latest.
    states: list[State]
    # The times that the user asked for, in order, with the end last.
    wanted: Sequence[float]

    def wanted_within(self, start: float, end: float) -> list[float]:
        return within(self.wanted, start, end)

    def add(self, states: Sequence[State]) -> None:
        """Take the states of a segment. The one it started from stays if it has earned that."""
        latest = self.states[-1]
        if len(self.states) > 1 and not self._is_wanted(latest):
            before = next(state for state in self.states[-2::-1] if not state.error)
            count = min(max(_CHEAP_BYTES // (self.layout.size * latest.row_bytes), _FEWEST), _MOST)
            if latest.tau - before.tau < self.wanted[-1] / count:
                self.states.pop()
        self.states += states
        while bytes_of(self.layout, self._spare()) > _SHARE_OF_MEMORY * self.memory:
            self.thin()

    def thin(self) -> bool:
        """Drop every other state that can be spared; False if there is none."""
        dropped = {state.tau for state in self._spare()[::2]}
        self.states[:] = [state for state in self.states if state.tau not in dropped]
        return bool(dropped)

    def held(self, stops: int, blocks: int) -> int:
        """The bytes of the states, with those still wanted, of which `stops` have these blocks."""
        latest = self.states[-1]
        count, usual = (
            len(self.wanted_within(latest.tau, self.wanted[-1])),
            len(latest.space) + _MARGIN,
        )
        to_come = count * usual + min(stops, count) * max(blocks - usual, 0)
        return (
            bytes_of(self.layout, self.states) + to_come * self.layout.most_rows * SCALAR.itemsize
        )

    def _is_wanted(self, state: State) -> bool:
        place = bisect_right(self.wanted, state.tau)
        return place > 0 and self.wanted[place - 1] == state.tau

    def _spare(self) -> list[State]:
        return [state for state in self.states[1:-1] if not self._is_wanted(state)]


def within(taus: Sequence[float], start: float, end: float) -> list[float]:
    """Those of the rising times that lie strictly between two."""
    return list(taus[bisect_right(taus, start) : bisect_left(taus, end)])


def bytes_of(layout: Layout, states: Sequence[State]) -> int:
    """On the fullest rank."""
    return layout.most_rows * sum(state.row_bytes for state in states)
