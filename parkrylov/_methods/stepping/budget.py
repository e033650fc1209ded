"""The error budget: the tolerance, what has been spent of it, and every share that it is cut into.

A run may commit an error at some *rate* per unit of time, on each cell of the range. A step splits
that rate among its own sources of error by its `Shares`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._linalg.bounds import USEFUL_GROWTH, Weighting
from ..._linalg.energy import MOST_OVERRATED
from ..._parallel.collective import largest
from ..._results.stepping.errors import ESTIMATOR_SAFETY, CommittedErrors, log_of
from ..._small.extremes import greatest_norms, least_norms
from ..._small.gram import gram_of
from ..._small.growth import GrowthBound
from .context import Context
from .refusals import below_rounding, check_overflow
from .state import State
from .step import Segment
from .trend import greatest_rates


@dataclass(frozen=True)
class Shares:
    """Of the rate. A pair is what a step aims at, and the limit past which it is rejected.

    The limits add up to less than 2, so a run at half the rate stays within the whole. Rounding has
    a part of the tolerance to itself.
    """

    krylov: float
    # What L pushes out of the active index set.
    truncation: tuple[float, float]
    # The blocks that are dropped from the last state.
    cut: float = 0.1


# An Arnoldi step can only guess its truncation beforehand.
ARNOLDI = Shares(krylov=0.45, truncation=(0.3, 0.85))
# A tenth of the Krylov error costs a few steps; a tenth of the truncation, many blocks.
NEWTON = Shares(krylov=0.15, truncation=(0.75, 1.4))
# Of the rate, for the rounding of a basis that is not orthogonalised, and for its fit of signals.
NEWTON_ROUNDING, NEWTON_SIGNALS = 0.6, 0.04
# Of the rate, for solves with M. They count with the truncation.
NEWTON_SOLVES = 0.25
# Of the rounding. No share needs to be smaller than this.
BELOW_ROUNDING = 0.2
# Of an output state's own error: for the blocks that it drops, and for those in float32.
OUTPUT_CUT, OUTPUT_FLOAT32 = 0.3, 0.7

# Of the tolerance: for the segments, and on top of that for each output state. The rest is for
# rounding, and for going on to a later time.
_SEGMENTS, _OUTPUT_STATE = 0.6, 0.3
# Of the tolerance. Rounding beyond this is refused.
_ROUNDING = 0.9
# What earlier segments have saved may raise the rate by this factor.
_MOST_SAVINGS = 3.0
# Estimated growth up to this factor is allowed for. More is mostly that of the solution too.
_HUMP = 4.0
_ROWS_PER_SEGMENT = 8


@dataclass
class Budget:
    """The error at each ε may reach `atol` + `rtol` · (the largest ‖u‖ so far). Collective.

    With inputs the largest ‖u‖ of the whole run counts, which is known only at its end.
    """

    rtol: float
    atol: float
    errors: CommittedErrors
    # The rate is divided by this, to leave room for the growth of errors.
    caution: float
    # The greatest ratio so far of the error to the tolerance.
    excess: float = 0.0
    # A low guess of the largest ‖u‖ to come on each cell, which gives a start from rest a rate.
    expected: Any = 0.0
    # After a run that has failed: what the segments' errors may have grown to by the end.
    final: NDArray[Any] | None = None

    @classmethod
    def opened(cls, context: Context, state: State, error: float) -> "Budget":
        """For a run from this state, which is off by so much."""
        problem = context.problem
        end = abs(problem.t_end / context.time_unit)
        growth = context.growth().unless_above(np.log(USEFUL_GROWTH) / (end or 1))
        log_size = log_of(least_norms(state.expansion, context.gram(state.array)), state.scale)
        # The size of u says nothing of that of u'. Nor is it growth if u fills unknowns whose
        # weights have allowed for that.
        plain, weighted = (f(state.array).sum() for f in (context.plain_norms, context.block_norms))
        is_whole = context.fields == 1 and context.agreed(weighted <= ESTIMATOR_SAFETY * plain)
        is_unforced = bool(is_whole) and not (problem.source or problem.inputs)
        errors = CommittedErrors.initial(growth, log_size, is_unforced, error)
        if trend := context.frame.trend:
            errors.trend = greatest_rates(trend, context.time_unit)
        return cls(problem.rtol, problem.atol, errors, 1.0 if growth else ESTIMATOR_SAFETY)

    @property
    def size(self) -> NDArray[Any]:
        return np.exp(self.errors.log_size)

    @property
    def tolerance(self) -> NDArray[Any]:
        return self.tolerance_at(self.errors.size.taus[-1])

    def tolerance_at(self, tau: float) -> NDArray[Any]:
        size = np.exp(self.errors.log_sizes(np.array([tau]))[0])
        return self.atol * np.exp(-tau * self.errors.trend) + self.rtol * size

    @property
    def for_output_state(self) -> float:
        """The error that an output state may have of its own. It never grows."""
        # Under a trend the tolerance may fall.
        caution = self.caution if np.ndim(self.errors.trend) else 1.0
        return _OUTPUT_STATE * float(self.tolerance.min()) / caution

    def rate(self, tau: float, end: float) -> NDArray[Any]:
        """For the segment that starts at τ."""
        whole = _SEGMENTS * np.maximum(self.tolerance, self.rtol * self.expected)
        errors = self.errors
        # Under a bound, past errors grow until the end, and those to come about half as long.
        exponent = errors.growth.log_norm * (end - tau) if errors.growth else 0.0
        left = whole - errors.at(tau)[0] * np.exp(exponent)
        left = np.maximum(left, 0.1 * whole * (1 - tau / end))
        rate = np.minimum(left / (end - tau), _MOST_SAVINGS * whole / end)
        to_come = errors.growth.drift(end - tau) + 0.6 * exponent
        seen = np.minimum(errors.gain.logs[-1], np.log(_HUMP))
        rate = rate / self.caution / np.exp(np.maximum(seen, to_come))
        if self.final is None:
            return rate
        # An early error has longer to grow than a late one.
        return np.minimum(rate, self.final / end / errors.growth_from(tau, end))

    def rate_to_repeat(self, context: Context, start: float, end: float, cells: slice) -> Any:
        """For a stretch that is run again, with no more error than it has been charged."""
        spent = self.errors.at(end, cells, since=start)[0]
        rate = (
            0.5
            * spent
            / self.errors.amplification(np.array([start]), end, cells)[0]
            / (end - start)
        )
        # An energy's weights can be no larger than this.
        lost = self._has_lost_energy(context)
        return rate * self.errors.growth.offset / MOST_OVERRATED if lost else rate

    def go_on(self, context: Context, state: State, end: float) -> None:
        """Adapt the bound on the growth to a later end and to other ranks, or give it up."""
        growth = self.errors.growth.covering(context.growth())
        growth = growth.unless_above(np.log(2 * USEFUL_GROWTH) / end)
        self.errors.growth = GrowthBound() if self._has_lost_energy(context) else growth
        if not np.any(self.expected):
            self.expected = _least_size(context, state, end)

    def charge(self, context: Context, segment: Segment, samples: Sequence[State] = ()) -> None:
        """Enter a segment's errors, and the sizes of these states and of its last one."""
        start, state = segment.start, segment.state
        for sample in samples:
            norms = least_norms(
                sample.expansion, context.gram(sample.blocks.astype(state.array.dtype))
            )
            self.errors.add_size(sample.tau, log_of(norms, sample.scale))
        gram = context.gram(state.array)
        upper = greatest_norms(state.expansion, gram).max()
        with np.errstate(over="ignore"):
            upper *= np.exp(state.tau * np.max(self.errors.trend))
        check_overflow(state.tau * context.time_unit, state.scale, upper)
        even = np.linspace(start, state.tau, _ROWS_PER_SEGMENT + 1)
        taus = np.union1d(even, [stop.tau for stop in segment.stops])
        errors, rounding = (np.diff(total, axis=0) for total in segment.errors(taus - start))
        errors[-1] += segment.cut
        rounding += sum(np.diff(load.errors(taus)) for load in context.loads)
        self.errors.add(taus[:-1], errors, rounding)
        self.errors.add_size(state.tau, log_of(least_norms(state.expansion, gram), state.scale))

    def check_rounding(self, context: Context, segment: Segment) -> None:
        """Raise if rounding has broken the promise by the segment's end."""
        tau = segment.state.tau
        if context.inputs and tau < context.problem.t_end / context.time_unit:
            # The solution may yet grow, and the tolerance with it.
            return
        (error, rounding), tolerance = self.errors.at(tau), self.tolerance
        worst = error + self._of_output_states(context, segment)
        # Once the steps err less than they round, no smaller rate helps.
        is_least = self.final is not None and self.errors.are_below_rounding(tau)
        least = np.where(is_least & (worst > tolerance), worst, rounding)
        if context.agreed(np.any(least > _ROUNDING * tolerance)):
            t, dimension = tau * context.time_unit, len(context.families)
            sizes = context.agreed((self.errors.log_size, least / _ROUNDING))
            raise below_rounding(self.rtol, t, dimension, *sizes)

    def verify(self, context: Context, segment: Segment) -> bool:
        """Whether the promise has held up to the segment's end."""
        taus, further = self.errors.size.taus, self._of_output_states(context, segment)
        # With inputs the last time speaks for all, since errors never fall.
        excess = 0.0 if context.inputs else self.excess
        # Only under a trend may the tolerance dip inside the segment.
        for tau in taus[taus > segment.start] if context.frame.trend else taus[-1:]:
            worst = self.errors.at(tau)[0] + further
            with np.errstate(divide="ignore", over="ignore"):
                ratios = worst[worst > 0] / self.tolerance_at(tau)[worst > 0]
            excess = max(excess, float(ratios.max(initial=0)))
        self.excess = context.agreed(excess)
        return self.excess <= 1

    def learn_from(self, exceeded: "Budget") -> None:
        """Start with the growth that an earlier run has seen, and leave room for its excess."""
        self.caution = _MOST_SAVINGS * exceeded.excess * exceeded.caution
        self.final = _SEGMENTS / _MOST_SAVINGS * exceeded.tolerance
        if exceeded.final is not None:
            self.final = exceeded.final / (_MOST_SAVINGS * exceeded.excess)
        self.errors.gain = exceeded.errors.gain
        self.errors.aligned_gain = exceeded.errors.aligned_gain
        if np.any(exceeded.expected):
            # What the guess was too high by is mended by knowing the size.
            self.expected = np.maximum(exceeded.size, np.finfo(float).tiny)
            overrated = np.max(exceeded.expected / self.expected)
            self.caution = max(self.caution / max(overrated, 1), _MOST_SAVINGS * exceeded.caution)

    def _of_output_states(self, context: Context, segment: Segment) -> float:
        if context.inputs:
            return _OUTPUT_STATE * float(self.tolerance.min())
        return max((stop.error for stop in segment.stops), default=0.0)

    def _has_lost_energy(self, context: Context) -> bool:
        """Whether the bound rests on an energy that these ranks have not found."""
        return bool(self.errors.growth.slope) and context.frame.weighting != Weighting.ENERGY


def _least_size(context: Context, state: State, end: float) -> Any:
    """On each cell, the size of u if L took away what each load brings as fast as it can.

    A velocity moves u by as much as it would at the highest frequency.
    """
    weights, lasting = context.backend.bounds.weights, 1 / (context.backend.norm + 2 / end)
    parts = [(i.vector, lasting * i.area(np.array([end]))[0] / end) for i in context.loads]
    parts += [(state, 1.0)] * (context.fields == 2)
    sizes = []
    for vector, factor in parts:
        gram = context.backend.reduce(gram_of(vector.array))
        sizes.append(least_norms(vector.expansion, gram) * vector.scale * factor)
    heaviest = 1.0 if weights is None else largest(context.layout.comm, weights)
    return np.max(sizes, axis=0) / heaviest if sizes else 0.0
