"""Advance a state by one segment, choosing its steps, its length and its blocks."""

import itertools
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.operator import NO_UPDATE
from ..._blocks.vectors import BlockVector
from ..._errors import ComputationError
from ..._krylov.arnoldi import Arnoldi
from ..._krylov.residual import Residual, integrate_residual
from ..._parallel.memory import format_size
from ..._parallel.record import Record
from ..._polynomials.expansion import Expansion
from ..._polynomials.extremes import greatest_norms
from .cap import MOST_BLOCKS, Cap, cut_tail
from .engine import Engine
from .segment import MOST_STATIONS, Segment, Stops
from .sizing import Outcome, Sizer, next_try
from .state import State

WINDOW = 3
FEWEST_STEPS = 8
# Longer segments waste fewer steps, but their basis must be used often to pay for its pages.
_USUAL_STEPS = (26, 60)
_USES_OF_A_PAGE = 10
_MOST_STEPS = 128

# Shares of a segment's allowance. The spill aims at its first figure, and may reach the second.
_KRYLOV_SHARE = 0.45
_SPILL_SHARES = (0.3, 0.85)
_CUT_SHARE = 0.1
# No share needs to be smaller than this part of the rounding.
_ROUNDING_SHARE = 0.2
# Limits the cancellation in Q y, and the growth that one segment has to follow.
_HIGHEST_PEAK = 30.0

TOO_WIDE = (
    "the range of eps is too wide for the Krylov method: the solution would need {blocks} "
    "blocks, which cannot fit; narrow the range, split it with pieces=, or use method='stiff'"
)


class OutOfRoom(ComputationError):
    """The blocks do not fit in the memory allowed."""


@dataclass(frozen=True)
class Advance:
    """A segment, the states at its stops, and its last state with the tail cut."""

    segment: Segment
    stops: list[State]
    state: State
    # A bound on the cut.
    cut: float
    # The inner products of the last state's blocks, in the plain 2-norm, without its scale.
    gram: NDArray[Any]


@dataclass
class Stepper:
    """What one segment teaches the next. `window` is None for full orthogonalisation."""

    window: int | None
    may_fall_back: bool
    sizer: Sizer = field(default_factory=Sizer)
    # The time that the last segment's steps sufficed for, and their number.
    last_length: float = 0.0
    last_steps: int = 0
    residual_size: float = 1.0

    def record(self) -> Record:
        numbers = {"window": self.window or 0, "may_fall_back": int(self.may_fall_back)}
        return vars(self) | numbers | {"sizer": self.sizer.record()}

    @classmethod
    def from_record(cls, record: Record) -> "Stepper":
        parts = {"window": record["window"] or None, "sizer": Sizer.from_record(record["sizer"])}
        return cls(**(record | parts))

    def advance(
        self,
        engine: Engine,
        state: State,
        end: float,
        rate: NDArray[Any],
        stops: Stops = lambda start, end: (),
    ) -> Advance:
        """Go towards the clock `end`, with an error of `rate` per unit of time on each cell.

        Collective. Every decision is rank 0's.
        """
        agreed = engine.layout.comm.bcast
        monomials = engine.operator.monomials
        steps = self._usual_steps(engine, len(state.meaning) + 3, end - state.clock)
        likely = state.clock + self.last_length * max(steps / (self.last_steps or steps), 1)
        cap = self.sizer.first_try(state.meaning, monomials, state.clock, agreed(min(likely, end)))
        for tries in itertools.count(1):
            segment = self._iterate(engine, state, cap, end - state.clock, rate)
            length = agreed(_reach(segment.residual, segment.residual_size, rate, segment.scale))
            clock = end if length >= end - state.clock else state.clock + length
            if not clock > state.clock:
                raise ComputationError(
                    "the time steps have shrunk to nothing: the problem is too stiff for the "
                    "Krylov method; use method='stiff'"
                )
            states = segment.states(engine, [*stops(state.clock, clock), clock], cap.spill)
            safe = agreed(_safe_from_spill(segment, rate))
            if safe >= length / 4:
                break
            norms = engine.operator.block_norms(states[-1].array)[: len(cap.meaning)]
            failed = _outcome(cap, segment, clock, norms, rate)
            del segment, states
            cap = agreed(next_try(state.meaning, monomials, failed, tries))
        if safe < length:
            del states
            clock = state.clock + safe
            states = segment.states(engine, [*stops(state.clock, clock), clock])
        self.last_length, self.last_steps = length, segment.H.shape[1]
        return self._conclude(engine, cap, segment, states, rate)

    def _iterate(
        self, engine: Engine, state: State, cap: Cap, remaining: float, rate: NDArray[Any]
    ) -> Segment:
        """Run Arnoldi to the end, or until a restart gains more than further steps."""
        operator, agreed = engine.operator, engine.layout.comm.bcast
        most = _make_room(engine, cap)
        arnoldi, scale = self._start(engine, state, cap)
        usual = min(self._usual_steps(engine, len(cap.meaning), remaining), most)
        check = usual - 5 if 0 < 3 * self.last_length < remaining else 4
        before, reached = 0, 0.0
        while True:
            arnoldi.step()
            steps, H = arnoldi.steps, arnoldi.H
            nearly_invariant = abs(H[-1, -1]) <= 1e-6 * abs(H[:, -1]).max()
            if steps < check and not nearly_invariant:
                continue
            residual = integrate_residual(H, remaining, operator.product_error)
            length = agreed(_reach(residual, np.array(self.residual_size), rate, scale))
            peaked = _is_at_peak(residual, length)
            if length >= remaining or steps >= most or arnoldi.broke_down or agreed(peaked):
                break
            if steps < check:
                continue
            slope = max(length - reached, 1e-3 * length, 1e-300) / (steps - before)
            to_end = (remaining - length) / slope
            # On diffusion the length grows like the square of the steps, and on waves linearly.
            pays = slope * steps > 1.7 * length and (self.window or engine.is_small)
            if steps >= usual and not pays and to_end > usual / 4:
                break
            ahead = min(max(steps // 4, 3), max(int(0.8 * to_end), 1))
            check = min(steps + ahead, usual if steps < usual else most)
            before, reached = steps, length

        last = arnoldi.finish()
        size = greatest_norms(cap.meaning, _gram(engine, last, len(cap.meaning)))
        self.residual_size = 1.1 * max(size.max(), 1)
        no_spill = np.array([np.inf]), np.zeros(1)
        return Segment(state.clock, cap.meaning, scale, arnoldi.basis, H, residual, size, no_spill)

    def _usual_steps(self, engine: Engine, blocks: int, remaining: float) -> int:
        fewest, most = _USUAL_STEPS
        if self.window is None or not self.last_length:
            return fewest
        to_come = self.last_steps * remaining / self.last_length
        paid_for = engine.workspace.touched_bytes // engine.workspace.bytes_for(blocks) - 3
        return int(min(max(fewest, paid_for, to_come / _USES_OF_A_PAGE), most))

    def _start(self, engine: Engine, state: State, cap: Cap) -> tuple[Arnoldi, float]:
        """The process, and the factor from its first vector to the state."""
        operator, count = engine.operator, len(state.meaning)
        # Vectors of one width take the kernel's fastest sweep, which outweighs some zeros.
        size = len(cap.meaning)
        new_vector = partial(engine.workspace.new, room=size if size <= 2 * count + 12 else 0)
        start = new_vector(count)
        start.array[:, :count], start.array[:, count:] = state.blocks, 0
        norm = np.sqrt(operator.project(start, NO_UPDATE, []).y_squared)
        scale, source = state.scale * norm, None
        if engine.source:
            forcing = State.of_polynomial(engine.layout, engine.source, state.meaning)
            # The source sets the scale where it soon outweighs the state.
            scale = max(scale, forcing.scale * np.linalg.norm(operator.block_norms(forcing.array)))
            source = forcing.array * (forcing.scale / (scale or 1))
        factor = state.scale / scale if scale else 0.0
        arnoldi = Arnoldi(
            operator,
            cap.couplings,
            new_vector,
            start,
            1 / factor if factor else np.inf,
            window=self.window,
            source=source,
        )
        return arnoldi, scale

    def _conclude(
        self,
        engine: Engine,
        cap: Cap,
        segment: Segment,
        states: list[State],
        rate: NDArray[Any],
    ) -> Advance:
        operator, agreed = engine.operator, engine.layout.comm.bcast
        *stops, state = states
        count, length = len(cap.meaning), state.clock - segment.start
        gram = operator.gram(state.array, weighted=False)[:count, :count]
        norms = np.sqrt(gram.diagonal().real)
        if operator.survey.weights is not None:
            norms = operator.block_norms(state.array)[:count]
        if self.may_fall_back and agreed(_window_did_badly(segment, length, norms)):
            self.window = None
        if cap.spill is None:
            return Advance(segment, stops, state, 0.0, gram)

        allowed = _allowed(
            segment.residual, np.array(length), _CUT_SHARE, rate.min(), segment.scale
        )
        required = Expansion.spanning(state.expansion.families, engine.source)
        kept, cut = agreed(cut_tail(state.expansion, norms, float(allowed), required))
        self.sizer = agreed(
            self.sizer.learn(_outcome(cap, segment, state.clock, norms, rate), kept)
        )
        return Advance(
            segment, stops, state.select(kept), cut * state.scale, gram[np.ix_(kept, kept)]
        )


def _outcome(
    cap: Cap, segment: Segment, clock: float, norms: NDArray[Any], rate: NDArray[Any]
) -> Outcome:
    length = np.array(clock - segment.start)
    aim = _allowed(segment.residual, length, _SPILL_SHARES[0], rate.min(), segment.scale)
    spilled = np.interp(length, *segment.spilled)
    return Outcome(cap, segment.start, clock, norms, float(spilled / aim) if spilled else 0.0)


def bytes_needed(engine: Engine, cap: Cap, steps: int) -> int:
    """For the basis, the last state and its copy, and the measuring of the spill."""
    size = engine.workspace.bytes_for
    needed = (steps + 3) * size(len(cap.meaning))
    if cap.spill is not None:
        last_blocks = len(cap.meaning) - cap.spill.first
        needed += size(last_blocks * MOST_STATIONS) + size(
            len(cap.spill.largest_values) * MOST_STATIONS
        )
    return needed


def _make_room(engine: Engine, cap: Cap) -> int:
    """Clear the workspace, and return the most steps that fit."""
    blocks, vector = len(cap.meaning), engine.workspace.bytes_for(len(cap.meaning))
    least = bytes_needed(engine, cap, FEWEST_STEPS)
    room = engine.memory - engine.held
    if blocks > MOST_BLOCKS:
        raise ComputationError(TOO_WIDE.format(blocks=f"more than {MOST_BLOCKS}"))
    if least > room:
        raise OutOfRoom(
            f"the run needs at least {format_size(1.005 * (engine.held + least))} on each rank "
            f"for {blocks} blocks, but {format_size(engine.memory)} is allowed; raise memory "
            "(--memory), use more ranks, name fewer times in t_eval, or narrow the range of eps"
        )
    most = min(FEWEST_STEPS + (room - least) // vector, _MOST_STEPS)
    engine.workspace.reset(bytes_needed(engine, cap, most) - 2 * vector, room - 2 * vector)
    return most


def _gram(engine: Engine, vector: BlockVector, size: int) -> NDArray[Any]:
    count = min(vector.array.shape[1], size)
    return np.pad(engine.operator.gram(vector.array)[:count, :count], (0, size - count))


def _allowed(
    residual: Residual, spans: NDArray[Any], share: float, rate: float, scale: float
) -> NDArray[Any]:
    """The error that one part may have committed by each time, for a start of norm 1."""
    rounding = np.interp(spans, residual.times, residual.rounding)
    with np.errstate(all="ignore"):
        relative = min(np.float64(rate) / scale, 1e100) if scale else 1e100
    return np.maximum(share * relative * spans, _ROUNDING_SHARE * rounding)


def _reach(residual: Residual, size: NDArray[Any], rate: NDArray[Any], scale: float) -> float:
    """The last time up to which the Krylov error is allowed."""
    with np.errstate(all="ignore"):
        size = np.maximum(size, 1e-3 * size.max()) if size.any() else size + 1
        allowed = _allowed(
            residual, residual.times, _KRYLOV_SHARE, (rate / size).min() * size.max(), scale
        )
        good = (residual.krylov * size.max() <= allowed) & (residual.peak <= _HIGHEST_PEAK)
    return float(residual.times[np.flatnonzero(good)[-1]])


def _is_at_peak(residual: Residual, length: float) -> bool:
    """Whether the size of y, not the error, ends the segment."""
    return bool(length >= residual.times[residual.peak <= _HIGHEST_PEAK][-1])


def _safe_from_spill(segment: Segment, rate: NDArray[Any]) -> float:
    """The last station up to which the spill is allowed; infinite if it is at all of them."""
    stations, spilled = segment.spilled
    if not spilled.any():
        return np.inf
    good = spilled <= _allowed(
        segment.residual, stations, _SPILL_SHARES[1], rate.min(), segment.scale
    )
    return np.inf if good[-1] else float(stations[good].max(initial=0))


def _window_did_badly(segment: Segment, length: float, block_norms: NDArray[Any]) -> bool:
    """Whether y soon grew far more than the solution, as it does when the basis loses its rank."""
    if segment.H.shape[1] > 1.5 * _USUAL_STEPS[0]:
        return False
    peak = np.interp(length, segment.residual.times, segment.residual.peak)
    return bool(peak > _HIGHEST_PEAK / 3 * max(np.linalg.norm(block_norms), 1))
