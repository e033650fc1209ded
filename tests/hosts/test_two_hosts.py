"""One Open MPI job on two hosts, which are network namespaces that these tests make and remove."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

import parkrylov
from tests.harness import launching
from tests.solve.models import damped_wave
from tests.solve.truth import assert_right

IP = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin")

pytestmark = [pytest.mark.slow, pytest.mark.once]

# Reserved for examples. The namespaces have no link but the one between them.
ADDRESSES = "192.0.2.1", "192.0.2.2"
STEM = f"parkrylov-{os.getpid()}"

# Stands in for ssh. A host has its own name too, or the ranks would share memory.
ENTER = f"""#!/bin/sh
name={STEM}-${{1##*.}}
shift
exec {IP} netns exec $name unshare --uts sh -c "hostname $name; $*"
"""

PROGRAM = """
import sys
from mpi4py import MPI
import parkrylov
from tests.solve.models import damped_wave
from tests.solve.truth import assert_right

method, pieces, path = sys.argv[1:]
comm, model = MPI.COMM_WORLD, damped_wave(15)
assert comm.allgather(comm.Split_type(MPI.COMM_TYPE_SHARED).size) == [2, 2, 1]
try:
    model.solve(4, (0, 1), method=method, pieces=int(pieces), checkpoint=path, wall_time=0)
except parkrylov.Interrupted:
    assert_right(parkrylov.resume(path), model)
    assert_right(parkrylov.load(path), model)
else:
    sys.exit("it did not stop")
"""


def ip(words):
    done = subprocess.run([IP, *words.split()], capture_output=True, text=True, timeout=30)
    assert done.returncode == 0, f"ip {words}: {done.stderr}(this needs root)"
    return done.stdout


@pytest.fixture(scope="module")
def across(tmp_path_factory):
    """A function that runs a command on two ranks of one host and one of the other."""
    assert IP, "see `make test-hosts`"
    enter = tmp_path_factory.mktemp("hosts") / "enter"
    enter.write_text(ENTER)
    enter.chmod(0o755)
    names = f"{STEM}-1", f"{STEM}-2"
    with ExitStack() as stack:
        for name in names:
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
        ip(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip(f"-n {name} address add {address}/24 dev wire")
            ip(f"-n {name} link set dev wire up")
            ip(f"-n {name} link set dev lo up")
        launcher = f"{enter} {ADDRESSES[0]} mpirun --host {ADDRESSES[0]}:2,{ADDRESSES[1]}:1"
        # For Open MPI 4 and 5.
        env = {
            "MPIEXEC": launcher,
            "OMPI_MCA_plm_rsh_agent": enter,
            "PRTE_MCA_plm_ssh_agent": enter,
        }
        yield lambda *argv: launching.run(3, *argv, env=env, timeout=300)


@pytest.mark.parametrize("pieces", [1, 2])
@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_a_run_stops_resumes_and_loads(across, tmp_path, method, pieces):
    (tmp_path / "job.py").write_text(PROGRAM)
    job = across(
        sys.executable, "-m mpi4py", tmp_path / "job.py", method, pieces, tmp_path / "run.h5"
    )
    assert job.returncode == 0, job.stdout + job.stderr
    assert_right(parkrylov.load(tmp_path / "run.h5"), damped_wave(15))


def test_the_command(across, tmp_path):
    rates = np.arange(7.0)
    np.save(tmp_path / "A.npy", np.diag(-rates))
    np.save(tmp_path / "u0.npy", np.ones(7))
    A, u0, run, u = (tmp_path / name for name in ("A.npy", "u0.npy", "run.h5", "u.npy"))
    for words in (
        "doctor",
        f"solve {A} {A} --u0 {u0} --t 1 --eps 0:1 -o {run}",
        f"eval {run} --eps 0.5 -o {u}",
    ):
        job = across(sys.executable, "-m parkrylov", words)
        assert job.returncode == 0, job.stdout + job.stderr
    assert np.linalg.norm(np.load(u) - np.exp(-1.5 * rates)) <= 3e-8
