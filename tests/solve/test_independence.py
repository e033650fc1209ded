"""A result does not depend on objects that the caller may change afterwards."""

from types import SimpleNamespace

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import expm

import parkrylov
from parkrylov import InputError
from tests.solve.models import as_mat, as_vec, general, laplacian, normal

MODEL = general(6)


@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_arrays_are_copied(method, shared_path):
    A = [MODEL.A[0].copy(), sparse.csr_matrix(MODEL.A[1])]
    u0, source, b, C = normal(1, 6), as_vec(normal(2, 6)), normal(3, 6), normal(4, 2, 6)
    mass, table = np.diag(np.arange(1.0, 7)), (np.array([0, 0.4, 1]), np.array([0, 1, 0.5]))
    rows, values = np.array([5]), np.array([2.0])
    parts = {"mass": mass, "source": source, "outputs": C, "fixed": (rows, values)}
    sol = parkrylov.solve(A, u0, 1, (0, 1), inputs=[(b, table)], method=method, rtol=1e-5, **parts)
    sol.save(shared_path / "before.h5")
    for array in (A[0], A[1].data, u0, source.array, b, C, mass, *table, rows, values):
        array *= 0
    sol.save(shared_path / "after.h5")
    before, after = (parkrylov.load(shared_path / name) for name in ("before.h5", "after.h5"))
    for result in (sol, after):
        assert np.allclose(result.array(0.3, 0.5), before.array(0.3, 0.5), 0, 1e-12)
        assert np.allclose(result.outputs(0.3, 0.5), before.outputs(0.3, 0.5), 0, 1e-12)
    assert np.array_equal(after._problem.initial[0,], before._problem.initial[0,])


def test_a_change_to_a_matrix_that_cannot_be_copied_is_noticed(shared_path):
    base = as_mat(MODEL.A[1])
    products = SimpleNamespace(mult=lambda mat, x, y: base.mult(x, y))
    A = [MODEL.A[0], PETSc.Mat().createPython(base.getSizes(), products)]
    A[1].setUp()
    sol, run = MODEL.solve(1.0, (0, 1), A=A), parkrylov.infinite_arnoldi(A, MODEL.u0, steps=2)
    end = sol.array(1, 0.5)
    base.scale(2)
    uses = [lambda: sol.array(0.3, 0.5), lambda: sol.mean(0.3), sol.check, run.extend]
    for use in (*uses, lambda: sol.save(shared_path / "run.h5")):
        with pytest.raises(InputError, match="has changed"):
            use()
    assert np.array_equal(sol.array(1, 0.5), end)
    sol.save(shared_path / "small.h5", states=False)
    base.scale(0.5)
    exact = expm(0.3 * (MODEL.A[0] + 0.5 * MODEL.A[1])) @ MODEL.u0
    assert np.linalg.norm(sol.array(0.3, 0.5) - exact) <= 1e-8 * np.linalg.norm(MODEL.u0)
    run.destroy()


@pytest.mark.once
def test_a_change_inside_a_shell_is_noticed_even_in_a_small_row():
    rates = np.array([1e-15, 1, 1, 1, 1, 1])

    class Products:
        def mult(self, mat, x, y):
            y.array[:] = rates * x.array_r

    shell = PETSc.Mat().createPython((6, 6), Products())
    shell.setUp()
    sol = parkrylov.solve([laplacian(6), shell], MODEL.u0, 1, (0, 1))
    rates[0] *= 2
    with pytest.raises(InputError, match="has changed"):
        sol.array(0.3, 0.5)
    with pytest.raises(InputError, match="has changed"):
        parkrylov.solve([shell], MODEL.u0, 1, (0, 1), progress=lambda *_: rates.fill(2))
