"""Call a function of this package in a fresh MPI job, and get its result from rank 0."""

import os
import pickle
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Open MPI's ranks spin while they wait, which starves those that share their core.
_CROWDED = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}


class JobFailed(Exception):
    pass


@dataclass(frozen=True)
class Jobs:
    """`scratch` is a private folder for what one job leaves to the next."""

    scratch: Path

    def run(self, ranks: int, function: str, *arguments: Any, **options: Any) -> Any:
        """`function` is "module.name", from this package down."""
        call = self.scratch / "call"
        call.write_bytes(pickle.dumps((function, arguments, options)))
        launcher = [ROOT / "scripts/with-mpi", *shlex.split(os.environ.get("MPIEXEC", "mpirun"))]
        command = [*launcher, "-n", ranks, sys.executable, "-m", __name__, call]
        crowded = _CROWDED if ranks > (os.cpu_count() or 1) else {}
        start = time.perf_counter()
        status = subprocess.call(
            list(map(str, command)),
            cwd=ROOT,
            env=os.environ | _ONE_THREAD | crowded,
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
        )
        if status:
            raise JobFailed(f"{function} on {ranks} rank(s) exited with {status}")
        words = " ".join(word for word in arguments if isinstance(word, str))
        seconds = time.perf_counter() - start
        print(f"{seconds:7.1f} s  -n {ranks}  {function} {words}", file=sys.stderr, flush=True)
        return pickle.loads(call.read_bytes())


def _serve(call: Path) -> None:
    from drivers import running
    from drivers.bench.measuring import WORLD

    function, arguments, options = pickle.loads(call.read_bytes())
    module, _, name = function.rpartition(".")

    def work() -> None:
        result = getattr(import_module(f"drivers.bench.{module}"), name)(*arguments, **options)
        WORLD.barrier()
        if WORLD.rank == 0:
            call.write_bytes(pickle.dumps(result))

    running.launch(work)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
