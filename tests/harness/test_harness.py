"""The harness must turn a failure or a hang on one rank into a failed run."""

import sys
import textwrap

import pytest

from tests.harness.launching import rank_pids, stop


@pytest.fixture
def run_suite(launch, tmp_path):
    def run(source):
        (tmp_path / "test_it.py").write_text(textwrap.dedent(source))
        options = ["-p", "tests.conftest", "-p", "no:cacheprovider", "--patience=0.5", "--color=no"]
        return launch(2, sys.executable, "-m", "pytest", *options, cwd=tmp_path)

    return run


def test_shared_path_is_shared(comm, shared_path):
    (shared_path / str(comm.rank)).touch()
    comm.Barrier()
    assert len(list(shared_path.iterdir())) == comm.size


@pytest.mark.once
def test_rank_0_reports_a_failure_elsewhere_and_goes_on(run_suite):
    done = run_suite("""
        def test_bad(comm):
            assert comm.rank == 0, "only here"
        def test_good(comm):
            assert comm.allreduce(1) == 2
    """)
    assert done.returncode == 1
    assert "failed on rank 1" in done.stdout and "only here" in done.stdout
    assert done.stdout.count("1 failed, 1 passed") == 1


@pytest.mark.once
def test_a_failure_ends_ranks_that_wait_for_it(run_suite):
    done = run_suite("""
        def test_bad(comm):
            assert comm.rank == 0, "only here"
            comm.Barrier()
    """)
    assert done.returncode != 0
    assert "test_bad on rank 1" in done.stderr and "only here" in done.stderr


@pytest.mark.once
def test_a_deadlock_times_out(run_suite):
    done = run_suite("""
        import pytest
        @pytest.mark.timeout(0.3)
        def test_stuck(comm):
            comm.recv()
    """)
    assert done.returncode != 0
    assert "Timeout" in done.stderr and "test_stuck" in done.stderr


@pytest.mark.once
def test_a_spawned_job_is_found_and_stopped(spawn):
    program = "import os, time; os.write(1, b'%d\\n' % os.getpid()); time.sleep(600)"
    job = spawn(2, sys.executable, "-c", program)
    pids = {int(job.stdout.readline()) for _ in range(2)}
    assert set(rank_pids(job)) == pids
    stop(job)
    assert job.returncode != 0
