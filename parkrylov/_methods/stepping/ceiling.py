"""Stop the active set of a Newton basis at the blocks that the solution needs.

The vectors q_j reach far more blocks than their sum Q y(s) does. So what the steps push out of the
set mostly cancels, although each part is large. From a forecast *ceiling* on, the set is therefore
held, and the truncation residual of the sum is measured on sketches of those parts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import Backend
from ..._krylov.newton import Newton
from ..._krylov.residual import integral
from ..._small.expansion import Expansion
from ..._small.multipliers import Multiplier
from .active_set import Boundary
from .state import State

# The number of blocks grows like a power of the time: the first guess, and the range of later ones.
_FIRST_POWER, _POWERS = 0.4, (0.2, 1.0)
_MARGIN = 0.5


@dataclass(frozen=True)
class Trend:
    """A state's time and its number of blocks."""

    tau: float = 0.0
    blocks: int = 0

    def ceiling(self, state: State, end: float) -> float:
        """For a segment from this later state. With several parameters no count would do."""
        space = state.space
        if not (state.tau and isinstance(space, Expansion) and len(space.families) == 1):
            return np.inf
        power = _FIRST_POWER
        if 0 < self.tau < state.tau:
            power = np.clip(np.log(len(space) / self.blocks) / np.log(state.tau / self.tau), *_POWERS)
        return float(np.ceil(len(space) * (end / state.tau) ** power + _MARGIN))


class Leak:
    """What the steps push over a boundary that is held. Collective."""

    def __init__(self, backend: Backend, boundary: Boundary, newton: Newton) -> None:
        self._backend, self._boundary, self._newton = backend, boundary, newton
        self._steps: list[int] = []
        self._sketches: list[NDArray[Any]] = []
        self._sizes: list[float] = []

    def add(
        self, steps: range, sketches: dict[Multiplier, NDArray[Any]], sizes: NDArray[Any]
    ) -> None:
        """From the sketches of the steps' products, and a bound on what each step loses."""
        couplings = self._boundary.couplings
        self._steps += steps
        self._sketches += list(sum(each @ couplings[key].T for key, each in sketches.items()))
        self._sizes += sizes.tolist()

    def errors(self, span: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Times that reach the span, and the integral of the residual's norm up to each."""
        times, y = self._newton.coordinates(span)
        y, sketches = y[self._steps].T, np.moveaxis(self._sketches, 2, 0)
        squares = np.array([np.sum(abs(y @ each) ** 2, axis=1) for each in sketches])
        measured = self._boundary.largest_values @ np.sqrt(self._backend.reduce(squares))
        return times, integral(times, np.minimum(measured, abs(y) @ self._sizes))
