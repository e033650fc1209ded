"""Stop the active set of a Newton basis at the blocks that the solution needs.

The vectors q_j reach far more blocks than their sum Q y(s) does. So what the steps push out of the
set mostly cancels, although each part is large. From a forecast *ceiling* on, the set is therefore
held, and the truncation residual of the sum is measured on sketches of those parts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import NO_UPDATE, Backend, Update
from ..._backends.vectors import BlockVector
from ..._krylov.newton import Newton
from ..._krylov.residual import integral
from ..._small.expansion import Expansion
from ..._small.multipliers import Multiplier
from .active_set import Boundary
from .step import Origin

# The number of blocks is taken to grow like a power of the time: at least this one, and so much
# faster than it does at the start.
_LEAST_POWER, _MORE_POWER = 0.25, 0.03
_MARGIN = 0.5
# The last blocks, whose growth is measured over so short a time, in steps.
_TAIL, _INSTANT = 4, 1e-4


def forecast(
    backend: Backend, origin: Origin, first: BlockVector, couplings: Any, blocks: int, end: float
) -> float:
    """The blocks that the solution needs up to this time; infinite if unknown. Collective.

    The last blocks grow at some rate, and each is smaller than the one before by some factor. So
    the set gains a block in the time in which they grow by that factor.
    """
    space, start, count = origin.state.space, origin.state.tau, len(origin.state.space)
    # With several parameters the set has a shape, and no count would do.
    if not (start and isinstance(space, Expansion) and len(space.families) == 1):
        return np.inf
    middle, last = count // 2, max(count - _TAIL, count // 2 + 1)
    tails = np.sqrt(np.cumsum(origin.block_norms[::-1] ** 2))[::-1]
    if last >= count or not 0 < tails[last] < tails[middle]:
        return np.inf
    later, instant = backend.new(blocks, blocks), _INSTANT / backend.norm
    backend.multiply(first, NO_UPDATE, couplings, later, [], Update(instant, [first], np.ones(1)))
    growth = (np.linalg.norm(backend.block_norms(later)[last:count]) / tails[last] - 1) / instant
    backend.pool.free(later)
    decay = np.log(tails[middle] / tails[last]) / (last - middle)
    power = np.clip(start * growth / decay / count + _MORE_POWER, _LEAST_POWER, 10)
    return float(np.ceil(count * (end / start) ** power + _MARGIN))


class Leak:
    """What the steps push over a boundary that is held. Collective."""

    def __init__(self, backend: Backend, boundary: Boundary, newton: Newton) -> None:
        self._backend, self._boundary, self._newton = backend, boundary, newton
        self._steps: list[int] = []
        self._sketches: list[NDArray[Any]] = []

    def add(self, steps: range, sketches: dict[Multiplier, NDArray[Any]]) -> None:
        """From the sketches of the steps' products."""
        couplings = self._boundary.couplings
        self._steps += steps
        self._sketches += list(np.sum([z @ couplings[k].T for k, z in sketches.items()], axis=0))

    def errors(self, span: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Times that reach the span, and the integral of the residual's norm up to each."""
        times, y = self._newton.coordinates(span)
        y, sketches = y[self._steps].T, np.transpose(self._sketches, (2, 0, 1))
        squares = np.array([np.sum(abs(y @ each) ** 2, axis=1) for each in sketches])
        measured = self._boundary.largest_values @ np.sqrt(self._backend.reduce(squares))
        return times, integral(times, measured)
