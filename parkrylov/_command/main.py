"""The entry point: start PETSc if it can, run a sub-command, and turn errors into exit codes."""

import os
import re
import sys
import traceback
import warnings
from argparse import Namespace
from contextlib import nullcontext, redirect_stdout
from importlib import import_module
from io import StringIO, TextIOWrapper
from typing import Any

from .._errors import InputError, Interrupted, ParkrylovError
from .._parallel.launcher import check_launcher, launched
from .._parallel.signals import listening
from .job import Job
from .parser import parse

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# Seconds that a rank with an error waits for the others to report it too.
_PATIENCE = 10.0
# An option of the library as its messages spell it: pieces= or method="stiff".
_KEYWORD = re.compile(
    r"""(?<= )(atol|rtol|t_eval|mass|source|outputs|method|orthogonalization|memory|pieces)="""
    r"""(?:["'](\w+)["']|(?=[ ,;)]|$))"""
)


def main(argv: list[str] | None = None) -> int:
    """Run the command and give its exit code. Collective."""
    argv = sys.argv[1:] if argv is None else argv
    # The ranks fill the cores already. This must come before numpy is imported.
    if not any(name in os.environ for name in _THREAD_COUNTS):
        os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    try:
        with redirect_stdout(StringIO()) as text:
            options, petsc_options = parse(argv)
    except SystemExit:
        if _is_first():
            print(text.getvalue(), end="")
        return 0
    except InputError as error:
        if _is_first():
            _complain(error)
        return 2
    if options.command == "doctor":
        from .doctor import doctor

        return doctor()
    # Starting MPI and reading the files may take minutes. The run acts on a signal once it can.
    with listening() if options.command == "solve" else nullcontext():
        return _start_and_run(options, petsc_options)


def _start_and_run(options: Namespace, petsc_options: list[str]) -> int:
    try:
        job = Job(_start(petsc_options))
    except InputError as error:
        _complain(error)
        return 2
    except Exception as error:
        # Several processes that know nothing of each other would write the same file.
        if options.command in ("solve", "check") or (launched() or ("", 1))[1] > 1:
            _complain(f"cannot start MPI and PETSc ({error}); run `parkrylov doctor`")
            return 1
        job = Job(None, str(error))
    return _run(options, job)


def _is_first() -> bool:
    """Whether this is rank 0. A lone process is spared the start of MPI."""
    return (launched() or ("", 1))[1] == 1 or import_module("mpi4py.MPI").COMM_WORLD.rank == 0


def _start(petsc_options: list[str]) -> Any:
    import petsc4py

    check_launcher()
    try:
        petsc4py.init(["parkrylov", *petsc_options])
    except RuntimeError as error:
        if not petsc_options:
            raise
        raise InputError(f"PETSc cannot start with {' '.join(petsc_options)}") from error
    from .._parallel.collective import private_comm

    return private_comm()


def _run(options: Namespace, job: Job) -> int:
    def warn(message: Any, *where: Any, **more: Any) -> None:
        if job.is_first:
            print(f"parkrylov: warning: {message}", file=sys.stderr, flush=True)

    if isinstance(sys.stdout, TextIOWrapper):
        # A label may hold what the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    comm = job.ranks if job.ranks is not None and job.ranks.size > 1 else None
    # On its own communicator, so that it cannot match a call in which other ranks still wait.
    failures = comm and comm.Dup()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            import_module(f".{options.command}", __package__).run(options, job)
        sys.stdout.flush()
        return 0
    except Interrupted as stop:
        if job.is_first:
            print(f"parkrylov: {stop}", file=sys.stderr, flush=True)
        return 75
    except ParkrylovError as error:
        code = 2 if isinstance(error, InputError) else 1
        if job.is_first:
            _complain(error)
        if comm and not _all_arrive(failures):
            _complain(f"rank {comm.rank} failed alone: {error}")
            comm.Abort(code)
        return code
    except BrokenPipeError:
        # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return _give_up(comm, 130)
    except Exception as error:
        _complain(
            f"unexpected {type(error).__name__} on rank {comm.rank if comm else 0}: {error} "
            "(PARKRYLOV_TRACEBACK=1 shows where)"
        )
        return _give_up(comm, 1)
    finally:
        if failures:
            failures.Free()


def _all_arrive(comm: Any) -> bool:
    from .._parallel.collective import completes

    return completes(comm.Ibarrier(), _PATIENCE)


def _give_up(comm: Any, code: int) -> int:
    if comm:
        comm.Abort(code)
    return code


def _complain(error: object) -> None:
    if os.environ.get("PARKRYLOV_TRACEBACK"):
        traceback.print_exc()
    text = _KEYWORD.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".strip(), str(error))
    print(f"parkrylov: error: {text}", file=sys.stderr, flush=True)
