"""Fixtures and markers. Every rank runs every test, so the fixtures are collective."""

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI
from petsc4py import PETSc

from tests.harness import launching
from tests.harness.lockstep import Lockstep

COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"

# All ranks must draw the same examples, so nothing may depend on a clock or on earlier runs.
settings.register_profile(
    "ranks", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("ranks")


def pytest_addoption(parser):
    parser.addoption(
        "--patience",
        type=float,
        default=10.0,
        help="seconds that a rank which has failed waits for the others before it ends the run",
    )


def pytest_configure(config):
    config.pluginmanager.register(Lockstep(config.getoption("patience")))


def pytest_report_header():
    return (
        f"ranks: {MPI.COMM_WORLD.size}, PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}, "
        f"{np.dtype(PETSc.ScalarType)}, {np.dtype(PETSc.IntType)}, numpy {np.__version__}"
    )


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not _belongs_here(item)])
    items[:] = filter(_belongs_here, items)


def _belongs_here(item):
    marks = {mark.name for mark in item.iter_markers()}
    if ("real_only" if COMPLEX else "complex_only") in marks:
        return False
    if "once" in marks:
        return MPI.COMM_WORLD.size == 1 and (not COMPLEX or "complex_only" in marks)
    return True


@pytest.fixture(scope="session")
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path_factory):
    """An empty folder, the same on all ranks."""
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


@pytest.fixture(scope="session")
def data():
    """The folder of public models and sample files, which lies beside the checkout."""
    path = launching.ROOT.parent / "shared" / "data"
    if not path.is_dir():
        pytest.skip("../shared/data is absent")
    return path


@pytest.fixture(scope="session")
def launch():
    """`launch(ranks, *argv, timeout=90, env={}, cwd=…)` runs a job and gives a CompletedProcess.

    `ranks=None` uses no launcher. "python" and "parkrylov" are those of this environment.
    Mark the test `once`.
    """
    return launching.run


@pytest.fixture
def spawn():
    """Like `launch`, but gives a Popen at once. What still runs after the test is killed.

    `tests.harness.launching.rank_pids(job)` finds the ranks.
    """
    jobs = []

    def start(ranks, *argv, **options):
        jobs.append(launching.start(ranks, *argv, **options))
        return jobs[-1]

    yield start
    for job in jobs:
        launching.stop(job)
