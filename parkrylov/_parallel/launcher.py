"""Notice a launcher that belongs to another MPI, and so starts N jobs of one rank each."""

import os

from .._errors import InputError

# The innermost launcher comes first: mpirun may itself have been started by srun.
_SIZES = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's mpirun",
    "PMI_SIZE": "a PMI launcher (the mpiexec of MPICH or Intel MPI, or srun --mpi=pmi2)",
    "SLURM_STEP_NUM_TASKS": "srun",
}


def launched() -> tuple[str, int] | None:
    """The launcher that started this process and how many it started, if any. Needs no MPI."""
    for variable, launcher in _SIZES.items():
        count = os.environ.get(variable, "")
        # The shell of `srun --pty` carries the size of the allocation, but is one process.
        if count.isdigit() and not (launcher == "srun" and "SLURM_PTY_PORT" in os.environ):
            return launcher, int(count)
    return None


def check_launcher() -> None:
    """Raise if this is one of several copies that each take themselves for the whole job.

    Not collective. They would all do the same work and write the same file.
    """
    from mpi4py import MPI  # not at the top: the doctor calls `launched` where MPI is broken

    launcher, count = launched() or ("", 1)
    if count == 1 or MPI.COMM_WORLD.size > 1 or os.environ.get("PARKRYLOV_SEPARATE_JOBS"):
        return
    vendor = MPI.get_vendor()[0]
    cure = f"use the mpiexec that came with that {vendor}"
    if launcher == "srun":
        cure += ", or give srun an --mpi= that suits it (see `srun --mpi=list`)"
    raise InputError(
        f"{launcher} started {count} processes, but each is rank 0 of 1, because parkrylov runs "
        f"on {vendor}, which does not understand this launcher; {cure}. If you do mean {count} "
        "separate jobs, set PARKRYLOV_SEPARATE_JOBS=1"
    )
