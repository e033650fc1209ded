"""`check` must find the true error that scipy's integrators find."""

import numpy as np
import pytest

import parkrylov
from parkrylov import InputError
from tests.cases.draw import random_case
from tests.cases.models import dense, wave
from tests.paper.dense import shell
from tests.solution.models import METHODS, Modes


def assert_tells(found, true):
    assert np.all(abs(found.true - true) <= 1.5 * found.uncertainty + 0.01 * true.max() + 1e-13)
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


def test_a_wrong_step_response_fails():
    model = Modes()
    options = {"inputs": [(model.u0, None)], "outputs": model.C, "rtol": 1e-4, "method": "stiff"}
    sol = parkrylov.solve(model.A, None, 2, (0, 2), **options)
    assert parkrylov.solve(model.A, None, 2, (0, 2), **options).check(1).passed
    sol._steps[0].pieces[0].vectors *= 1.01
    assert not sol.check(1).passed


def test_shell_matrices():
    model = Modes()
    A = list(map(shell, model.A))
    found = parkrylov.solve(A, model.u0, 1, (0, 2), rtol=1e-4).check(1)
    assert np.all(found.true <= found.reported) and found.true.max() > found.uncertainty.max()
    for each in A:
        each.destroy()


MARKS = {2: pytest.mark.once, 37: (), 24: pytest.mark.once}


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=MARKS.get(k, pytest.mark.slow)) for k in range(60)]
)
def test_random_equations(seed):
    case = random_case(seed, (dense, wave)[seed // 2 % 2], "small", METHODS[seed % 2])
    sol, eps = case.solve(rtol=1e-4, earliest=0), case.points[2]
    found = sol.check(eps)
    true = np.linalg.norm(sol.array(found.t, eps) - case.states(found.t, eps), axis=1)
    assert found.passed
    assert_tells(found, true[:, None])


@pytest.mark.once
@pytest.mark.parametrize("penalty", [1.0, 1e30])
def test_a_singular_mass_and_a_penalty_row(penalty):
    """A chain whose first node is held by an algebraic row, from a start that breaks it."""
    A = np.diag(np.ones(5), 1) + np.diag(np.ones(5), -1) - 2 * np.eye(6)
    mass, held = np.diag([penalty > 1, 1, 1, 0, 1, 1.0]), -penalty * np.diag(np.eye(6)[0])
    options = {"mass": mass, "source": -held[0], "rtol": 1e-5, "method": "stiff"}
    found = parkrylov.solve([held, A], np.zeros(6), 1, (1, 2), **options).check(1.3)
    assert found.passed and np.all(found.uncertainty < 0.1 * found.tolerance)
