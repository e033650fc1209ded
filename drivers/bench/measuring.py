"""Clocks, gauges and the machine. All of it is collective on the world unless told."""

import os
import platform
import re
import resource
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc

import parkrylov

WORLD = MPI.COMM_WORLD
PHASES = (
    "Setup",
    "Sweep",
    "Halo",
    "Reduce",
    "Project",
    "Combine",
    "Norms",
    "Small",
    "Mass",
    "Copy",
)


def timed(work: Callable[[], Any], comm: Any = WORLD) -> tuple[float, Any]:
    """The seconds that the slowest rank of `comm` takes, and the result."""
    comm.barrier()
    start = time.perf_counter()
    result = work()
    return comm.allreduce(time.perf_counter() - start, MPI.MAX), result


def best_time(work: Callable[[], Any], comm: Any = WORLD) -> float:
    """The seconds of one call; of the quickest of up to five, if they fit in half a second."""
    seconds = [timed(work, comm)[0]]
    while len(seconds) < 5 and sum(seconds) + seconds[-1] < 0.5:
        seconds.append(timed(work, comm)[0])
    return min(seconds)


@contextmanager
def phases() -> Iterator[dict[str, float]]:
    """Fills the dictionary, on leaving, with the seconds in each phase, averaged over ranks."""
    PETSc.Log.begin()
    events = {name: PETSc.Log.Event(f"PK{name}") for name in PHASES}
    before = {name: event.getPerfInfo()["time"] for name, event in events.items()}
    seconds: dict[str, float] = {}
    yield seconds
    for name, event in events.items():
        seconds[name] = WORLD.allreduce(event.getPerfInfo()["time"] - before[name]) / WORLD.size


def triad(length: int) -> float:
    """The bytes a second of w = a x + y, counted as STREAM does: each vector moves once."""
    x = PETSc.Vec().createMPI(length, comm=WORLD)
    vectors = [x, x.duplicate(), x.duplicate()]
    for vec in vectors:
        vec.set(1.0)
    # The median, because the sweeps that it is compared with are not a best case either.
    seconds = [timed(lambda: x.waxpy(0.5, *vectors[1:]))[0] for _ in range(11)]
    for vec in vectors:
        vec.destroy()
    return 3 * length * np.dtype(PETSc.ScalarType).itemsize / float(np.median(seconds))


def peak_arithmetic() -> float:
    """The operations a second of a product of dense matrices, on all ranks together."""
    side = 600
    square = np.ones((side, side))
    return WORLD.size * 2 * side**3 / best_time(lambda: square @ square)


def peak_resident() -> int:
    """The most bytes that this rank has held, on Linux. Not collective."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def machine() -> dict[str, str]:
    """The hardware and the build. Not collective."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * resource.getpagesize() / 2**30
    vendor, version = MPI.get_vendor()
    index_bits = 8 * np.dtype(PETSc.IntType).itemsize
    return {
        "machine": f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory:.0f} GiB, {platform.system()}",
        "build": f"parkrylov {parkrylov.__version__}, PETSc {_dotted(PETSc.Sys.getVersion())} "
        f"({np.dtype(PETSc.ScalarType)}, {index_bits}-bit indices), {vendor} {_dotted(version)}, "
        f"Python {platform.python_version()}, numpy {np.__version__}, scipy {scipy.__version__}",
    }


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
