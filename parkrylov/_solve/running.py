"""Solve a problem and the step responses of its open inputs, with a pause for each checkpoint."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

from .._errors import InputError, Interrupted, ParkrylovError
from .._methods.piece import Piece, Stats, StepResponse
from .._methods.stepping.piece import KrylovPiece
from .._parallel.collective import collective, largest
from .._parallel.threads import one_blas_thread
from .._problem.problem import Problem, Settings
from .._problem.seal import check_unchanged
from .._problem.superposition import superposed
from .._small.ranges import Domain
from .._solution.solution import Solution
from .._store.drafts import PathLike
from .groups import run_tasks
from .options import SMALLEST_RTOL
from .progress import Progress, Steady, fraction_of, of_part
from .retries import solve_range
from .stopping import Watch
from .turns import Solver, Task, bytes_of
from .vanishing import check_not_vanishing


def run(
    problem: Problem,
    settings: Settings,
    method: str,
    start: Solution | Sequence[Domain],
    checkpoint: PathLike | None,
    watch: Watch,
    progress: Progress | None,
) -> Solution:
    """Go on from a solution, or start afresh on these parts of the range. Collective."""
    comm, (free, stepped) = problem.layout.comm, superposed(problem)
    if isinstance(start, Solution):
        stats, reached = start.stats, abs(start.t)
        stepped = {s.name: replace(stepped[s.name], atol=s.atol) for s in start._steps}
        tasks = list(map(_tasks, [start._pieces, *(step.pieces for step in start._steps)]))
    else:
        stats, reached = Stats(), 0.0
        stepped = {name: _to_own_size(step) for name, step in stepped.items()}
        tasks = [[(part, None) for part in start]] * (1 + len(stepped))
        with collective(comm):
            if comm.rank == 0 and not stepped and any(not i.signal for i in problem.inputs):
                message = "an open input serves only the outputs, and there are none; give outputs="
                warnings.warn(message, stacklevel=3)
    earlier_seconds = stats.seconds

    def solver(part: Problem, share: Settings, stats: Stats, previous: Piece | None) -> list[Piece]:
        group = part.layout.comm

        def report(fraction: float, words: str) -> None:
            with collective(group):
                share.progress(fraction, words)

        def should_stop() -> bool:
            return checkpoint is not None and watch.should_stop(group)

        own = replace(share, progress=report, should_stop=should_stop)
        return solve_range(part, own, stats, previous, method=method)

    copies = problem.bytes + free.bytes * (problem.fixed is not None)
    settings = settings.without(int(largest(comm, copies)))
    settings = replace(settings, progress=Steady(progress) if progress else settings.progress)
    while True:
        with one_blas_thread():
            pieces, *found = _round({"": free} | stepped, settings, tasks, solver, stats)
        check_unchanged(problem.seals)
        stats.seconds = earlier_seconds + comm.bcast(time.monotonic() - watch.started)
        steps = list(map(StepResponse, stepped, (each.atol for each in stepped.values()), found))
        solution = Solution(problem, pieces, stats, steps)
        finished = solution.t == problem.t_end
        cause = watch.ending(comm)
        # A run that has started again, for more accuracy, replaces a longer result only to stop.
        if checkpoint is not None and (cause or abs(solution.t) >= reached):
            solution.save(checkpoint)
        if finished:
            return solution
        if cause:
            raise Interrupted(
                f"stopped by {cause} at t = {solution.t:.6g} of {problem.t_end:.6g}, and saved "
                f"to {checkpoint}; resume from that file"
            )
        watch.go_on(advanced=abs(solution.t) > reached)
        reached = max(reached, abs(solution.t))
        tasks = list(map(_tasks, [pieces, *found]))


def _round(
    problems: dict[str, Problem],
    settings: Settings,
    tasks: list[list[Task]],
    solver: Solver,
    stats: Stats,
) -> list[list[Piece]]:
    """The pieces of each problem, until it ends or pauses. Step responses have names."""
    found: list[list[Piece]] = []
    fractions = [fraction_of([old for _, old in each], problems[""].t_end) for each in tasks]
    for k, (name, problem) in enumerate(problems.items()):
        progress = of_part(settings.progress, fractions, k)
        others = sum(map(bytes_of, found + [[old for _, old in t] for t in tasks[k + 1 :]]))
        held, own = int(largest(problem.layout.comm, others)), Stats()
        share = replace(settings.without(held), progress=progress)
        try:
            pieces = run_tasks(problem, share, tasks[k], solver, own)
        except ParkrylovError as error:
            if not name:
                raise
            raise type(error)(
                f"in the step response of the open input {name!r}: {error}"
            ) from error
        found.append([_bare(piece, problem, settings) for piece in pieces] if name else pieces)
        own.bytes += held
        stats.add(replace(own, method="", path="", orthogonalization="") if name else own)
    return found


def _tasks(pieces: Sequence[Piece]) -> list[Task]:
    return [(piece.domain, piece) for piece in pieces]


def _to_own_size(step: Problem) -> Problem:
    """`atol` is in the units of u, not of u for a unit signal. It stays only where it is needed."""
    relative = replace(step, atol=0.0)
    try:
        check_not_vanishing(relative)
    except InputError:
        return step
    return relative if step.rtol >= SMALLEST_RTOL else step


def _bare(piece: Piece, problem: Problem, settings: Settings) -> Piece:
    """With no states but those from which it can go on."""
    if not isinstance(piece, KrylovPiece):
        return piece
    del piece.history.states[1:-1]
    return KrylovPiece(replace(problem, domain=piece.domain), settings, piece.history)
