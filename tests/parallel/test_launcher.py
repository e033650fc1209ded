"""A launcher of another MPI is known by its variables, which our MPI has not acted on."""

import pytest

from parkrylov import InputError
from parkrylov._parallel.launcher import check_launcher

SIZES = ["OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"]


@pytest.fixture
def only(monkeypatch):
    def set_variables(**variables):
        for name in [*SIZES, "SLURM_PTY_PORT", "PARKRYLOV_SEPARATE_JOBS"]:
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_variables


def test_our_own_launcher_passes():
    assert check_launcher() is None


@pytest.mark.once
@pytest.mark.parametrize("variable", SIZES)
def test_copies_of_rank_0_are_refused(only, variable):
    only(**{variable: 4})
    with pytest.raises(InputError, match="started 4 processes, but each is rank 0 of 1") as caught:
        check_launcher()
    assert ("--mpi=list" in str(caught.value)) == variable.startswith("SLURM")


@pytest.mark.once
@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"SLURM_NTASKS": 64},
        {"OMPI_COMM_WORLD_SIZE": 1, "SLURM_STEP_NUM_TASKS": 4},
        {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PTY_PORT": 4000},
        {"SLURM_STEP_NUM_TASKS": 4, "PARKRYLOV_SEPARATE_JOBS": 1},
        {"PMI_SIZE": ""},
    ],
    ids=["no launcher", "batch script", "mpirun in a step", "shell", "task farm", "empty"],
)
def test_one_rank_on_purpose_passes(only, variables):
    only(**variables)
    assert check_launcher() is None
