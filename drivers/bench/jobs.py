"""Call a function of this package in a fresh MPI job, and get its result from rank 0."""

import os
import pickle
import shlex
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

ROOT = Path(__file__).resolve().parents[2]

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Open MPI's ranks spin while they wait, which starves those that share their core.
_CROWDED = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}


class JobFailed(Exception):
    pass


def run(ranks: int, function: str, *arguments: Any, limit: float | None = None) -> Any:
    """`function` is "module.name", from this package down. It is ended after `limit` seconds."""
    with TemporaryDirectory() as folder:
        call, start = Path(folder, "call"), time.perf_counter()
        call.write_bytes(pickle.dumps((function, arguments)))
        if failure := _launch(ranks, call, limit):
            raise JobFailed(f"{function} on {ranks} rank(s) {failure}")
        print(f"{time.perf_counter() - start:7.1f} s  -n {ranks}  {function}", file=sys.stderr)
        return pickle.loads(call.read_bytes())


def _launch(ranks: int, call: Path, limit: float | None) -> str:
    """What went wrong, if anything."""
    launcher = [ROOT / "scripts/with-mpi", *shlex.split(os.environ.get("MPIEXEC", "mpirun"))]
    command = [*launcher, "-n", ranks, sys.executable, "-m", __name__, call]
    crowded = _CROWDED if ranks > (os.cpu_count() or 1) else {}
    with subprocess.Popen(
        list(map(str, command)),
        cwd=ROOT,
        env=os.environ | _ONE_THREAD | crowded,
        stdin=subprocess.DEVNULL,
        stdout=sys.stderr,
    ) as job:
        try:
            return f"exited with {job.returncode}" if job.wait(limit) else ""
        except subprocess.TimeoutExpired:
            job.terminate()  # unlike a kill, this lets the launcher end its ranks
            return f"took more than {limit:g} s"


def _serve(call: Path) -> None:
    from drivers import running
    from drivers.bench.measuring import WORLD

    function, arguments = pickle.loads(call.read_bytes())
    module, _, name = function.rpartition(".")

    def work() -> None:
        result = getattr(import_module(f"drivers.bench.{module}"), name)(*arguments)
        WORLD.barrier()
        if WORLD.rank == 0:
            call.write_bytes(pickle.dumps(result))

    running.launch(work)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
