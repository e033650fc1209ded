"""Keep the ranks in step: an error on one is raised on all, and rank 0 decides for all."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import ComputationError, InputError, ParkrylovError
from .messages import Intracomm

T = TypeVar("T")

_private_comms: list[MPI.Intracomm] = []


def private_comm(comm: Any = None) -> MPI.Intracomm:
    """Our own duplicate of a PETSc or mpi4py communicator, by default the world. Collective.

    Our messages then never meet the caller's. There is one for each group of ranks, and it is
    never freed: a solution outlives the caller's communicator and PETSc objects.
    """
    if comm is None:
        comm = MPI.COMM_WORLD
    elif hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(
            f"comm must be an mpi4py or PETSc communicator that holds this rank, not {comm!r}"
        )
    for private in _private_comms:
        if same_ranks(comm, private):
            return private
    _private_comms.append(Intracomm(comm.Dup()))
    return _private_comms[-1]


def same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


@contextmanager
def collective(comm: MPI.Intracomm, *, patience: float | None = None) -> Iterator[None]:
    """Run local work; if it raises on any rank, raise a ParkrylovError on all. Collective.

    The body must not communicate, unless `patience` is given: a rank that fails then waits
    that many seconds for the others, which may be stuck in the body, and aborts the job.
    """
    failure: BaseException | None = None
    try:
        yield
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        failure = error
    first = np.array([comm.size if failure is None else comm.rank])
    if comm.size > 1:
        request = comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
        if failure is not None and patience is not None and not completes(request, patience):
            _abort(failure, patience)
        request.Wait()
    culprit = int(first[0])
    if culprit == comm.size:
        return
    if comm.size == 1 and isinstance(failure, ParkrylovError):
        raise failure
    kind, message = comm.bcast(_describe(failure, comm) if failure else None, root=culprit)
    if isinstance(failure, SystemExit | KeyboardInterrupt):
        raise failure
    raise kind(message) from failure


def on_root(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and give every rank its result or its error. Collective."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def are_same(comm: MPI.Intracomm, *arguments: Any) -> bool:
    """Whether every rank has the same arguments. Collective."""
    return _all_equal(comm, arguments, comm.bcast(arguments))


def check_same(comm: MPI.Intracomm, *arguments: Any) -> tuple[Any, ...]:
    """Refuse arguments that differ between the ranks, which would hang or mix. Collective.

    Returns those of the first rank, as equal values may still differ in type.
    """
    firsts = comm.bcast(arguments)
    if not _all_equal(comm, arguments, firsts):
        raise InputError("this call is collective, so its arguments must be the same on every rank")
    return firsts


def _all_equal(comm: MPI.Intracomm, own: tuple[Any, ...], firsts: tuple[Any, ...]) -> bool:
    same = all(
        np.array_equal(mine, first) if isinstance(mine, np.ndarray) else mine == first
        for mine, first in zip(own, firsts, strict=True)
    )
    return bool(comm.allreduce(same, MPI.LAND))


def summed(comm: MPI.Intracomm, local: NDArray[Any]) -> NDArray[Any]:
    """The sum of an array over the ranks, in one reduction. Collective."""
    total = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: MPI.Intracomm, local: NDArray[Any] | float) -> float:
    """The largest entry on any rank, or -inf if there is none. Collective."""
    return comm.allreduce(float(np.asarray(local, float).max(initial=-np.inf)), MPI.MAX)


def completes(request: MPI.Request, seconds: float) -> bool:
    """Wait for it, but no longer than this."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def _describe(error: BaseException, comm: MPI.Intracomm) -> tuple[type[ParkrylovError], str]:
    if isinstance(error, ParkrylovError):
        return type(error), str(error)
    # petsc4py wraps what a shell matrix raises.
    cause = error.__cause__ or error
    return ComputationError, f"rank {comm.rank} raised {type(cause).__name__}: {cause}"


def _abort(failure: BaseException, patience: float) -> None:
    traceback.print_exception(failure)
    print(
        f"parkrylov: the other ranks did not return within {patience:g} s of this error; "
        "ending the job",
        file=sys.stderr,
        flush=True,
    )
    # Or MPICH's launcher may drop the message.
    time.sleep(1)
    MPI.COMM_WORLD.Abort(1)
