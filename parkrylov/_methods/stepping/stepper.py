"""Advance a state by one segment, and learn from it for the next."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._parallel.record import Record
from .advance import NO_STOPS, Advance, Stops, without_tail
from .allowance import HIGHEST_PEAK, allowed_cut, krylov_reach, spill_aim, spill_reach
from .cap import Cap
from .engine import Engine, Origin
from .iteration import Pace, iterate
from .leaper import Leaper
from .outputs import Observer
from .segment import Segment
from .sizing import Outcome, Sizer, next_try
from .state import State

# An operator that mostly damps is nearly symmetric or skew, and the shorter window serves it.
_WINDOWS = (2, 3)
_DAMPED = 0.25
# Longer segments waste fewer steps, but their basis must be used often to pay for its pages.
_USUAL_STEPS = (32, 60)
_USES_OF_A_PAGE = 10
# A segment whose spill allows less of its length than this is run again with more blocks.
_WORTH_KEEPING = 0.25


@dataclass
class Stepper:
    """What one segment teaches the next. `window` is None for full orthogonalisation."""

    window: int | None
    may_fall_back: bool
    # None if it may not leap.
    leaper: Leaper | None
    sizer: Sizer = field(default_factory=Sizer)
    # The time that the last Arnoldi segment's steps sufficed for, and their number.
    last_length: float = 0.0
    last_steps: int = 0
    residual_size: float = 1.0

    @classmethod
    def starting(cls, engine: Engine, orthogonalization: str) -> "Stepper":
        survey, is_auto = engine.operator.survey, orthogonalization in ("auto", "none")
        is_forced = orthogonalization == "none"
        leaper = Leaper(is_forced) if is_forced or (is_auto and not engine.is_small) else None
        if orthogonalization == "full" or (is_auto and engine.is_small):
            return cls(None, False, leaper)
        is_damped = is_auto and not survey.is_blind and survey.damping > _DAMPED
        return cls(_WINDOWS[0 if is_damped else 1], is_auto, leaper)

    @property
    def orthogonalization(self) -> str:
        """That of the last segment."""
        return "none" if self._leapt else "window" if self.window else "full"

    @property
    def time_a_step(self) -> float:
        return self._leapt or self.last_length / (self.last_steps or 1)

    @property
    def _leapt(self) -> float:
        return self.leaper.time_a_step if self.leaper else 0.0

    def record(self) -> Record:
        numbers = {"window": self.window or 0, "may_fall_back": int(self.may_fall_back)}
        leaper = [self.leaper.record()] if self.leaper else []
        return vars(self) | numbers | {"sizer": self.sizer.record(), "leaper": leaper}

    @classmethod
    def from_record(cls, record: Record) -> "Stepper":
        parts: Record = {
            "window": record["window"] or None,
            "sizer": Sizer.from_record(record["sizer"]),
            "leaper": next(map(Leaper.from_record, record["leaper"]), None),
        }
        return cls(**(record | parts))

    def advance(
        self,
        engine: Engine,
        state: State,
        end: float,
        rate: NDArray[Any],
        stops: Stops = NO_STOPS,
    ) -> Advance:
        """Go towards the clock `end`, with an error of `rate` per unit of time on each cell.

        Collective. Every decision is rank 0's.
        """
        origin = engine.origin(state)
        if self.leaper:
            rival = self.last_length / (self.last_steps or 1)
            self.leaper, advance = self.leaper.advance(engine, origin, end, rate, stops, rival)
            if advance:
                return advance
        monomials, remaining = engine.operator.monomials, end - state.clock
        steps = self._pace(engine, len(state.meaning) + 3, remaining).usual_steps
        likely = state.clock + self.last_length * max(steps / (self.last_steps or steps), 1)
        likely = engine.layout.comm.bcast(min(likely, end))
        cap = self.sizer.first_try(state.meaning, monomials, state.clock, likely)
        tries = itertools.count(1)
        while isinstance(result := self._attempt(engine, origin, cap, end, rate, stops), Outcome):
            cap = engine.layout.comm.bcast(next_try(state.meaning, monomials, result, next(tries)))
        return result

    def _pace(self, engine: Engine, blocks: int, remaining: float) -> Pace:
        steps, most = _USUAL_STEPS
        if self.window and self.last_length:
            to_come = self.last_steps * remaining / self.last_length
            paid_for = engine.workspace.touched_bytes // engine.workspace.bytes_for(blocks) - 3
            steps = int(min(max(steps, paid_for, to_come / _USES_OF_A_PAGE), most))
        is_near_end = not 0 < 3 * self.last_length < remaining
        return Pace(self.window, steps, is_near_end, 2 * self.residual_size)

    def _attempt(
        self, engine: Engine, origin: Origin, cap: Cap, end: float, rate: NDArray[Any], stops: Stops
    ) -> Advance | Outcome:
        """An outcome means that the cap has too few blocks."""
        agreed, state = engine.layout.comm.bcast, origin.state
        remaining = end - state.clock
        pace = self._pace(engine, len(cap.meaning), remaining)
        segment = iterate(engine, origin, cap, pace, remaining, rate)
        self.residual_size = max(segment.residual_size.max(), 1)
        length = agreed(krylov_reach(segment.residual, segment.residual_size, rate, segment.scale))
        clock = end if length >= remaining else state.clock + length
        if not clock > state.clock:
            raise ComputationError(
                "the time steps have shrunk to nothing: the problem is too stiff for the "
                "Krylov method; use method='stiff'"
            )
        states = segment.states(engine, [*stops.within(state.clock, clock), clock], cap.spill)
        safe = agreed(spill_reach(segment, rate))
        if safe < _WORTH_KEEPING * length:
            norms = engine.operator.block_norms(states[-1].array)[: len(cap.meaning)]
            return Outcome.of(cap, segment, clock, norms, spill_aim(segment, length, rate))
        if safe < length:
            states.clear()
            clock = state.clock + safe
            states = segment.states(engine, [*stops.within(state.clock, clock), clock])
        self.last_length, self.last_steps = length, segment.H.shape[1]
        return self._conclude(engine, cap, segment, states, rate)

    def _conclude(
        self, engine: Engine, cap: Cap, segment: Segment, states: list[State], rate: NDArray[Any]
    ) -> Advance:
        agreed, (*stops, state) = engine.layout.comm.bcast, states
        length = state.clock - segment.start
        norms = engine.operator.block_norms(state.array)[: len(state.meaning)]
        if self.may_fall_back and agreed(_window_did_badly(segment, length, norms)):
            self.window = _WINDOWS[1] if self.window == _WINDOWS[0] else None
        observer = Observer(engine)
        observer.add(vector.array for vector in segment.basis[:-1])
        outputs = observer.segment(state, segment.start, segment.H[:-1])
        remainder = replace(state, array=segment.basis[-1].array)
        advance = Advance(segment.start, segment.errors, remainder, outputs, stops, state)
        if cap.spill is None:
            return advance
        advance, kept = without_tail(engine, advance, norms, allowed_cut(segment, length, rate))
        outcome = Outcome.of(cap, segment, state.clock, norms, spill_aim(segment, length, rate))
        self.sizer = agreed(self.sizer.learn(outcome, kept))
        return advance


def _window_did_badly(segment: Segment, length: float, block_norms: NDArray[Any]) -> bool:
    """Whether y soon grew far more than the solution, as it does when the basis loses its rank."""
    peak = np.interp(length, segment.residual.times, segment.residual.peak)
    is_soon = segment.H.shape[1] <= 1.25 * _USUAL_STEPS[0]
    return bool(is_soon and peak > HIGHEST_PEAK / 3 * np.fmax(np.linalg.norm(block_norms), 1))
