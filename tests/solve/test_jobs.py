"""Jobs that are signalled, killed, or run out of disk, seen from outside."""

import os
import signal
import textwrap

import pytest

from parkrylov import load, resume
from tests.harness.launching import rank_pids
from tests.solve.models import damped_wave
from tests.solve.truth import assert_right

pytestmark = pytest.mark.once

WAVE = damped_wave(6)
_HEAD = """
import os, signal, sys, time
import parkrylov
from mpi4py import MPI
from tests.solve.models import as_shell, damped_wave
wave, path, rank = damped_wave(6), sys.argv[1], MPI.COMM_WORLD.rank
"""


def python(program, path):
    return "python", "-c", _HEAD + textwrap.dedent(program), path


def test_a_job_is_terminated_and_resumed_on_other_ranks(spawn, tmp_path):
    program = """
        def dawdle(fraction, words):
            if rank == 0:
                print("running", flush=True)
            time.sleep(1)
        try:
            wave.solve(12.0, (0, 1), checkpoint=path, progress=dawdle)
        except parkrylov.Interrupted:
            os.write(1, b"interrupted")
    """
    job = spawn(2, *python(program, path := tmp_path / "run.h5"))
    assert job.stdout.readline() == "running\n"
    for pid in rank_pids(job):
        os.kill(pid, signal.SIGTERM)
    assert job.stdout.read().count("interrupted") == 2 and job.wait() == 0
    assert 0 < load(path).t < 12
    assert_right(resume(path), WAVE, points=[1])


def test_a_kill_in_mid_write_leaves_the_last_checkpoint(launch, tmp_path):
    # Past the limit on a file's size, the kernel's signal comes in the middle of a write.
    program = """
        import resource
        def arm(fraction, words):
            if os.path.exists(path):
                resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path) // 2,) * 2)
        signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        wave.solve(4.0, (0, 1), checkpoint=path, checkpoint_every=0, progress=arm)
    """
    job = launch(2, *python(program, path := tmp_path / "run.h5"))
    assert job.returncode != 0
    (draft,) = tmp_path.glob(".*.partial")
    assert draft.stat().st_size > 0 and 0 < load(path).t < 4
    assert_right(resume(path), WAVE, points=[1])
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_leaves_the_last_checkpoint(launch, tmp_path):
    # A limit on the size of files fails writes as a full disk does, and needs no privileges.
    program = """
        import resource
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        size = os.path.getsize(path)
        for room in (0, size // 2, size):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
            try:
                parkrylov.resume(path, t=4.0)
            except parkrylov.ComputationError as error:
                os.write(1, str(error).encode())
    """
    WAVE.solve(1.0, (0, 1), checkpoint=(path := tmp_path / "run.h5"))
    before = path.read_bytes()
    job = launch(2, *python(program, path))
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("earlier file of that name is unchanged") == 2 * 3
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_shell_matrix_that_strands_the_other_ranks_ends_the_job(launch):
    program = """
        import parkrylov._parallel.petsc
        parkrylov._parallel.petsc._PATIENCE_SECONDS = 0.5
        def fail():
            if rank == 1:
                raise KeyError("before the barrier")
            MPI.COMM_WORLD.Barrier()
        wave.solve(1.0, (0, 1), A=[as_shell(wave.A[0], after_product=fail)])
    """
    job = launch(2, *python(program, ""))
    assert job.returncode != 0
    assert "before the barrier" in job.stderr and "ending the job" in job.stderr
