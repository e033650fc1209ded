"""The time loop: the infinite Arnoldi method with restarts, under an error budget."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

from ..._backends.protocol import Counts
from ..._problem.problem import Problem, Settings
from ..piece import Stats
from .context import Context
from .controller import Controller
from .frame import MOST_TRENDS
from .growth_estimator import GrowthEstimator
from .history import History
from .keeping import Keeper, bytes_of
from .refusals import check_prospects, rounding_ahead
from .room import Room
from .sampling import times_to_measure
from .step import Goal, Segment, Times
from .trend import unevenness


def integrate(
    context: Context, problem: Problem, settings: Settings, history: History, stats: Stats
) -> bool:
    """Advance `history` to the end; False if asked to stop before. Collective."""
    wanted = sorted({abs(t / context.time_unit) for t in (*problem.t_eval, problem.t_end)})
    keeper = Keeper(context.layout, settings.memory // settings.pieces, history.states, wanted)
    outputs = sum(each.bytes for each in history.result.segments)
    try:
        with context.running(Room(context.backend, settings, keeper.held, keeper.thin, 0, outputs)):
            _march(context, problem, settings, history, keeper, stats)
    finally:
        _count(context, history, stats)
    return history.states[-1].tau >= wanted[-1]


def _march(
    context: Context,
    problem: Problem,
    settings: Settings,
    history: History,
    keeper: Keeper,
    stats: Stats,
) -> None:
    budget, result = history.budget, history.result
    state, end = history.states[-1], keeper.wanted[-1]
    controller = history.controller or Controller.starting(context, history.orthogonalization)
    history.controller, observes = controller, problem.outputs_transposed is not None
    if state.tau < end:
        budget.go_on(context, state, end)
        result.signals = [load.signal for load in context.inputs if observes and load.signal]
    while state.tau < end:
        rate, output_error = context.agreed((budget.rate(state.tau, end), budget.for_output_state))
        stops = partial(_union, keeper.wanted_within, times_to_measure(context, budget.size.min()))
        segment = controller.advance(
            context, state, Goal(end, rate, stops, output_error, observes=observes)
        )
        state, wanted = segment.state, set(keeper.wanted_within(state.tau, segment.state.tau))
        budget.charge(context, segment, [stop for stop in segment.stops if stop.tau not in wanted])
        segment = replace(segment, stops=[stop for stop in segment.stops if stop.tau in wanted])
        keeper.add([*segment.stops, state])
        result.marks += [each.mark for each in (*segment.stops, state)]
        result.segments += filter(None, [segment.outputs])
        context.room.outputs += segment.outputs.bytes if segment.outputs else 0
        context.room.observed = 0
        may_even_out = history.frame.trends < MOST_TRENDS and not context.loads
        if may_even_out and (uneven := context.agreed(unevenness(result, end, problem.rtol))):
            raise uneven
        budget.check_rounding(context, segment)
        if not budget.errors.growth:
            history.estimator = history.estimator or GrowthEstimator.after(context, segment)
            history.estimator.follow(context, controller, state.tau, end, budget.errors)
            budget.check_rounding(context, segment)
        if budget.verify(context, segment):
            result.verified = state.tau
        _report(context, settings, keeper, segment, stats)
        # It would keep the state that it started from in memory.
        del segment
        if state.tau < end:
            steps = context.backend.counts.steps
            check_prospects(result.marks, end, steps, controller.pace)
            if error := context.agreed(rounding_ahead(problem, result, end, steps)):
                raise error
            if settings.should_stop():
                break


def _union(first: Times, second: Times, start: float, end: float) -> list[float]:
    return sorted({*first(start, end), *second(start, end)})


def _report(
    context: Context, settings: Settings, keeper: Keeper, segment: Segment, stats: Stats
) -> None:
    backend, state = context.backend, segment.state
    held = backend.bytes + bytes_of(context.layout, keeper.states) + backend.pool.touched_bytes
    held += context.room.outputs
    stats.bytes, stats.blocks = max(stats.bytes, held), max(stats.blocks, len(state.space))
    stats.restarts += segment.start > 0
    t = state.tau * context.time_unit
    settings.progress(state.tau / keeper.wanted[-1], f"t = {t:.4g}, {len(state.space)} blocks")


def _count(context: Context, history: History, stats: Stats) -> None:
    """Move the back end's counts to the statistics."""
    comm, counts = context.layout.comm, context.backend.counts
    counts.traffic = comm.allreduce(counts.traffic)
    counts.messages = comm.allreduce(counts.messages, MPI.MAX)
    for name, count in vars(counts).items():
        setattr(stats, name, stats[name] + count)
    context.backend.counts = Counts()
    stats.path, stats.blocks = (
        context.backend.path,
        max(stats.blocks, len(history.states[-1].space)),
    )
    if history.controller:
        stats.orthogonalization = history.controller.orthogonalization or stats.orthogonalization
    stats.error_kind = "bound" if history.budget.errors.growth else "estimate"
