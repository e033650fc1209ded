"""Call a function of this package in a fresh MPI job, and get its result from rank 0."""

import os
import pickle
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Open MPI's ranks spin while they wait, which starves those that share their core.
_CROWDED = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}


class JobFailed(Exception):
    pass


@dataclass
class Jobs:
    """`folder` keeps each job's result, and the files that one job leaves to the next."""

    folder: Path
    # Whether a call that has been made before gets its old result.
    reuse: bool = False
    # The seconds after which a job is ended.
    limit: float | None = None
    # Whether those that take a time, which are all called `measure`, run again even so.
    retime: bool = False
    # Whether a time is from an earlier run.
    reused: bool = False

    def run(
        self, ranks: int, function: str, *arguments: Any, fresh: bool = False, turn: int = 0
    ) -> Any:
        """`function` is "module.name", from this package down.

        A `fresh` job is never reused, and another only by a call with the same `turn`.
        """
        key = sha256(repr((ranks, arguments, turn)).encode()).hexdigest()[:12]
        call, result = self.folder / "call", self.folder / f"{function}-{key}.pickle"
        words = " ".join([function, *(word for word in arguments if isinstance(word, str))])
        fresh = fresh or (self.retime and function.endswith(".measure"))
        if self.reuse and not fresh and result.exists():
            self.reused = not self.retime
        else:
            call.write_bytes(pickle.dumps((function, arguments)))
            start = time.perf_counter()
            if failure := self._launch(ranks, call):
                raise JobFailed(f"{words} on {ranks} rank(s) {failure}")
            call.replace(result)
            seconds = time.perf_counter() - start
            print(f"{seconds:7.1f} s  -n {ranks}  {words}", file=sys.stderr, flush=True)
        return pickle.loads(result.read_bytes())

    def _launch(self, ranks: int, call: Path) -> str:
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
                return f"exited with {job.returncode}" if job.wait(self.limit) else ""
            except subprocess.TimeoutExpired:
                job.terminate()  # unlike a kill, this lets the launcher end its ranks
                return f"took more than {self.limit:g} s"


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
