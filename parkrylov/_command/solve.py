"""`parkrylov solve`: read a problem from files, solve it or go on with it, and save the result."""

import os
import time
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._errors import InputError
from .._files.read import read_matrix, read_vector
from .._parallel.collective import on_root
from .._parallel.petsc import as_scalars
from .._problem.problem import Problem
from .._solve.api import resume, solve
from .._solve.inputs import checked_system
from .._solve.options import checked_domain
from .._store.atomic import rename
from .._store.outline import digest, read_outline
from .._store.problem import domain_from, problem_record
from .._store.records import outline_of
from .export import check_output
from .expressions import Sum, file_of, parse_polynomial, parse_sum
from .info import describe
from .progress import progress
from .values import joined

# The parts of a problem, by the name that `solve` has for each and the one that a file has.
_OPERANDS = {
    "A": "matrices",
    "u0": "initial",
    "source": "source",
    "mass": "mass",
    "outputs": "outputs_transposed",
}
# The parts of a file's problem that no flag states.
_BEYOND_FLAGS = "order", "inputs", "output_coefficients"


def run(options: Namespace, comm: MPI.Intracomm) -> None:
    started = time.monotonic()
    saved = _take_saved_file(options)
    output = options.output or saved
    if not output:
        raise InputError("name the result file, as in -o run.h5")
    sums = on_root(comm, lambda: _sums(options))
    inputs = [name for terms in sums.values() for term in terms.values() for _, name in term]
    check_output(output, map(file_of, inputs), comm)
    start, checkpoint = on_root(comm, lambda: _files(output, saved or output, options.resume))
    if start is None and not (sums and options.eps and options.t is not None):
        raise InputError(
            f"there is no {saved or output} to resume; to start afresh, give the matrices, --t "
            "and --eps too"
            if options.resume
            else "solve needs the matrices, --t and --eps; see `parkrylov solve --help`"
        )

    with ExitStack() as objects, progress(comm.rank == 0 and not options.quiet) as report:
        operands = {name: _read(name, terms, comm, objects) for name, terms in sums.items()}
        if start is not None:
            _check_same_problem(start, options, operands, comm)
        wall_time = options.wall_time
        shared = {
            "t": options.t,
            "t_eval": joined(options.t_eval),
            "memory": options.memory,
            "checkpoint": checkpoint,
            "checkpoint_every": options.checkpoint_every,
            # Reading the files took some of it.
            "wall_time": wall_time and max(wall_time - (time.monotonic() - started), 1e-9),
            "progress": report,
            "comm": comm,
        }
        if start is not None:
            resume(start, **shared)
        else:
            names = ("eps", "rtol", "atol", "method", "orthogonalization", "pieces")
            given = {name: getattr(options, name) for name in names}
            solve(**operands, **{k: v for k, v in given.items() if v is not None}, **shared)
    if checkpoint != output:
        rename(Path(checkpoint), Path(os.path.realpath(output)), comm)
    if not options.quiet:
        summary = on_root(comm, lambda: describe(Path(output)))
        if comm.rank == 0:
            print(summary)


def _take_saved_file(options: Namespace) -> str | None:
    """The result file that `--resume run.h5` leaves among the terms."""
    if options.resume:
        for term in options.terms:
            if term.endswith((".h5", ".hdf5")) or (len(options.terms) == 1 and not options.eps):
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


def _sums(options: Namespace) -> dict[str, dict[Any, Sum]]:
    """For each operand that is given, the files of its terms by their exponents."""
    texts = {"A": options.terms} | {name: getattr(options, name) for name in list(_OPERANDS)[1:]}
    if any(texts.values()) and not (options.terms and options.eps):
        raise InputError(
            "solve needs the matrices and --eps; the matrices go before --u0 and --source, which "
            "take several files"
        )
    sums = {
        name: {None: parse_sum(text)}
        if isinstance(text, str)
        else parse_polynomial(text, len(options.eps), name if name == "A" else f"--{name}")
        for name, text in texts.items()
        if text
    }
    if sums and not (options.u0 or options.source):
        raise InputError("give --u0 or --source; with neither, the solution is zero")
    return sums


def _read(name: str, terms: dict[Any, Sum], comm: MPI.Intracomm, objects: ExitStack) -> Any:
    reader = read_vector if name in ("u0", "source") else read_matrix
    polynomial = {}
    for powers, summands in terms.items():
        total: Any = None
        for factor, path in summands:
            scalar = as_scalars(np.array(factor), f"the factor of {path}").item()
            part = reader(path, comm=comm)
            objects.callback(part.destroy)
            if total is None:
                total = part
                total.scale(scalar)
            elif part.getSize() != total.getSize():
                raise InputError(
                    f"sizes disagree: {summands[0][1]} has the size {total.getSize()}, but {path} "
                    f"has {part.getSize()}, so they cannot be added"
                )
            else:
                pattern = [PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN] * (reader is read_matrix)
                total.axpy(scalar, part, *pattern)
                part.destroy()
        polynomial[powers] = total
    return polynomial.get(None, polynomial)


def _check_same_problem(
    path: str, options: Namespace, operands: dict[str, Any], comm: MPI.Intracomm
) -> None:
    """Refuse to go on from a file if what the command line says of the problem differs."""
    saved = on_root(comm, lambda: read_outline(Path(path))["problem"])
    domain = domain_from(saved["domain"])
    different = [
        f"--{name}"
        for name in ("rtol", "atol")
        if getattr(options, name) not in (None, saved[name])
    ]
    if options.eps and checked_domain(options.eps) != domain:
        different.append("--eps")
    elif operands:
        parts: dict[str, Any] = {"u0": None} | operands
        system = checked_system(**parts, domain=domain, comm=comm)
        problem = Problem(**vars(system), domain=domain, t_end=0, t_eval=(), rtol=0, atol=0)
        given = outline_of(problem_record(problem), comm)
        different += [
            "the matrices" if name == "A" else f"--{name}"
            for name, key in _OPERANDS.items()
            if digest({key: given.get(key, [])}) != digest({key: saved.get(key, [])})
        ]
        different += [f"its {key}" for key in _BEYOND_FLAGS if key in saved]
    if different:
        raise InputError(
            f"{path} holds a different problem (it differs in {', '.join(different)}); leave out "
            "--resume to replace it, or give -o another name"
        )
