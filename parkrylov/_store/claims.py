"""The name of a result, held by the first rank for all of them. All is collective."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

from .._errors import ComputationError
from .._parallel.collective import on_root
from .drafts import PathLike
from .lock import locked


@contextmanager
def claimed(path: PathLike | None, comm: MPI.Intracomm) -> Iterator[bool]:
    """Like `locked`. With no path, nothing is held."""
    with ExitStack() as stack:
        yield on_root(comm, lambda: path is None or stack.enter_context(locked(path)))
    # A rank that went on before the first had let go might find the name taken.
    comm.Barrier()


@contextmanager
def own_name(path: PathLike, comm: MPI.Intracomm) -> Iterator[PathLike]:
    """Where the block may write. If another job has taken `path` over, that is beside it."""
    with claimed(path, comm) as is_ours:
        spare = None if is_ours else comm.bcast(f"{path}.{secrets.token_hex(4)}")
        yield spare or path
    if spare:
        raise ComputationError(
            f"another job took {path} while this one stood still, so this one was saved as {spare}"
        )
