"""Run the command inside the test's own job, in a folder that holds a small problem."""

import shlex
from subprocess import CompletedProcess

import numpy as np
import pytest
from scipy import io, sparse

from parkrylov._command.main import main
from parkrylov._parallel.collective import on_root
from tests.solution.models import rod


@pytest.fixture
def folder(comm, shared_path, monkeypatch):
    """The working folder, with the rod as A0.mtx, A1.mtx, A2.mtx, u0.npy and C.npy."""

    def write():
        matrices, u0, C = rod()
        for k, matrix in enumerate(matrices):
            io.mmwrite(f"A{k}.mtx", sparse.coo_matrix(matrix))
        np.save("u0.npy", u0)
        np.save("C.npy", C)

    monkeypatch.chdir(shared_path)
    on_root(comm, write)
    return shared_path


@pytest.fixture
def command(comm, folder, capsys):
    """`command(line, code=0)` checks the exit code and that rank 0 alone talks. Collective."""

    def run(line, code=0):
        # No rank may still be looking at a file that this command replaces.
        comm.Barrier()
        codes, texts = zip(
            *comm.allgather((main(shlex.split(line)), tuple(capsys.readouterr()))), strict=True
        )
        assert set(codes) == {code}, texts
        assert set(texts[1:]) <= {("", "")}
        return CompletedProcess(line, code, *texts[0])

    return run
