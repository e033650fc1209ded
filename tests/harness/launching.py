"""Start MPI jobs from a process that is itself part of one."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# A child that inherits these takes itself for a member of our job.
_JOB_PREFIXES = ("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMIX_", "PMI_", "HYDRA_", "HYDI_", "MPI_LOC")
_KEPT = ("OPAL_PREFIX", "OMPI_MCA_pml", "OMPI_MCA_btl")

# Open MPI 4 and 5: more ranks than cores, and root in a container. MPICH needs neither.
_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def clean_environment():
    """Our environment without our MPI job, and with this Python's folder first on PATH."""
    env = {k: v for k, v in os.environ.items() if k in _KEPT or not k.startswith(_JOB_PREFIXES)}
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), env.get("PYTHONPATH")]))
    return env | _SETTINGS


def start(ranks, *argv, env=None, **options):
    """A Popen of `argv` on that many ranks, or with no launcher if `ranks` is None.

    `env` is added to the environment, and the other options go to Popen.
    """
    environment = clean_environment() | {k: str(v) for k, v in (env or {}).items()}
    command = [str(word) for word in argv]
    if ranks is not None:
        launcher = shlex.split(environment.get("MPIEXEC", ""))
        launcher = launcher or [shutil.which("mpiexec", path=environment["PATH"])]
        command = [*launcher, "-n", str(ranks), *command]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, **(streams | {"text": True} | options))


def run(ranks, *argv, timeout=90, **options):
    """`start`, and wait for the CompletedProcess. A job past its time-out is ended, and fails."""
    job = start(ranks, *argv, **options)
    try:
        stdout, stderr = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        stdout, stderr = stop(job)
        raise AssertionError(f"{job.args} hung for {timeout} s:\n{stdout}\n{stderr}") from None
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)


def rank_pids(job):
    """The process ids of a started job's ranks on Linux, for signals that bypass the launcher."""
    family = _family(job.pid)
    return [pid for pid in family if "python" in Path(f"/proc/{pid}/exe").resolve().name]


def stop(job):
    """Kill a started job and all its ranks, and return what it printed."""
    if job.poll() is None:
        for pid in _family(job.pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    with suppress(ValueError):  # the test has closed the pipes
        return job.communicate()


def _family(pid):
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += listing.read_text().split()
    return [pid, *(member for child in children for member in _family(int(child)))]
