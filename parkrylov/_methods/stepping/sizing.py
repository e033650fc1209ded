"""Guess the active set of an Arnoldi step. Too few blocks cut it short; too many slow it down.

With one parameter the blocks form a row, which grows by so many layers. With several, layers
would fill a simplex that is mostly zeros, so the sizes of the blocks are extrapolated instead.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import Backend
from ..._small.expansion import Space, just_below
from ..._small.ranges import Powers
from .active_set import MOST_BLOCKS, ActiveSet
from .arnoldi_process import ArnoldiProcess
from .budget import ARNOLDI

_FIRST_BLOCKS = 12
# The truncation's growth from one station to the last goes on, to this power, for the next segment.
_STEEPEST_TREND, _TREND_POWER = 100.0, 2.0
# A block matters if its lack would cause this share of the truncation: so many times its norm.
_SHARE_OF_A_BLOCK = 0.02
_TRUNCATION_PER_NORM = 10.0
_SLOWEST_DECAY = 0.4
_MOST_SHAPED_TRIES = 3


@dataclass(frozen=True)
class Outcome:
    """A segment from τ = `start` to `end`, and the norms of its last state's blocks."""

    active: ActiveSet
    start: float
    end: float
    norms: NDArray[Any]
    # The truncation error, and what it should have been.
    truncated: float
    aim: float
    # What the next segment would push into each polynomial just outside the set.
    outlook: dict[Powers, float]

    @classmethod
    def of(
        cls, active: ActiveSet, process: ArnoldiProcess, end: float, norms: NDArray[Any]
    ) -> "Outcome":
        length, outlook = end - process.start, {}
        if active.boundary is not None and process.truncation_sizes is not None:
            before, last = process.truncation_sizes[:, -2:].T
            trend = np.clip(last / np.maximum(before, 1e-300), 1, _STEEPEST_TREND)
            sizes = length * np.maximum(before, last) * trend**_TREND_POWER
            outlook = dict(zip(active.boundary.indices, sizes.tolist(), strict=True))
        truncated = float(np.interp(length, process.stations, process.truncated))
        aim = float(process.allowed(ARNOLDI.truncation[0], length))
        return cls(active, process.start, end, norms, truncated, aim, outlook)


@dataclass
class Sizer:
    # The layers that a segment needs beyond those that its last state keeps, and how many its
    # state gains as `_age` rises by 1.
    margin: int = 0
    growth: float = 0.0
    # With several parameters, the blocks that may matter.
    shape: list[Powers] = field(default_factory=list)

    def first_try(self, space: Space, backend: Backend, start: float, end: float) -> ActiveSet:
        if self.shape:
            return ActiveSet.around(space, backend, including=self.shape)
        if not self.margin:
            return ActiveSet.around(space, backend, blocks=len(space) + _FIRST_BLOCKS - 1)
        layers = self.margin + round(self.growth * (_age(end) - _age(start)))
        return ActiveSet.around(space, backend, layers=layers)

    def learn(self, outcome: Outcome, kept: NDArray[Any]) -> "Sizer":
        """The guess after a segment whose last state kept these blocks."""
        active = outcome.active
        if _has_several_parameters(active):
            return Sizer(shape=_shape(outcome, _SHARE_OF_A_BLOCK))
        gained = int(np.searchsorted(active.ends, kept[-1], side="right"))
        growth = gained / (_age(outcome.end) - _age(outcome.start) or 1)
        return Sizer(
            # A stiff solution may have needed more on the way than it does at the end.
            max(_layers_needed(outcome) - gained, self.margin // 2, 1),
            (2 * growth + self.growth) / 3 if outcome.start else growth,
        )


def next_try(space: Space, backend: Backend, failed: Outcome, tries: int) -> ActiveSet:
    """A set for the state that `failed` started from, after so many tries."""
    active = failed.active
    if not _has_several_parameters(active):
        return ActiveSet.around(space, backend, layers=2 * (len(active.ends) - 1))
    shape = [*_shape(failed, _SHARE_OF_A_BLOCK**tries), *active.expansion.indices * (tries > 1)]
    blocks = int(1.5 * len(active.expansion)) if tries >= _MOST_SHAPED_TRIES else 0
    return ActiveSet.around(space, backend, including=shape, blocks=blocks)


def _has_several_parameters(active: ActiveSet) -> bool:
    return len(active.expansion.families) > 1


def _age(tau: float) -> float:
    """Blocks are gained quickly at first, and then ever more slowly."""
    return float(tau**0.4)


def _layers_needed(outcome: Outcome) -> int:
    """The layers that would have kept the truncation at its aim, judged by the last state."""
    sizes = np.add.reduceat(outcome.norms, outcome.active.ends[:-1])
    sizes = np.maximum.accumulate(sizes[::-1])[::-1]
    if not outcome.truncated or not sizes[-1]:
        return 1 + int(np.sum(sizes > np.finfo(float).eps * sizes[0]))
    return 1 + int(np.sum(sizes / sizes[-1] * outcome.truncated > outcome.aim))


def _shape(outcome: Outcome, share: float) -> list[Powers]:
    """The blocks that, if left out, would take more than this share of the truncation."""
    expansion = outcome.active.expansion
    inside = _TRUNCATION_PER_NORM * expansion.envelope(outcome.norms)
    sizes = dict(zip(expansion.indices, inside.tolist(), strict=True)) | outcome.outlook
    least = max(share * outcome.aim, float(np.finfo(float).eps * outcome.norms.max()))
    shape = [index for index, size in sizes.items() if size > least]
    for index in shape:
        for above in _just_above(index):
            if above not in sizes and len(shape) <= MOST_BLOCKS:
                sizes[above] = _extrapolated(sizes, above)
                if sizes[above] > least:
                    shape.append(above)
    return shape or [expansion.indices[0]]


def _just_above(index: Powers) -> list[Powers]:
    return [(*index[:axis], k + 1, *index[axis + 1 :]) for axis, k in enumerate(index)]


def _extrapolated(sizes: dict[Powers, float], index: Powers) -> float:
    """The least size that the decay along any axis leads to."""
    guesses = []
    for below in just_below(index):
        if below in sizes:
            further = tuple(2 * b - i for b, i in zip(below, index, strict=True))
            decay = sizes[below] / sizes[further] if sizes.get(further) else 1.0
            guesses.append(sizes[below] * min(decay, _SLOWEST_DECAY))
    return min(guesses)
