"""Decide whether a segment is a leap and how long it is, and learn from it for the next."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._blocks.recurrence import PASSAGE_STEPS
from ..._blocks.tuned import TunedOperator
from ..._krylov.newton import MOST_STEPS, Newton
from ..._parallel.record import Record
from ..._small.expansion import Expansion, Meaning
from ..._small.ranges import Powers
from .advance import Advance, Stops
from .cap import Cap
from .engine import Engine, Origin
from .front import Front, ranked_blocks
from .hull import newton_for
from .leap import KRYLOV_SHARE, Failure, Leap
from .precision import allows_singles
from .room import stash_depth

# Modes that the equation damps live on in the vectors, and need blocks that the solution does
# not. So a leap starts only from a state that has had time to lose them.
_FIRST_STEPS, _MOST_GROWTH = 52, 8.0
# Steps are planned for vectors of norm 1, and a few stay in hand.
_LONGEST = MOST_STEPS - 2 * PASSAGE_STEPS
# In steps of a leap: an Arnoldi step, and one more state that is summed along.
_ARNOLDI_COST, _TARGET_COST = 3.0, 0.15
# With stills: stashing a vector and reading it again, and adding it to one of them.
_STASH_COST, _STILL_COST = 0.45, 0.02
# Arnoldi's method adapts to the solution, so a run of more steps than this gives it a try.
_LONG_RUN = 1500
# A leap needs so much of t‖L‖ to be worth its Ritz values, and so much room above rounding.
_LEAST_WORK, _ABOVE_ROUNDING = 8.0, 20.0
_TRIES, _WIDER_HULL, _MORE_CAUTION = 3, 1.2, 100.0
_REMEMBERED_LAYERS, _LEAST_COST = 3, 0.03


@dataclass(frozen=True)
class Leaper:
    # Whether to leap wherever that is possible, and not just where it pays.
    is_forced: bool
    newton: Newton | None = None
    # Those of the last leap. The next starts with the costly blocks that are near the state's.
    costs: dict[Powers, float] = field(default_factory=dict)
    # Of the last segment; 0 if that was no leap.
    time_a_step: float = 0.0

    def record(self) -> Record:
        return {
            "is_forced": int(self.is_forced),
            "bands": _bands(self.newton.H) if self.newton else np.zeros((0, 3)),
            "blocks": np.array(list(self.costs), int),
            "costs": np.array(list(self.costs.values()), float),
            "time_a_step": self.time_a_step,
        }

    @classmethod
    def from_record(cls, record: Record) -> "Leaper":
        newton = Newton(_from_bands(record["bands"])) if len(record["bands"]) else None
        blocks = map(tuple, record["blocks"].tolist())
        costs = dict(zip(blocks, record["costs"].tolist(), strict=True))
        return cls(bool(record["is_forced"]), newton, costs, record["time_a_step"])

    def advance(
        self,
        engine: Engine,
        origin: Origin,
        end: float,
        rate: NDArray[Any],
        stops: Stops,
        rival: float,
    ) -> tuple["Leaper | None", Advance | None]:
        """The leaper for the next segment, and no advance if Arnoldi's method is to make this one.

        `rival` is the time that a step of it last gained, or 0. Collective.
        """
        operator, agreed, state = engine.operator, engine.layout.comm.bcast, origin.state
        resting, remaining = replace(self, time_a_step=0.0), end - state.clock
        if not isinstance(operator, TunedOperator) or not origin.scale:
            return resting, None
        relative = float(rate.min()) / origin.scale
        is_short = operator.norm * remaining < _LEAST_WORK and not self.is_forced
        if agreed(is_short or not relative > _ABOVE_ROUNDING * operator.product_error):
            return resting, None
        newton = self.newton or newton_for(engine, state.meaning)
        if newton is None:
            return None, None
        resting = replace(resting, newton=newton)
        aim = KRYLOV_SHARE * min(relative, 1e-2 * newton.norm) / 2
        pace = newton.reach(_LONGEST, aim) / _LONGEST
        is_beaten = rival > _ARNOLDI_COST * pace if rival else remaining > _LONG_RUN * pace
        if agreed(is_beaten and not self.is_forced):
            return resting, None

        cap, caution = self._first_cap(state.meaning, operator.monomials), 1.0
        singles = cap.spill is not None and allows_singles(engine)
        waiting = len(stops.within(state.clock, end))
        if cap.spill is None or not stash_depth(engine, state, len(cap.meaning), waiting):
            stops = replace(stops, leeway=0.0)
        for _ in range(_TRIES):
            clock = agreed(_planned(newton, state.clock, end, aim, stops))
            clocks = [*stops.within(state.clock, clock), clock]
            leap = Leap(engine, newton, origin, cap, clocks, rate, singles, stops.leeway)
            result = leap.run(self._front(state.meaning, operator.monomials, caution))
            if isinstance(result, Advance):
                costs = agreed(dict(leap.costs))
                gained = (clock - state.clock) / leap.steps
                return replace(self, newton=newton, costs=costs, time_a_step=gained), result
            if result is Failure.HOPELESS:
                break
            # Where a leap fails, the blocks may grow too fast for singles.
            singles, stops = False, replace(stops, leeway=0.0)
            if result is Failure.HULL:
                newton = Newton(_WIDER_HULL * newton.H)
            elif result is Failure.SPILL:
                cap = Cap.around(leap.cap.meaning, operator.monomials, layers=3)
                caution *= _MORE_CAUTION
            del leap
        return None, None

    def _first_cap(self, meaning: Meaning, monomials: tuple[Powers, ...]) -> Cap:
        if not isinstance(meaning, Expansion) or not self.costs:
            return Cap.around(meaning, monomials, layers=2)
        near = meaning
        for _ in range(_REMEMBERED_LAYERS):
            near = near.grown(monomials)
        costs = {index: self.costs[index] for index in near.indices if index in self.costs}
        blocks = ranked_blocks(meaning, costs, _LEAST_COST)
        return Cap.around(meaning, monomials, including=blocks)

    def _front(self, meaning: Meaning, monomials: tuple[Powers, ...], caution: float) -> Front:
        started = frozenset(meaning.indices if isinstance(meaning, Expansion) else ())
        return Front(
            tuple(filter(any, monomials)), started, is_starting=not self.costs, caution=caution
        )


def _planned(newton: Newton, start: float, end: float, aim: float, stops: Stops) -> float:
    """Where a leap ends that divides the rest of the run evenly, at the least cost."""
    longest = max(_MOST_GROWTH * start, newton.reach(_FIRST_STEPS, aim))
    longest = min(longest, newton.reach(_LONGEST, aim))
    fewest = int(np.ceil((end - start) / longest))

    def cost(count: int) -> float:
        clocks = np.array(
            [*stops.within(start, start + (end - start) / count), start + (end - start) / count]
        )
        spans = clocks - start
        enough = np.pad(
            newton.residuals(spans)[1::2] <= aim * spans, ((0, 1), (0, 0)), constant_values=True
        )
        steps = 2 * enough.argmax(axis=0) + 2
        with_stills = _STASH_COST * steps[-1] + _STILL_COST * steps.sum()
        summing = min(_TARGET_COST * steps.sum(), with_stills if stops.leeway else np.inf)
        return count * (steps[-1] + summing)

    count = min((round(fewest * factor) for factor in (1, 1.3, 1.6, 2, 2.5, 3, 4, 6)), key=cost)
    return end if count == 1 else start + (end - start) / count


def _bands(H: NDArray[Any]) -> NDArray[Any]:
    return np.column_stack([np.append(0, H.diagonal(1)), H.diagonal(), H.diagonal(-1)])


def _from_bands(bands: NDArray[Any]) -> NDArray[Any]:
    return sparse.dia_matrix((bands.T, [1, 0, -1]), (len(bands) + 1, len(bands))).toarray()
