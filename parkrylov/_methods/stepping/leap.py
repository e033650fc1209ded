"""A leap: a segment on a Newton basis, whose length is fixed before it starts.

So y(s) is known, the wanted states are summed while the vectors are made, and only two of these
exist at a time. The cap widens on the way. What step j pushes past it is a fault in the recurrence,
which causes an error of its norm times ∫ |y_j|. That weight fades towards the end, where the last
blocks are therefore dropped from the vectors, as one more fault.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.packing import Packing
from ..._blocks.recurrence import PASSAGE_STEPS, Norms, recur
from ..._blocks.tuned import TunedOperator
from ..._blocks.vectors import padded
from ..._krylov.newton import MOST_STEPS, Newton
from ..._parallel.petsc import logged
from ..._small.expansion import Expansion
from ..._small.exponential import orbit_at
from ..._small.ranges import Powers
from .advance import Advance, without_tail
from .cap import MOST_BLOCKS, Cap
from .engine import Engine, Origin
from .front import Front, inflows
from .leap_vectors import LeapVectors
from .outputs import Observer
from .precision import Precision
from .state import State
from .still import Still
from .still_sums import StillSums

# Shares of the allowance. A tenth of the Krylov error costs a few steps; of the spill, many blocks.
KRYLOV_SHARE, _CUT_SHARE, _ROUNDING_SHARE = 0.15, 0.1, 0.3
_SPILL_SHARES = (0.6, 1.0)
# Blocks are dropped when the steps to come weigh this share of the span. That may cost so much of
# what is left for the spill, even if their inflow grows by this factor.
_TAIL, _DROP_SHARE, _DROPPED_GROWTH = 0.1, 0.3, 3.0
# The polynomials are at most 1 on the hull, so a larger vector shows a spectrum beyond it.
_LARGEST_VECTOR = 1e6


class Failure(Enum):
    HULL = auto()
    SPILL = auto()
    SINGLES = auto()
    # They rounded too much, or their stash no longer fits.
    STILLS = auto()
    # Too much rounding, or too many blocks.
    HOPELESS = auto()


@dataclass(frozen=True)
class _Verdict:
    """What follows from a passage."""

    # How many more states are done, and the steps to take next.
    done: int
    steps: int = 0
    added: Sequence[Powers] = ()
    # If blocks are added or change their precision, how they all lie.
    packing: Packing | None = None
    # If blocks are dropped, how many stay.
    kept: int = 0


class Leap:
    """From a state to rising `clocks`, with an error of `rate` per unit of time. Collective.

    With a `leeway`, the states before the last may be stills.
    """

    def __init__(
        self,
        engine: Engine,
        newton: Newton,
        origin: Origin,
        cap: Cap,
        clocks: Sequence[float],
        rate: NDArray[Any],
        with_singles: bool,
        leeway: float,
    ) -> None:
        assert isinstance(engine.operator, TunedOperator)
        self.cap, self.steps = cap, 0
        # The share of the allowance that the lack of each block took, or would have taken.
        self.costs: Counter[Powers] = Counter()
        self._engine, self._operator, self._newton = engine, engine.operator, newton
        self._start, self._cells = origin.state.clock, len(rate)
        H = newton.H[:-1]
        self._stills = StillSums.if_they_pay(engine, origin, cap, clocks[:-1], H, leeway)
        # Those that the steps sum.
        self._clocks = clocks[-1:] if self._stills else clocks
        self._spans = np.array(self._clocks) - self._start
        with logged("Small"):
            self._y = orbit_at(H, self._spans)
        # The states that are done, with their errors.
        self._states: list[State] = []
        self._krylov: list[float] = []
        self._scale, self._source = origin.scale, origin.source
        self._rate = float(rate.min()) / self._scale
        self._precision: Precision | None = None
        packing = Packing(len(cap.meaning))
        if with_singles:
            assert isinstance(cap.meaning, Expansion)
            span, peak = self._spans[-1], cap.meaning.largest_values.max()
            error = self._operator.product_error
            self._precision = Precision(newton, error, span, self._rate * span, peak)
            packing = self._precision.begin(origin.factor * origin.block_norms, packing.blocks)
        packing = engine.layout.comm.bcast(packing)
        self._vectors = LeapVectors(engine, origin, packing, len(self._clocks))
        self._prepared = self._operator.prepare(cap.couplings)
        self._weights = newton.weights(self._spans[-1])
        self._residuals = newton.residuals(self._spans)
        # The norm of each vector, the spill of each step, and its part that was dropped.
        self._sizes = [1.0]
        self._spills, self._drops = np.zeros((2, MOST_STEPS))
        # The blocks that have not been dropped, and a bound on each in the last vector.
        self._live, self._block_sizes = len(cap.meaning), np.zeros(0)
        self._observer = Observer(engine)
        # The outputs need the odd vectors too.
        form = engine.operator.second_order
        self._has_twins = bool(form and form.suits_twins) and engine.outputs_transposed is None

    def run(self, front: Front) -> Advance | Failure:
        # A short first passage shows in which directions the blocks grow.
        agreed, steps = self._engine.layout.comm.bcast, 2
        while self._vectors.targets:
            inflow = self._passage(steps)
            verdict = agreed(self._judge(front, inflow))
            if isinstance(verdict, Failure):
                return verdict
            self._finish(verdict.done)
            steps = verdict.steps
            if self._stills:
                blocks = verdict.packing.blocks if verdict.packing else len(self.cap.meaning)
                if not self._stills.go_on(self._sizes, blocks, is_last=not steps):
                    return Failure.STILLS
            if verdict.packing:
                self._widen(verdict.added, verdict.packing)
            elif verdict.kept:
                self._drop(verdict.kept)
        rounding = self._errors(self._spans[-1:])[1][0] / self._scale
        if agreed(rounding > _ROUNDING_SHARE * self._rate * self._spans[-1]):
            return Failure.HOPELESS
        return self._conclude()

    def _passage(self, steps: int) -> NDArray[Any] | None:
        """Take so many steps, and return their inflows."""
        first, found = self.steps, []
        while self.steps < first + steps:
            # The source enters after one step, and the outputs need each vector while it exists.
            count = 2 - self.steps % 2 if self._engine.outputs_transposed is not None else steps
            if self._source is not None and not self.steps:
                count = 1
            taken = range(self.steps, min(self.steps + count, first + steps))
            norms = self._take(taken)
            self._sizes += norms.vectors.tolist()
            self.steps = taken.stop
            if self._stills and norms.stashed.size:
                self._stills.enter(norms.stashed)
            if self._precision:
                self._precision.enter(norms)
            if self.cap.spill is not None:
                assert isinstance(self.cap.meaning, Expansion)
                self._block_sizes = norms.last_blocks * self.cap.meaning.largest_values
                found.append(inflows(self.cap, norms.products))
                self._spills[taken] = found[-1][:, self._live :].sum(axis=1)
        if not found:
            return None
        inflow = np.vstack(found)
        costs = self._weights[first : self.steps] @ inflow / (self._rate * self._spans[-1])
        self.costs.update(dict(zip(self.cap.reached, costs.tolist(), strict=True)))
        return inflow

    def _take(self, steps: range) -> Norms:
        operator, vectors, stills, H = self._operator, self._vectors, self._stills, self._newton.H
        pair, y = vectors.pair, self._y[:, len(self._states) :]
        given = operator, self._prepared, pair, H, steps, vectors.targets, y, vectors.packing
        stash = stills.places(len(steps)) if stills else ()
        halves = bool(stills and stills.terms.second_order)
        in_twins = self._has_twins and steps.start % 2 == len(steps) % 2 == 0
        self._observer.add([pair[steps.start % 2].array])
        norms = recur(*given, self._live, stash, stashes_velocities=halves, in_twins=in_twins)
        if in_twins and len(steps) % 4:
            vectors.swap()
        self._observer.add(pair[1].array for _ in steps[1:])
        if self._source is not None and not steps.start:
            pair[1].array[:, : self._source.shape[1]] += self._source / H[1, 0]
            norms.last_blocks[:] = operator.block_norms(pair[1].array)[: pair[1].blocks]
            norms.vectors[0] = np.linalg.norm(norms.last_blocks)
        return norms

    def _judge(self, front: Front, inflow: NDArray[Any] | None) -> _Verdict | Failure:
        m, allowed = self.steps, self._rate * self._spans[-1]
        if not np.max(self._sizes) < _LARGEST_VECTOR:
            return Failure.HULL
        spent = self._spills @ self._weights
        if spent > _SPILL_SHARES[1] * allowed:
            return Failure.SPILL
        if self._precision and self._precision.has_failed:
            return Failure.SINGLES
        waiting = slice(len(self._states), None)
        # By the steps to come, in pairs, as if their vectors had the size of this one.
        errors = self._residuals[m - 1 :: 2, waiting] * self._residual_size()
        good = errors <= KRYLOV_SHARE * self._rate * self._spans[waiting]
        done = int(np.append(good[0], False).argmin())
        if done == len(self._vectors.targets):
            return _Verdict(done)
        if m == MOST_STEPS:
            return Failure.HULL
        to_come = 2 * int(np.append(good[:-1, -1], True).argmax()) or 2
        steps = min(to_come, PASSAGE_STEPS, m if front.is_starting else to_come)
        if inflow is None:
            return _Verdict(done, steps)
        left = max(_SPILL_SHARES[0] * allowed - spent, (_SPILL_SHARES[1] * allowed - spent) / 4)
        weight = self._weights[m : m + to_come].sum()
        is_whole = self._live == len(self.cap.meaning)
        added = front.needed(self.cap, inflow, left / weight, steps) if is_whole else []
        blocks = padded(len(self.cap.meaning) + len(added))
        if added and self._operator.joint:
            blocks = self._operator.quick_width(blocks)
        if blocks > MOST_BLOCKS - 8:
            return Failure.HOPELESS
        packing = self._precision.packing(blocks) if self._precision else Packing(blocks)
        if added or (is_whole and packing.precise > self._vectors.packing.precise):
            return _Verdict(done, steps, added, packing)
        if weight > _TAIL * self._spans[-1] or not front.may_recede(inflow):
            return _Verdict(done, steps)
        costs = _DROPPED_GROWTH * weight * inflow.max(axis=0)
        costs[: len(self._block_sizes)] += self._residuals[m - 1, -1] * self._block_sizes
        needed = max(int(np.sum(np.cumsum(costs[::-1]) > _DROP_SHARE * left)), 3)
        kept = self._vectors.packing.first(self._operator.quick_width(needed)).blocks
        return _Verdict(done, steps, kept=kept if kept < self._live else 0)

    def _residual_size(self) -> float:
        """A bound on the last vector at every x."""
        meaning = self.cap.meaning
        peak = np.linalg.norm(meaning.largest_values) if isinstance(meaning, Expansion) else 1.0
        return float(peak * self._sizes[-1])

    def _finish(self, count: int) -> None:
        for _ in range(count):
            k, array = len(self._states), self._vectors.finish()
            self._krylov.append(self._residuals[self.steps - 1, k] * self._residual_size())
            self._states.append(State(self._clocks[k], self.cap.meaning, array, self._scale))

    def _drop(self, kept: int) -> None:
        m = self.steps
        self._drops[m - 1] = self._newton.H[m, m - 1] * self._block_sizes[kept:].sum()
        self._spills[m - 1] += self._drops[m - 1]
        if self._engine.outputs_transposed is not None:
            for vector in self._vectors.pair:
                vector.array[:, kept : self._live] = 0
        self._live = kept

    def _widen(self, blocks: Sequence[Powers], packing: Packing) -> None:
        with logged("Widen"):
            meaning, monomials = self.cap.meaning, self._operator.monomials
            # The padding comes by itself.
            least = packing.blocks if packing.blocks > padded(len(meaning) + len(blocks)) else 0
            cap = Cap.around(meaning, monomials, including=blocks, blocks=least)
            assert len(cap.meaning) == packing.blocks
            if self._precision and packing.precise < self._vectors.packing.precise:
                self._precision.lower(*self._vectors.norms_of_doubles(packing.precise))
            self._vectors.repack(packing)
            if self._stills:
                self._stills.widen(cap)
            self.cap, self._prepared = cap, self._operator.prepare(cap.couplings)
            self._live = len(cap.meaning)

    def _errors(self, spans: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        newton, m = self._newton, self.steps
        # A state that was done early has a larger Krylov error than its time has in the end.
        passed = np.searchsorted(self._spans * (1 - 1e-12), spans)
        early = np.maximum.accumulate([0.0, *self._krylov])[passed]
        krylov = np.maximum(newton.residuals(spans)[m - 1] * self._residual_size(), early)
        errors = krylov + self._spills @ newton.weights(spans)
        if self._precision:
            errors += self._precision.errors(spans)
        in_source = self._engine.source_error * newton.H[1, 0] * self._sizes[1]
        rounding = newton.rounding(
            spans, np.array(self._sizes[:m]), self._operator.product_error + in_source
        )
        errors = np.outer(errors, np.ones(self._cells))
        return self._scale * errors, self._scale * rounding * (spans > 0)

    def _finished_stills(self, sums: StillSums) -> list[Still]:
        spans = np.array(sums.clocks) - self._start
        errors, rounding = self._errors(spans)
        # What flows past the cap comes from the parameters, which act on no position.
        flowed = (self._spills - self._drops) @ self._newton.weights(spans)
        faults = np.maximum((errors[:, 0] + rounding) / self._scale - flowed, 0)
        return sums.stills(self._sizes[: self.steps], faults)

    def _conclude(self) -> Advance:
        (*stops, state), m = self._states, self.steps
        self._states = []
        outputs = self._observer.segment(state, self._start, self._newton.H[:m, :m])
        # Singles are too small to turn the residual.
        last = self._vectors.pair[0].array[:, : self._vectors.packing.precise]
        remainder = replace(state, array=last)
        inside = self._finished_stills(self._stills) if self._stills else stops
        advance = Advance(self._start, self._errors, remainder, outputs, inside, state)
        if self.cap.spill is not None:
            norms = self._operator.block_norms(state.array)[: len(state.meaning)]
            allowed = _CUT_SHARE * self._rate * self._spans[-1]
            advance = without_tail(self._engine, advance, norms, allowed)[0]
        if advance.state.array is state.array:
            # It must leave the workspace.
            return replace(advance, state=replace(advance.state, array=advance.state.blocks.copy()))
        return advance
