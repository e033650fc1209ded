"""u = exp(−t (k + c, 2k)), with named parameters and outputs that have coefficients."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import exp1

from parkrylov import InputError, LogRange, solve
from parkrylov._small.ranges import LogInterval
from tests.solution.closed_form import whole

LO, HI = 0.02, 2.0


@pytest.fixture(scope="module", params=["krylov", "stiff"])
def sol(request):
    """y = (u_0 / k, u_1 cos c + 3k u_0)."""
    outputs = {
        "1/k": np.diag([1, 0]),
        lambda c: math.cos(c): np.diag([0, 1]),
        "3*k": [np.zeros(2), np.array([1, 0])],
    }
    A, eps = {"k": -np.diag([1, 2]), "c": -np.diag([1, 0])}, {"k": LogRange(LO, HI), "c": (0, 1)}
    return solve(A, [1, 1], 1, eps, outputs=outputs, pieces=2, rtol=1e-10, method=request.param)


def test_outputs_and_their_derivatives(sol):
    k, c = np.array([[0.05], [0.7], [1.5]]), np.array([0.2, 0.9])
    u, v = np.exp(-k - c), np.exp(-2 * k)
    found = sol.outputs([0, 1], {"c": c, "k": k})
    assert found.shape == (2, 3, 2, 2)
    assert_allclose(found[1], np.stack([u / k, v * np.cos(c) + 3 * k * u], -1), 1e-8)
    expected = -u * (1 / k + 2 / k**2 + 2 / k**3), -4 * v * np.sin(c) - 3 * (k - 2) * u
    found = sol.outputs(1, {"k": k, "c": c}, {"k": 2, "c": 1})
    assert_allclose(found, np.stack(expected, -1), 1e-4)
    assert_allclose(sol.array(1, (0.7, 0.2), {"c": 1}), [-u[1, 0], 0], atol=1e-7)


def test_a_log_range_is_log_uniform_and_is_split_by_decades(sol):
    assert sol._pieces[0].domain[0] == LogInterval(LO, pytest.approx(0.2))
    decades, fixed = np.log(HI / LO), {"c": stats.randint(0, 1)}
    mean = (exp1(LO) - exp1(HI)) / decades
    assert whole(sol.mean(1, fixed, rtol=1e-7))[0] == pytest.approx(mean, 1e-7)
    over_k = (np.exp(-LO) / LO - np.exp(-HI) / HI) / decades - mean
    found = sol.output_statistics(1, rtol=1e-6)
    assert found.mean[0] == pytest.approx(over_k * (1 - np.exp(-1)), 1e-6)


def test_names_are_checked(sol):
    for words, ask in {
        "eps lacks c": lambda: sol.array(1, {"k": 1}),
        "k = 3.0 is outside": lambda: sol.error(1, {"k": 3, "c": 0}),
        "do not broadcast": lambda: sol.outputs(1, {"k": [1, 1], "c": [0, 0, 0]}),
        "order holds the unknown name 'q'": lambda: sol.outputs(1, (1, 0), {"q": 1}),
        "distribution holds the unknown name": lambda: sol.mean(1, {"q": None}),
    }.items():
        with pytest.raises(InputError, match=words):
            ask()
