"""Infinite Arnoldi with restarts in time, until the promise on the error holds to the end."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..._blocks.operator import Counts, Operator
from ..._blocks.survey import Weighting
from ..._errors import ComputationError
from ..._parallel.collective import largest
from ..._problem.problem import Problem, Settings
from ..._small.centring import centred
from ..._small.expansion import Expansion
from ..._small.extremes import greatest_norms, least_norms
from ..._small.families import family_of
from ..piece import Stats
from .advance import Advance, Stops
from .engine import Engine, centring_error, operator_of, running, time_unit_of
from .history import History
from .keeping import Keeper
from .ledger import PROBE_SAFETY, Ledger, log_of
from .outputs import Observer
from .piece import KrylovPiece
from .probe import Probe
from .refusals import BelowRounding, below_rounding, check_overflow, check_prospects
from .room import OutOfRoom, largest_stash
from .state import State
from .stepper import Stepper

# Of the promised error. The rest is for rounding, and for going on to a later time. A still may
# have the second share on top.
_SPENT, _LEEWAY = 0.6, 0.3
_MOST_SAVINGS = 3.0
# Growth of the probe up to this factor is allowed for. More is mostly that of the solution too.
_HUMP = 4.0
# A logarithmic norm that allows more growth than this is too crude to use.
_USEFUL_BOUND = 8.0
# An energy serves for a tolerance of so many times the rounding at its largest weight.
_ABOVE_ROUNDING = 10.0
_ROWS_PER_SEGMENT = 8
_MOST_ATTEMPTS = 6


def run(
    problem: Problem,
    settings: Settings,
    stats: Stats,
    previous: KrylovPiece | None = None,
    operator: Operator | None = None,
) -> KrylovPiece:
    """Solve `problem`, or go on from `previous`, and add the cost to `stats`. Collective.

    `operator` spares building it again.
    """
    history = previous.history if previous and len(previous.history.states) > 1 else None
    unit = history.time_unit if history else time_unit_of(problem.t_end)
    weighting = history.weighting if history else Weighting.ENERGY
    orthogonalization = settings.orthogonalization
    if history and previous:
        previous.keep(problem.t_eval)
        operator = previous.operator
    for _ in range(_MOST_ATTEMPTS):
        operator = operator or operator_of(problem, settings, unit, weighting)
        if history is None and _is_too_tight_for_energy(problem, operator):
            weighting = Weighting.BALANCE
            operator = operator_of(problem, settings, unit, weighting)
        try:
            with running(operator, problem, unit, settings.memory) as engine:
                history = history or _begin(engine, problem, orthogonalization, unit, weighting)
                finished = _march(engine, problem, settings, history, stats)
                if not finished or history.excess <= 1:
                    return KrylovPiece(problem, settings, history, operator)
                # Errors grew more than the solution did. Start again, knowing by how much.
                again = _begin(engine, problem, orthogonalization, unit, weighting)
                again.caution = _MOST_SAVINGS * history.excess * history.caution
                again.probe, again.ledger.gain = history.probe, history.ledger.gain
                history = again
        except BelowRounding as error:
            if error.axis is not None:
                raise
            if history and history.stepper.leaper and history.stepper.leaper.newton:
                # A basis that is not orthogonalised rounds somewhat more.
                orthogonalization = "window"
            elif operator.survey.weights is not None:
                # The weights overrate the rounding where the solution never feels them.
                weighting = Weighting.BALANCE if any(operator.survey.drift) else Weighting.NONE
            else:
                raise
            history = None
        finally:
            _add_counts(stats, operator)
        if history is None:
            operator = None
    raise ComputationError(
        f"rtol={problem.rtol:g} could not be met: errors grow far faster than the solution, so "
        "the problem is ill conditioned; raise rtol or atol, or shorten t"
    )


def _is_too_tight_for_energy(problem: Problem, operator: Operator) -> bool:
    """Its weights make the rounding look larger, which would rule out leaps. Collective."""
    comm, weights = problem.layout.comm, operator.survey.weights
    if weights is None or not any(operator.survey.drift):
        return False
    size = max((largest(comm, abs(rows)) for rows in problem.initial.values()), default=0.0)
    rounding = _ABOVE_ROUNDING * operator.product_error * largest(comm, weights)
    return problem.atol + problem.rtol * size < rounding * size


def _begin(
    engine: Engine, problem: Problem, orthogonalization: str, unit: float, weighting: Weighting
) -> History:
    operator, end = engine.operator, abs(problem.t_end / unit)
    initial = centred(problem.domain, problem.initial, 1.0)
    families = tuple(map(family_of, problem.domain))
    expansion = Expansion.spanning(families, [*initial, *engine.source])
    state = State.of_polynomial(problem.layout, initial, expansion)
    gram = operator.gram(state.array, weighted=False)
    log_size = log_of(least_norms(expansion, gram), state.scale)
    if rounding := centring_error(problem, problem.initial):
        rounding *= state.scale * greatest_norms(expansion, operator.gram(state.array)).max()
    log_norm = max(operator.survey.log_norm, 0.0)
    if log_norm * end > np.log(_USEFUL_BOUND):
        log_norm = np.inf
    ledger = Ledger.opened(log_norm, operator.survey.drift, log_size, not engine.source, rounding)

    stepper = Stepper.starting(engine, orthogonalization)
    caution = np.exp(log_norm * end) if ledger.is_bound else PROBE_SAFETY
    if not any(operator.survey.drift):
        # Other ranks might find an energy, but the ledger is not in its norm.
        weighting = min(weighting, Weighting.BALANCE)
    history = History(unit, weighting, [state], ledger, stepper, float(caution))
    observer = Observer(engine)
    observer.add([state.array])
    if outputs := observer.segment(state, 0.0, np.zeros((1, 1))):
        history.outputs.append(outputs)
    return history


def _march(
    engine: Engine, problem: Problem, settings: Settings, history: History, stats: Stats
) -> bool:
    """Advance `history` to the end, and return True; or False when asked to stop before."""
    end, ledger = abs(problem.t_end / history.time_unit), history.ledger
    wanted = sorted({end, *(abs(t / history.time_unit) for t in problem.t_eval)})
    keeper = Keeper(engine, history.states, history.stills, wanted)
    if history.states[-1].clock < end:
        ledger.go_on(engine.operator.survey, end, 2 * _USEFUL_BOUND)
    error = ledger.error(history.states[-1].clock)[0]
    while (state := history.states[-1]).clock < end:
        budget = _SPENT * _promised(problem, ledger)
        # What earlier segments have saved may be spent now.
        left = np.maximum(budget - error, 0.1 * budget * (1 - state.clock / end))
        rate = np.minimum(left / (end - state.clock), _MOST_SAVINGS * budget / end)
        rate /= history.caution * np.exp(np.minimum(ledger.gain.logs[-1], np.log(_HUMP)))
        rate /= ledger.drifted(end - state.clock)
        leeway = _LEEWAY * float(_promised(problem, ledger).min())
        stops = Stops(keeper.wanted_within, engine.layout.comm.bcast(leeway))
        advance = _advance(engine, keeper, history.stepper, rate, stops)
        _enter(engine, history, advance)
        keeper.add([*advance.stops, advance.state])
        stats.restarts += state.clock > 0
        start, state = state.clock, advance.state
        if not ledger.is_bound:
            history.probe = history.probe or Probe.after(engine, advance, replace(history.stepper))
        # Its basis would keep the workspace's memory from being replaced.
        del advance
        while history.probe and history.probe.state.clock < state.clock:
            history.probe.advance(engine, end, ledger.gain)
        error = _verify(engine, problem, history, start)

        touched = engine.touched_bytes + largest_stash(engine)
        held = engine.operator.bytes + keeper.bytes_held() + touched
        stats.bytes = max(stats.bytes, held)
        stats.blocks = max(stats.blocks, len(state.meaning))
        t = state.clock * history.time_unit
        settings.progress(state.clock / end, f"t = {t:.4g}, {len(state.meaning)} blocks")
        if state.clock < end:
            check_prospects(state, end, engine.operator.counts.steps, history.stepper.time_a_step)
            if settings.should_stop():
                break
    stats.blocks = max(stats.blocks, len(state.meaning))
    stats.orthogonalization = history.stepper.orthogonalization
    stats.error_kind = "bound" if ledger.is_bound and len(problem.domain) == 1 else "estimate"
    return state.clock >= end


def _advance(
    engine: Engine, keeper: Keeper, stepper: Stepper, rate: NDArray[Any], stops: Stops
) -> Advance:
    """The next segment, at the price of kept states if memory is short."""
    while True:
        engine.held = engine.operator.bytes + keeper.bytes_held() + keeper.bytes_to_come()
        try:
            return stepper.advance(engine, keeper.states[-1], keeper.wanted[-1], rate, stops)
        except OutOfRoom:
            if not keeper.thin():
                raise


def _enter(engine: Engine, history: History, advance: Advance) -> None:
    """Book a segment's errors, the size of its last state, and its outputs."""
    start, state, count = advance.start, advance.state, len(advance.state.meaning)
    gram = engine.operator.gram(state.array, weighted=False)[:count, :count]
    upper = greatest_norms(state.expansion, gram)
    check_overflow(state.clock * history.time_unit, state.scale, upper.max())
    even = np.linspace(start, state.clock, _ROWS_PER_SEGMENT + 1)
    clocks = np.union1d(even, [stop.clock for stop in advance.stops])
    errors, rounding = (np.diff(total, axis=0) for total in advance.errors(clocks - start))
    errors[-1] += advance.cut
    history.ledger.enter(clocks[:-1], errors, rounding)
    lower = least_norms(state.expansion, gram)
    history.ledger.size.extend(state.clock, log_of(lower, state.scale))
    if advance.outputs:
        history.outputs.append(advance.outputs)


def _verify(engine: Engine, problem: Problem, history: History, start: float) -> NDArray[Any]:
    """Hold the errors since `start` against the promise, and return that of the latest state."""
    clock, ledger = history.states[-1].clock, history.ledger
    error, rounding = engine.layout.comm.bcast(ledger.error(clock))
    promised = engine.layout.comm.bcast(_promised(problem, ledger))
    if np.any(rounding > 0.9 * promised):
        raise below_rounding(problem, clock * history.time_unit, ledger.size.logs[-1], rounding)
    worst = error + max((still.error for still in history.stills if still.clock > start), default=0)
    ratios = np.divide(worst, promised, out=np.zeros_like(worst), where=worst > 0)
    history.excess = max(history.excess, float(ratios.max()))
    if history.excess <= 1:
        history.verified = clock
    return error


def _promised(problem: Problem, ledger: Ledger) -> NDArray[Any]:
    return problem.atol + problem.rtol * np.exp(ledger.size.logs[-1])


def _add_counts(stats: Stats, operator: Operator) -> None:
    comm, counts = operator.layout.comm, operator.counts
    counts.traffic = comm.allreduce(counts.traffic)
    counts.messages = comm.allreduce(counts.messages, MPI.MAX)
    for name, count in vars(counts).items():
        setattr(stats, name, stats[name] + count)
    operator.counts = Counts()
    stats.path = operator.path
