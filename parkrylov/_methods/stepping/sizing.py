"""Guess the blocks that the next segment needs. Too few cut it short; too many slow each step.

With one parameter the blocks form a row, which grows by so many layers. With several, layers
would fill a simplex that is mostly zeros, so the sizes of the blocks are extrapolated instead.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.record import Record
from ..._small.expansion import Expansion, Meaning, just_below
from ..._small.ranges import Powers
from .cap import MOST_BLOCKS, Cap
from .segment import Segment

_FIRST_BLOCKS = 12
# The spill's growth from one station to the last goes on, to this power, for the next segment.
_STEEPEST_TREND, _TREND_POWER = 100.0, 2.0
# A block matters if it would take this share of the spill, which is about so many times its norm.
_SHARE_OF_A_BLOCK = 0.02
_SPILL_PER_NORM = 10.0
_SLOWEST_DECAY = 0.4
_MOST_SHAPED_TRIES = 3


@dataclass(frozen=True)
class Outcome:
    """A segment from the clock `start` to `end`, and the norms of its last state's blocks."""

    cap: Cap
    start: float
    end: float
    norms: NDArray[Any]
    # The spill, and what it should have been.
    spilled: float
    aim: float
    # What a segment after this one would spill into each polynomial just outside the cap.
    outlook: dict[Powers, float]

    @classmethod
    def of(
        cls, cap: Cap, segment: Segment, end: float, norms: NDArray[Any], aim: float
    ) -> "Outcome":
        length, outlook = end - segment.start, {}
        if cap.spill is not None and segment.spill_sizes is not None:
            before, last = segment.spill_sizes[:, -2:].T
            trend = np.clip(last / np.maximum(before, 1e-300), 1, _STEEPEST_TREND)
            sizes = length * np.maximum(before, last) * trend**_TREND_POWER
            outlook = dict(zip(cap.spill.indices, sizes.tolist(), strict=True))
        spilled = float(np.interp(length, *segment.spilled))
        return cls(cap, segment.start, end, norms, spilled, aim, outlook)


@dataclass
class Sizer:
    # The layers that a segment needs beyond those that its last state keeps, and how many its
    # state gains as `_age` rises by 1.
    margin: int = 0
    growth: float = 0.0
    # With several parameters, the blocks that may matter.
    shape: list[Powers] = field(default_factory=list)

    def record(self) -> Record:
        return vars(self) | {"shape": np.array(self.shape, int)}

    @classmethod
    def from_record(cls, record: Record) -> "Sizer":
        return cls(record["margin"], record["growth"], list(map(tuple, record["shape"].tolist())))

    def first_try(
        self, meaning: Meaning, monomials: tuple[Powers, ...], start: float, end: float
    ) -> Cap:
        if self.shape:
            return Cap.around(meaning, monomials, including=self.shape)
        if not self.margin:
            return Cap.around(meaning, monomials, blocks=len(meaning) + _FIRST_BLOCKS - 1)
        layers = self.margin + round(self.growth * (_age(end) - _age(start)))
        return Cap.around(meaning, monomials, layers=layers)

    def learn(self, outcome: Outcome, kept: NDArray[Any]) -> "Sizer":
        """The guess after a segment whose last state kept these blocks."""
        cap = outcome.cap
        if _has_several_parameters(cap):
            return Sizer(shape=_shape(outcome, _SHARE_OF_A_BLOCK))
        gained = int(np.searchsorted(cap.ends, kept[-1], side="right"))
        growth = gained / (_age(outcome.end) - _age(outcome.start) or 1)
        return Sizer(
            # A stiff solution may have needed more on the way than it does at the end.
            max(_layers_needed(outcome) - gained, self.margin // 2, 1),
            (2 * growth + self.growth) / 3 if outcome.start else growth,
        )


def next_try(meaning: Meaning, monomials: tuple[Powers, ...], failed: Outcome, tries: int) -> Cap:
    """A cap for the state that `failed` started from, after so many tries."""
    cap = failed.cap
    if not _has_several_parameters(cap):
        return Cap.around(meaning, monomials, layers=2 * (len(cap.ends) - 1))
    assert isinstance(cap.meaning, Expansion)
    shape = [*_shape(failed, _SHARE_OF_A_BLOCK**tries), *cap.meaning.indices * (tries > 1)]
    blocks = int(1.5 * len(cap.meaning)) if tries >= _MOST_SHAPED_TRIES else 0
    return Cap.around(meaning, monomials, including=shape, blocks=blocks)


def _has_several_parameters(cap: Cap) -> bool:
    return isinstance(cap.meaning, Expansion) and len(cap.meaning.families) > 1


def _age(clock: float) -> float:
    """Blocks are gained quickly at first, and then ever more slowly."""
    return float(clock**0.4)


def _layers_needed(outcome: Outcome) -> int:
    """The layers that would have kept the spill at its aim, judged by the last state."""
    sizes = np.add.reduceat(outcome.norms, outcome.cap.ends[:-1])
    sizes = np.maximum.accumulate(sizes[::-1])[::-1]
    if not outcome.spilled or not sizes[-1]:
        return 1 + int(np.sum(sizes > np.finfo(float).eps * sizes[0]))
    return 1 + int(np.sum(sizes / sizes[-1] * outcome.spilled > outcome.aim))


def _shape(outcome: Outcome, share: float) -> list[Powers]:
    """The blocks that, if left out, would take more than this share of the spill."""
    expansion = outcome.cap.meaning
    assert isinstance(expansion, Expansion)
    inside = _SPILL_PER_NORM * expansion.envelope(outcome.norms)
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
