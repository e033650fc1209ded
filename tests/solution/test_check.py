"""`check` must find the true error that scipy's integrators find."""

import numpy as np
import pytest

import parkrylov
from parkrylov import InputError
from tests.solution.models import METHODS, Modes
from tests.solve.random_equations import random_equation


def assert_tells(found, true):
    assert np.all(abs(found.true - true) <= found.uncertainty + 0.01 * true.max() + 1e-13)
    assert np.all(found.uncertainty <= found.tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_the_true_errors_at_the_ends_and_inside(method):
    model = Modes()
    sol = parkrylov.solve(model.A, model.u0, 2, (0, 2), rtol=1e-4, method=method)
    found = sol.check()
    assert found.t[-1] == 2 and found.eps[[0, -1], 0].tolist() == [0, 2] and found.passed
    exact = [[model.state(t, eps) for eps in found.eps[:, 0]] for t in found.t]
    assert_tells(found, np.linalg.norm(sol.array(found.t, found.eps[:, 0]) - exact, axis=-1))
    assert np.allclose(found.reported, sol.error(found.t, found.eps[:, 0]))
    assert np.allclose(found.tolerance, 1e-4, atol=1e-5)
    with pytest.raises(InputError, match="outside"):
        sol.check(3)


def test_a_wrong_result_fails():
    model = Modes()
    sol = parkrylov.solve(model.A, model.u0, 2, (0, 2), rtol=1e-4, method="stiff")
    sol._pieces[0].vectors *= 1.01
    assert not sol.check(1).passed


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 60))]
)
def test_random_equations(seed):
    case = random_equation(seed)
    model, eps = case.model, case.model.points()[2]
    sol = model.solve(**case.options | {"rtol": 1e-4})
    found = sol.check(eps)
    true = np.linalg.norm(sol.array(found.t, eps) - model.states(found.t, eps), axis=1)
    assert found.passed
    assert_tells(found, true[:, None])
