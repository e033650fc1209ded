"""The doctor describes a sound installation, and explains a broken one instead of crashing."""

import os
import sys

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from parkrylov._command.doctor import doctor


def test_a_sound_installation_is_described_by_rank_0(comm, capsys):
    assert doctor() == 0
    report = capsys.readouterr().out
    if comm.rank > 0:
        assert report == ""
        return
    facts = {line[:16].strip(): line[16:] for line in report.splitlines()}
    assert {"MPI", "SLEPc", "HDF5", "direct solvers", "kernel"} <= set(facts)
    assert facts["ranks"].split(",")[0] == str(comm.size)
    assert f"{np.dtype(PETSc.ScalarType)} scalars, {np.dtype(PETSc.IntType)}" in facts["PETSc"]
    assert report.endswith("No problem found.\n")


@pytest.mark.once
@pytest.mark.parametrize(
    "package, failure, cure",
    [
        ("petsc4py", "ValueError('numpy.dtype size changed')", "numpy<2"),
        ("mpi4py", "ImportError('libmpi.so.40: cannot open shared object')", "LD_LIBRARY_PATH"),
    ],
)
def test_a_package_that_fails_to_import_is_explained(launch, tmp_path, package, failure, cure):
    (tmp_path / f"{package}.py").write_text(f"raise {failure}")
    done = launch(None, sys.executable, "-m", "parkrylov", "doctor", env={"PYTHONPATH": tmp_path})
    assert done.returncode == 1
    assert cure in done.stdout and "scipy" in done.stdout
    assert "Traceback" not in done.stderr


@pytest.mark.once
def test_the_mpirun_of_another_mpi_is_found_on_the_path(tmp_path, monkeypatch, capsys):
    other = "HYDRA build details:" if MPI.get_vendor()[0] == "Open MPI" else "mpirun (Open MPI) 5"
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{other}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr("parkrylov._command.doctor.launched", lambda: None)
    assert doctor() == 1
    assert "belongs to another MPI" in " ".join(capsys.readouterr().out.split())


@pytest.mark.once
def test_a_foreign_launcher_is_named_before_mpi_can_abort(launch):
    program = """
import mpi4py, os
mpi4py.rc.initialize = False
from mpi4py import MPI
from parkrylov._command.doctor import doctor
MPI.get_vendor, MPI.Init_thread = lambda: ("MPICH", (5,)), lambda: os._exit(16)
doctor()
"""
    done = launch(None, sys.executable, "-c", program, env={"OMPI_COMM_WORLD_RANK": 0})
    assert done.returncode == 16 and "mpiexec that came with that MPICH" in done.stdout


@pytest.mark.once
def test_copies_of_rank_0_are_a_problem(monkeypatch, capsys):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "8")
    assert doctor() == 1
    assert "started 8 processes" in capsys.readouterr().out
