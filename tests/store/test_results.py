"""Solutions saved and loaded again."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from parkrylov import InputError, load, solve
from parkrylov._files import results
from parkrylov._parallel.collective import on_root
from parkrylov._store import shells
from tests.solution.models import METHODS, Modes
from tests.store import samples

TIMES, VALUES = [0, 0.37, 0.5, 1], [0, 0.9, 2]


def exact(model):
    return np.array([[model.state(t, eps) for eps in VALUES] for t in TIMES])


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize("method", METHODS)
def test_other_ranks_load_what_these_saved(comm, shared_path, method, size):
    model, path = Modes(size), shared_path / "run.h5"
    options = {"t_eval": [0.5], "outputs": model.C, "method": method}
    sol = solve(model.A, model.u0, 1.0, (0, 2), **options)
    sol.save(path)
    alone = load(path, comm=MPI.COMM_SELF)
    on_root(comm, lambda: alone.save(shared_path / "alone.h5"))
    for copy in (load(path), alone, load(shared_path / "alone.h5")):
        assert (copy.t, copy.eps, copy.t_eval, copy.stats) == (1.0, (0, 2), (0.5,), sol.stats)
        assert np.linalg.norm(copy.array(TIMES, VALUES) - exact(model), axis=-1).max() <= 1e-8
        for name in ("array", "outputs"):
            found, expected = (getattr(s, name)([0.5, 1], VALUES) for s in (copy, sol))
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)
        np.testing.assert_allclose(copy.error(1, VALUES), sol.error(1, VALUES), atol=1e-13)


class Product:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, mat, x, y):
        whole = np.concatenate(x.comm.tompi4py().allgather(x.array_r.copy()))
        y.array[:] = self.matrix[slice(*y.getOwnershipRange())] @ whole


def shell(matrix):
    mat = PETSc.Mat().createPython(matrix.shape, Product(matrix))
    mat.setUp()
    return mat


@pytest.mark.filterwarnings("ignore:.*saved without its shell matrices")
def test_shell_matrices_are_stored_or_asked_for(comm, shared_path, monkeypatch):
    model, path = Modes(), shared_path / "run.h5"
    A = [shell(matrix) for matrix in model.A]
    sol = solve(A, model.u0, 1.0, (0, 2), rtol=1e-6)
    sol.save(path)
    assert abs(load(path).array(0.37, 0.9) - model.state(0.37, 0.9)).max() <= 1e-6

    monkeypatch.setattr(shells, "LARGEST_ASSEMBLED", 0)
    sol.save(path)
    assert abs(load(path).array(1, 0.9) - model.state(1, 0.9)).max() <= 1e-6
    with pytest.raises(InputError, match="A="):
        load(path).array(0.37, 0.9)
    with pytest.raises(InputError, match="A="):
        load(path).save(path)
    with pytest.raises(InputError, match="not the one"):
        load(path, A=A[::-1])
    for given in (A, model.A):
        assert abs(load(path, A=given).array(0.37, 0.9) - model.state(0.37, 0.9)).max() <= 1e-6
    for mat in A:
        mat.destroy()


def test_a_file_too_large_for_the_ranks_is_refused(monkeypatch):
    monkeypatch.setattr(results, "budget", lambda comm, memory: 1000)
    with pytest.raises(InputError, match="more nodes"):
        load(samples.folder(1) / "stiff.h5")


def test_what_is_no_result_is_refused(comm, shared_path):
    def write():
        (shared_path / "text.h5").write_text("1 2 3")
        with open(shared_path / "other.h5", "w+b") as raw, h5py.File(raw, "w") as file:
            file["x"] = 1

    on_root(comm, write)
    for name, complaint in [
        ("absent.h5", "No such file"),
        ("", "not a regular file"),
        ("text.h5", "does not start like an HDF5 file"),
        ("other.h5", "not a result of parkrylov"),
    ]:
        with pytest.raises(InputError, match=complaint):
            load(shared_path / name)
