"""`parkrylov solve`: read a problem from files, solve it or go on with it, and save the result."""

import os
import time
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .._errors import InputError
from .._parallel.collective import on_root
from .._parallel.record import Record
from .._problem.problem import Problem
from .._solve.api import resume, solve
from .._solve.forcing import stated_inputs
from .._solve.inputs import SecondOrder, checked_system
from .._solve.naming import checked_parameters
from .._solve.options import checked_domain, checked_end
from .._solve.walls import stated_walls
from .._store.atomic import check_writable, rename
from .._store.claims import claimed, own_name
from .._store.description import domain_from, require_states
from .._store.outline import digest, read_outline
from .._store.problem import problem_record
from .._store.records import outline_of
from .expressions import file_of
from .info import describe
from .job import Job
from .operands import files_in, read_operands
from .progress import progress
from .statement import stated

# The parts of a problem, by the key that a file has for each and by the user's name.
_PARTS = {
    "matrices": "the matrices",
    "initial": "--u0",
    "source": "--source",
    "mass": "--mass",
    "outputs_transposed": "--outputs",
    "output_coefficients": "the outputs' coefficients",
    "velocity": "v0",
    "walls": "the fixed values",
    "fixed": "the fixed rows",
    **{key: f"its {key}" for key in ("order", "damping", "inputs")},
}
_RESUMED = "t", "t_eval", "memory", "checkpoint_every", "wall_time", "options_prefix"


def run(flags: Namespace, job: Job) -> None:
    with ExitStack() as held:
        _run(flags, job, held)


def _run(flags: Namespace, job: Job, held: ExitStack) -> None:
    started, comm = time.monotonic(), job.comm
    saved = _take_saved_file(flags)
    flags.output = flags.output or saved
    statement = on_root(comm, lambda: stated(flags))
    options = statement.options
    if not (output := options.pop("checkpoint", None)):
        raise InputError("name the result file, as in -o run.h5")
    held.enter_context(claimed(output, comm))
    job.check_output(output, map(file_of, files_in(statement.problem) + statement.read))
    check_writable(output, comm)
    start, checkpoint = on_root(comm, lambda: _files(output, saved or output, flags.resume))
    if start is None and not (statement.problem and "t" in options):
        raise InputError(
            f"there is no {saved or output} to resume; to start afresh, give the matrices, --t "
            "and --eps too"
            if flags.resume and not statement.read
            else f"{statement.read[0]} gives no end time; add t, or give --t"
            if statement.read
            else "solve needs the matrices, --t and --eps; see `parkrylov solve --help`"
        )

    with ExitStack() as objects, progress(comm.rank == 0 and not flags.quiet) as report:
        problem = read_operands(statement.problem, comm, objects)
        if problem.pop("order", 1) == 2:
            extra = problem.pop("damping", None), problem.pop("v0", None)
            problem["A"] = SecondOrder(problem["A"], *extra)
        if start is not None:
            signals = _check_same_problem(start, options, problem, comm)
        if wall_time := options.get("wall_time"):
            # Reading the files took some of it.
            options["wall_time"] = max(wall_time - (time.monotonic() - started), 1e-9)
        shared: dict[str, Any] = {"checkpoint": checkpoint, "progress": report, "comm": comm}
        if start is not None:
            kept = {name: options[name] for name in _RESUMED if name in options}
            resume(start, signals=signals, **kept, **shared)
        else:
            solve(**problem, **options, **shared)
    if checkpoint != output:
        with own_name(output, comm) as name:
            rename(Path(checkpoint), Path(os.path.realpath(name)), comm)
    if not flags.quiet:
        job.say(job.on_first(lambda: describe(Path(output))))


def _take_saved_file(options: Namespace) -> str | None:
    """The result file that `--resume run.h5` leaves among the terms."""
    if options.resume:
        for term in options.terms:
            is_alone = len(options.terms) == 1 and not options.eps
            if term.endswith((".h5", ".hdf5")) or (is_alone and not term.lower().endswith(".toml")):
                options.terms.remove(term)
                return term
    return None


def _files(output: str, saved: str, resuming: bool) -> tuple[str | None, str]:
    """The file to go on from, if any, and the file to save to.

    An unfinished run must not replace the result of another, so it is saved beside that.
    """

    def beside(path: str) -> str:
        return f"{os.path.realpath(path) if os.path.islink(path) else path}.unfinished"

    candidates = filter(os.path.exists, [beside(saved), saved] if resuming else [])
    start = max(candidates, key=os.path.getmtime, default=None)
    occupied = os.path.exists(output) and not (start and os.path.samefile(start, output))
    return start, beside(output) if occupied or start == beside(output) else output


def _check_same_problem(
    path: str, options: dict[str, Any], stated: dict[str, Any], comm: MPI.Intracomm
) -> dict[str, Any]:
    """Refuse to go on from a file if what is stated of the problem differs.

    Gives the stated signals by name, which `resume` compares with the stored ones.
    """
    outline = on_root(comm, lambda: read_outline(Path(path)))
    require_states(path, outline)
    saved = outline["problem"]
    domain, eps, signals = domain_from(saved["domain"]), options.get("eps"), {}
    kept = {name: saved.get(name, 0.0) for name in ("rtol", "atol", "earliest")}
    different = [f"--{name}" for name, value in kept.items() if options.get(name, value) != value]
    if eps and checked_domain(eps) != domain:
        different.append("--eps")
    elif stated:
        t_end = checked_end(options.get("t", saved["t_end"]))
        system = checked_system(
            **{key: stated.get(key) for key in ("A", "u0", "mass", "source", "outputs")},
            inputs=stated_inputs(stated.get("inputs"), t_end, comm),
            walls=stated_walls(stated.get("fixed"), t_end, comm),
            domain=domain,
            names=checked_parameters(eps),
            comm=comm,
        )
        problem = Problem(**vars(system), domain=domain, t_end=0, t_eval=(), rtol=0, atol=0)
        given = outline_of(problem_record(problem), comm)
        different += [
            name for key, name in _PARTS.items() if _digest(given, key) != _digest(saved, key)
        ]
        signals = {f"fixed{k}": wall[2] for k, wall in enumerate(stated.get("fixed", []))}
        signals = {wall.name: signals[wall.name] for wall in system.walls if wall.signal}
        signals |= {name: g for name, (_, g) in stated.get("inputs", {}).items()}
    if different:
        raise InputError(
            f"{path} holds a different problem (it differs in {', '.join(different)}); leave out "
            "--resume to replace it, or give -o another name"
        )
    return signals


def _digest(problem: Record, key: str) -> str:
    part = problem.get(key, [])
    if key in ("inputs", "walls"):
        part = [each | {"signal": "signal" in each} for each in part]
    return digest({key: part})
