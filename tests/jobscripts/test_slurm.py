"""The job scripts under a real SLURM, started for these tests on this machine's loopback."""

import csv
import getpass
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import parkrylov
from tests.harness.launching import ROOT, clean_environment

PATH = f"{os.environ['PATH']}:/usr/sbin"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.once,
    pytest.mark.skipif(not shutil.which("slurmd", path=PATH), reason="see `make test-slurm`"),
]

# A requeued job waits for its credentials to expire, by default for two minutes.
CONFIGURATION = """
ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
ReturnToService=2
KillOnBadExit=1
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, home):
        self.env = {k: v for k, v in clean_environment().items() if not k.startswith("SLURM")}
        self.env |= {"SLURM_CONF": f"{home}/slurm.conf", "VENV": sys.prefix, "PATH": PATH}

    def ask(self, *argv, cwd=None, **settings):
        env = self.env | {name: str(value) for name, value in settings.items()}
        done = subprocess.run(argv, cwd=cwd, env=env, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, script, arguments="", *, cwd, minutes=10, flags=(), **settings):
        size = ["--nodes=1", "--ntasks-per-node=2", f"--time={minutes}", "--output=log", *flags]
        script = ROOT / "jobscripts" / script
        return self.ask(
            "sbatch", "--parsable", *size, script, *arguments.split(), cwd=cwd, **settings
        )

    def finish(self, job):
        """Wait for the job to leave the queue; its exit code, how often it restarted, its log."""
        wait_until(lambda: not self.ask("squeue", "--noheader"), 600)
        facts = dict(re.findall(r"(\w+)=(\S*)", self.ask("scontrol", "show", "job", job)))
        return facts["ExitCode"], int(facts["Restarts"]), Path(facts["WorkDir"], "log").read_text()


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(0.2)


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    with ExitStack() as stack:
        # Short enough for a socket's name; munged wants every folder above it to be searchable.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)
        (home / "state").mkdir()
        (home / "spool").mkdir()
        (home / "munge.key-file").touch(0o600)
        (home / "munge.key-file").write_bytes(os.urandom(128))
        host, user = socket.gethostname().split(".")[0], getpass.getuser()
        (home / "slurm.conf").write_text(
            CONFIGURATION.format(host=host, user=user, home=home, ports=free_ports())
        )
        cluster = Slurm(home)

        def start(*argv):
            daemon = stack.enter_context(subprocess.Popen(argv, env=cluster.env, cwd=home))
            stack.callback(daemon.terminate)

        files = ("socket", "key-file", "pid-file", "seed-file")
        start("munged", "--foreground", *(f"--{name}={home}/munge.{name}" for name in files))
        wait_until((home / "munge.socket").exists, 30)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: cluster.ask("sinfo", "--noheader", "--format=%T") == "idle", 60)
        yield cluster
        cluster.ask("scancel", "--user", user)
        wait_until(lambda: not cluster.ask("squeue", "--noheader"), 90)


launchers = pytest.mark.parametrize("launcher", ["srun --mpi=pmix", "mpirun"])
FREQUENCIES = np.linspace(0.0, 1.0, 20_000)


def write_oscillators(folder, t):
    """Rotations of frequency ω + ε/t: the work grows with t, and the closed form stays simple."""
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    scipy.io.mmwrite(folder / "A0.mtx", sparse.kron(sparse.diags(FREQUENCIES), turn, "csr"))
    scipy.io.mmwrite(folder / "A1.mtx", sparse.kron(sparse.eye(len(FREQUENCIES)), turn / t, "csr"))
    np.save(folder / "u0.npy", np.tile([1.0, 0.0], len(FREQUENCIES)))
    return f"A0.mtx A1.mtx --u0 u0.npy --t {t} --eps 0:1 --rtol 1e-7 -o run.h5"


def check_oscillators(folder, t, name="run.h5"):
    angle = FREQUENCIES * t + 0.7
    exact = np.column_stack([np.cos(angle), np.sin(angle)]).ravel()
    error = parkrylov.load(folder / name).array(t, 0.7) - exact
    assert np.linalg.norm(error) <= 1e-7 * np.linalg.norm(exact)


@launchers
def test_one_run(slurm, tmp_path, launcher):
    job = slurm.submit("run.sbatch", write_oscillators(tmp_path, 5), cwd=tmp_path, LAUNCH=launcher)
    code, _, log = slurm.finish(job)
    assert code == "0:0", log
    check_oscillators(tmp_path, 5)


def test_a_launcher_that_mpi_does_not_understand_fails_the_job(slurm, tmp_path):
    arguments = write_oscillators(tmp_path, 5)
    job = slurm.submit("run.sbatch", arguments, cwd=tmp_path, LAUNCH="srun --mpi=none")
    code, _, log = slurm.finish(job)
    assert code != "0:0" and "Invalid MPI type" not in log and not (tmp_path / "run.h5").exists(), (
        log
    )


@launchers
def test_slurms_signal_saves_the_run(slurm, tmp_path, launcher):
    # The script's signal is due two minutes before the limit.
    arguments = write_oscillators(tmp_path, 1e6)
    job = slurm.submit("run.sbatch", arguments, cwd=tmp_path, minutes=3, LAUNCH=launcher)
    code, _, log = slurm.finish(job)
    assert code == "75:0" and "stopped by SIGUSR1" in log, log
    assert (tmp_path / "run.h5").exists()


def test_a_run_requeues_itself_until_it_is_done(slurm, tmp_path):
    # This limit replaces the script's own, so that each job stops early on any machine.
    arguments = write_oscillators(tmp_path, 60) + " --wall-time 0.001"
    job = slurm.submit("requeue.sbatch", arguments, cwd=tmp_path)
    code, restarts, log = slurm.finish(job)
    assert code == "0:0" and restarts > 0, log
    check_oscillators(tmp_path, 60)


@launchers
@pytest.mark.parametrize("how", [["--batch", "--signal=TERM"], []], ids=["script", "cancel"])
@pytest.mark.parametrize("script", ["run.sbatch", "requeue.sbatch"])
def test_sigterm_saves_the_run_and_ends_the_job(slurm, tmp_path, script, how, launcher):
    job = slurm.submit(script, write_oscillators(tmp_path, 1e6), cwd=tmp_path, LAUNCH=launcher)
    wait_until(lambda: (tmp_path / "log").exists() and "%" in (tmp_path / "log").read_text(), 120)
    slurm.ask("scancel", *how, job)
    _, restarts, log = slurm.finish(job)
    assert restarts == 0 and parkrylov.load_outputs(tmp_path / "run.h5").t < 1e6, log
    # Once it has had SIGTERM itself, mpirun passes on no more output.
    assert "stopped by SIG" in log or (launcher == "mpirun" and not how), log


def test_each_task_of_an_array_requeues_only_itself(slurm, tmp_path):
    # The last task has the id of the array. It needs several jobs, and the other needs one.
    arguments = write_oscillators(tmp_path, 30) + " -o run-%a.h5 --wall-time 500e-%a"
    flags = ["--array=0,6", "--ntasks-per-node=1"]
    job = slurm.submit("requeue.sbatch", arguments, cwd=tmp_path, flags=flags)
    restarts = []
    for task in (0, 6):
        code, count, log = slurm.finish(f"{job}_{task}")
        assert code == "0:0", log
        check_oscillators(tmp_path, 30, f"run-{task}.h5")
        restarts.append(count)
    assert restarts[0] == 0 < restarts[1]


@launchers
@pytest.mark.parametrize("flag", ["--mem=2000", "--mem-per-cpu=1000"])
def test_the_default_memory_is_a_share_of_the_jobs(slurm, tmp_path, flag, launcher):
    program = "from mpi4py import MPI; from parkrylov._parallel.memory import budget"
    (tmp_path / "budget.py").write_text(f"{program}; print(budget(MPI.COMM_WORLD) >> 20)")
    command = f"--wrap={launcher} {sys.executable} budget.py"
    flags = "--parsable", "--ntasks=2", "--output=log", flag, command
    code, _, log = slurm.finish(slurm.ask("sbatch", *flags, cwd=tmp_path))
    assert code == "0:0" and [600 < int(each) < 750 for each in log.split()] == [True] * 2, log


@pytest.mark.parametrize("mode", ["strong", "weak"])
def test_scaling(slurm, tmp_path, mode):
    job = slurm.submit(f"{mode}-scaling.sbatch", cwd=tmp_path, GRID=12)
    code, _, log = slurm.finish(job)
    assert code == "0:0", log
    with open(tmp_path / f"{mode}-{job}.csv") as table:
        assert [row["ranks"] for row in csv.DictReader(table)] == ["1", "2"]
    assert list(tmp_path.glob("*.png"))
