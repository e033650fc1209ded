"""Run a stretch again for the states inside it, with no more error than it has been charged."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.collective import collective
from ..._parallel.petsc import logged
from ..._problem.problem import Settings
from .context import Context
from .controller import Controller
from .history import History
from .keeping import bytes_of, within
from .room import Room
from .state import State
from .step import Goal

# The states that wait to be used take at most this share of the memory, and so many bytes.
_WAITING, _MOST_WAITING = 0.2, 256 << 20


@dataclass
class Replay:
    """Collective. It holds no PETSc object while it waits for its caller.

    A loose one needs fewer blocks. It keeps the promise, but may pass the error that is reported.
    """

    context: Context
    history: History
    settings: Settings
    is_loose: bool = False

    def states(
        self, state: State, taus: Sequence[float], cells: Any = slice(None)
    ) -> Iterator[State]:
        """At these rising times, in one pass from `state`, which serves these cells."""
        context, size = self.context, bytes_of(self.context.layout, [state])
        count = max(int(min(_WAITING * self.settings.memory, _MOST_WAITING) // size), 1)
        controller = Controller.starting(context, self.history.orthogonalization)
        # By times and cells. An early time that allows little does not hold up the later ones.
        aims, limits = np.stack([self._allowed(state.tau, tau) for tau in taus], 1)[..., cells]
        times, found = np.array(taus), list[State]()

        def held(stops: int, blocks: int) -> int:
            return bytes_of(context.layout, found) + stops * context.backend.pool.bytes_for(blocks)

        for batch in (taus[first : first + count] for first in range(0, len(taus), count)):
            with logged("Evaluate"), context.running(Room(context.backend, self.settings, held)):
                while state.tau < batch[-1]:
                    spans, ahead = times - state.tau, times > state.tau
                    rate = np.maximum((aims[ahead] / spans[ahead, None]).min(axis=0), 0)
                    goal = Goal(batch[-1], context.agreed(rate), partial(within, batch))
                    segment = controller.advance(context, state, goal)
                    length, state = segment.state.tau - state.tau, segment.state
                    spans, places = np.unique(np.clip(spans, 0, length), return_inverse=True)
                    errors, rounding = segment.errors(spans)
                    aims -= goal.rate * length
                    limits -= (errors + rounding[:, None])[places]
                    found += [*segment.stops, *[state] * (state.tau in batch)]
                    del segment
            self._warn_of(times[(limits < 0).any(axis=1) & np.isin(times, batch)])
            while found:
                yield found.pop(0)

    def _warn_of(self, taus: NDArray[Any]) -> None:
        comm = self.context.layout.comm
        with collective(comm):
            if len(taus) and comm.rank == 0:
                warnings.warn(
                    f"the state at t = {taus[0] * self.context.time_unit:.6g} was computed again, "
                    "and with that rounding it may miss the tolerance; name this time in t_eval",
                    stacklevel=2,
                )

    def _allowed(self, start: float, tau: float) -> NDArray[Any]:
        """On each cell: the error to aim at, and with rounding the most that keeps the promise."""
        budget, errors, cells = self.history.budget, self.history.budget.errors, slice(None)
        whole = budget.rate_to_repeat(self.context, start, tau, cells) * (tau - start)
        spent, rounding = errors.at(tau, since=start)
        # The rounding will be committed again.
        aim = whole * (1 - rounding / np.where(spent > 0, spent, 1))
        tolerance = budget.tolerance if self.context.problem.inputs else budget.tolerance_at(tau)
        spare = np.maximum(tolerance - errors.at(tau)[0], 0)
        growth = errors.amplification(np.array([start]), tau, cells)[0]
        return np.array([aim + self.is_loose * spare / growth / 2, (spent + spare) / growth])
