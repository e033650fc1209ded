"""`solve` and `resume`."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from .._backends.compiled.missing import warn_if_missing
from .._errors import InputError
from .._files.results import load
from .._parallel.collective import check_same, collective
from .._parallel.memory import budget
from .._parallel.signals import listening
from .._problem.problem import Problem, Settings
from .._problem.terms import comm_of
from .._small.ranges import Domain, Interval, split
from .._solution.solution import Solution
from .._store.atomic import check_writable
from .._store.claims import claimed
from .._store.drafts import PathLike
from . import options
from .coordinates import checked_coordinates
from .dirichlet import check_dirichlet_rows
from .forcing import extended, stated_inputs
from .inputs import check_powers, checked_system
from .naming import checked_names, checked_parameters
from .progress import Progress
from .running import run
from .stopping import Watch
from .walls import stated_walls


def solve(
    A: Any,
    u0: Any = None,
    t: float | None = None,
    eps: Any = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    t_eval: Any = (),
    earliest: float = 0.0,
    mass: Any = None,
    source: Any = None,
    outputs: Any = None,
    inputs: Any = None,
    fixed: Any = None,
    labels: Mapping[str, str] | None = None,
    output_names: Sequence[str] | None = None,
    coordinates: Any = None,
    method: str = "auto",
    orthogonalization: str = "auto",
    tuned: bool = True,
    memory: int | str | None = None,
    pieces: int = 1,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    wall_time: float | None = None,
    progress: Progress | None = None,
    options_prefix: str = "",
    comm: Any = None,
) -> Solution:
    """Solve M u' = A u + b + Σ b_i g_i(t), u(0) = u0, for all times up to `t` and all ε in `eps`.

    At each time and each ε the 2-norm error is at most `atol` + `rtol` times the largest
    ‖u(s, ε)‖ so far; otherwise the call raises. Collective. The inputs are not changed.

    Args:
        A: The list [A0, A1, …] of a polynomial, or terms: a dictionary from exponents, or from
            expressions and callables of the parameters, to matrices. Each matrix is a PETSc Mat,
            or an array or sparse matrix, whole on every rank.
        u0: A Vec or an array; a list or terms of them, like `A`; None for zero.
        t: The end time, of either sign.
        eps: `(lo, hi)`, a `LogRange` or a `Disc`; a list of them, or a dictionary by name.
        t_eval: Times that must be cheap to evaluate. Each costs the memory of one state.
        earliest: Give up the times between 0 and this one, which spares the stiff method work.
        mass, source, outputs: M, b (given like u0), and the C of y = C u. Each may be terms.
        inputs: Pairs (b_i, g_i), in a list or by name. A signal g_i is an expression in t, a
            callable of one time, a table (times, values), or None for an open input.
        fixed: `(rows, values)` or `(rows, values, signal)`, or a list of such tuples, which hold
            u[rows] at the values, times the signal. Rows are global, and any rank may name any.
        labels, output_names: Words and units by name, and a name for each output.
        coordinates: A row for each unknown with its x, y, z and the number of its field, whole
            or this rank's rows. It is saved, so that fields find their place on any mesh.
        method: "krylov", "stiff", or "auto", whose choice `stats.reason` explains.
        orthogonalization: "none", "window", "full", or "auto", which takes the quickest.
        tuned: False takes PETSc's own products instead of the compiled kernel.
        memory: What each rank may allocate, in bytes or as "4G". By default, most of what is free.
        pieces: Split the range into so many parts, which run side by side on sub-communicators.
        checkpoint: A file to save the result to. On SIGTERM or SIGUSR1, or before `wall_time`
            seconds have passed, the run saves what it has and raises `Interrupted`.
        checkpoint_every: Also save after every so many seconds.
        progress: Called on every rank with the fraction done and a few words.
        options_prefix: The prefix of PETSc's options for the linear solver.
        comm: By default that of the PETSc objects given, or else the world.
    """
    started = time.monotonic()
    comm = comm_of(comm, A, u0, mass, source, outputs, inputs)
    with collective(comm):
        t_end, domain = options.checked_end(t), options.checked_domain(eps)
        rtol, atol = options.checked_tolerances(rtol, atol)
        times = options.checked_t_eval(t_eval, t_end)
        parameters = checked_parameters(eps)
        earliest = options.checked_earliest(earliest, t_end, times)
        numbers = (parameters, domain, t_end, times, earliest, rtol, atol)
        options.checked_choice(method, "method", ("auto", "krylov", "stiff"))
        options.checked_choice(orthogonalization, "orthogonalization", options.ORTHOGONALIZATIONS)
        options.check_hooks(progress, options_prefix)
        domains = _parts(domain, options.checked_pieces(pieces))
    check_same(comm, numbers, method, orthogonalization, bool(tuned), domains, options_prefix)
    if tuned and method != "stiff":
        warn_if_missing(comm)
    with _watching(comm, checkpoint, checkpoint_every, wall_time, started) as watch:
        forcing = stated_inputs(inputs, t_end, comm)
        parts = {"mass": mass, "source": source, "outputs": outputs, "inputs": forcing}
        parts["walls"] = stated_walls(fixed, t_end, comm)
        system = checked_system(A, u0, **parts, domain=domain, names=parameters, comm=comm)
        if earliest and any(each.signal is None for each in system.inputs):
            raise InputError(
                "the response to an open input needs its first instants; leave out earliest, or "
                "give the input a signal"
            )
        check_powers(system, domain)
        check_dirichlet_rows(system)
        with collective(comm):
            names = checked_names(system, len(domain), parameters, output_names, labels)
        (names,) = check_same(comm, names)
        problem = Problem(
            **vars(system),
            domain=domain,
            t_end=t_end,
            t_eval=times,
            rtol=rtol,
            atol=atol,
            names=names,
            earliest=earliest,
            coordinates=checked_coordinates(coordinates, system.layout),
        )
        settings = Settings(budget(comm, memory), orthogonalization, bool(tuned), options_prefix)
        return run(problem, settings, method, domains, checkpoint, watch, progress)


@listening()
def resume(
    path: PathLike,
    *,
    t: float | None = None,
    t_eval: Any = (),
    signals: Any = None,
    A: Any = None,
    mass: Any = None,
    damping: Any = None,
    memory: int | str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    wall_time: float | None = None,
    progress: Progress | None = None,
    options_prefix: str = "",
    comm: Any = None,
) -> Solution:
    """Finish the run saved in `path`, or extend it to a later time `t`. Collective.

    Any number of ranks will do. The result is saved to `checkpoint`, by default `path` itself.
    `t_eval` adds times. `signals`, a list or a dictionary by name, gives again for the whole run
    the signals that were tables or callables, which cannot go on otherwise. `A`, `mass` and
    `damping` are as for `load`, and the rest as for `solve`.
    """
    started = time.monotonic()
    comm = comm_of(comm, A, mass, damping)
    checkpoint = path if checkpoint is None else checkpoint
    # It is held from before the file is read, so that no other job's progress is replaced.
    with claimed(checkpoint, comm):
        saved = load(path, A=A, mass=mass, damping=damping, memory=memory, comm=comm)
        problem = saved._problem
        with collective(comm):
            t_end = problem.t_end if t is None else options.checked_end(t)
            if abs(t_end) < abs(problem.t_end) or t_end * problem.t_end < 0:
                raise InputError(
                    f"{path} runs to t = {problem.t_end:.12g}, and t = {t_end:.12g} does not lie "
                    "beyond that; leave t out to finish the run"
                )
            times = options.checked_t_eval(
                [*problem.t_eval, *options.checked_t_eval(t_eval, t_end)], t_end
            )
            options.checked_earliest(problem.earliest, t_end, times)
            options.check_hooks(progress, options_prefix)
        check_same(comm, t_end, times, options_prefix)
        longer = replace(extended(problem, t_end, signals), t_eval=times)
        if saved.t == t_end and times == problem.t_eval and checkpoint == path:
            return saved
        if problem.matrices.is_missing:
            raise InputError(f"{path} was saved without its shell matrices; give them as A=")
        with _watching(comm, checkpoint, checkpoint_every, wall_time, started) as watch:
            settings = Settings(budget(comm, memory), options_prefix=options_prefix)
            return run(longer, settings, "auto", saved, checkpoint, watch, progress)


def _parts(domain: Domain, pieces: int) -> list[Domain]:
    """The domain, split along its first interval of some length."""
    if pieces == 1:
        return [domain]
    for axis, part in enumerate(domain):
        if isinstance(part, Interval) and part.radius > 0:
            return split(domain, axis, pieces)
    raise InputError("pieces needs an interval of eps with lo < hi to split")


@contextmanager
def _watching(
    comm: MPI.Intracomm, checkpoint: PathLike | None, every: Any, wall_time: Any, started: float
) -> Iterator[Watch]:
    """The block holds the name of the checkpoint, and takes the signals that ask for one."""
    with collective(comm):
        limit = options.checked_seconds(wall_time, "wall_time", checkpoint)
        interval = options.checked_seconds(every, "checkpoint_every", checkpoint)
    check_same(comm, checkpoint is None)
    watch = Watch(limit, interval, started)
    if checkpoint is None:
        yield watch
        return
    with claimed(checkpoint, comm):
        check_writable(checkpoint, comm)
        with listening():
            yield watch
