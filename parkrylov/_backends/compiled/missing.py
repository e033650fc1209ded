"""Tell the user of a missing kernel, since pip hides a compiler's failure."""

import warnings

from mpi4py import MPI

from ..._parallel.collective import collective
from . import kernel

_warned = False


def warn_if_missing(comm: MPI.Intracomm) -> None:
    """Once in a process, on rank 0. Collective."""
    global _warned
    is_missing = comm.allreduce(kernel.library() is None, MPI.LOR)
    with collective(comm):
        if is_missing and comm.rank == 0 and not _warned:
            _warned = True
            warnings.warn(
                "the compiled kernel is missing, so the Krylov method takes its slower path; "
                "install parkrylov again with a C compiler (`pip install -v` shows its errors)",
                stacklevel=3,
            )
