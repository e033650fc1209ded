"""Work that rank 0 does for all."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from parkrylov import InputError

T = TypeVar("T")


def root_only(comm: MPI.Intracomm, work: Callable[[], T]) -> T | None:
    """The result of `work` on rank 0, and None elsewhere. Collective.

    Bad input and trouble with a file are raised on every rank, as an InputError.
    """
    result, complaint = None, None
    if comm.rank == 0:
        try:
            result = work()
        except (InputError, OSError) as error:
            complaint = str(error)
    complaint = comm.bcast(complaint)
    if complaint is not None:
        raise InputError(complaint)
    return result


def say(line: str) -> None:
    """Print from rank 0 of the world."""
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)
