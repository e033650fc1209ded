"""What a stiff solution gives besides states, and how it is saved and resumed."""

from dataclasses import replace
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from parkrylov import Interrupted, load, resume
from tests.reduced.stiff_problems import Problem, assert_promise, rod, transport

PROBLEM = rod(90, eps=(0.2, 5.0))
SENSORS = np.eye(90)[[0, 50]]


@pytest.fixture(scope="module")
def solution():
    return PROBLEM.solve(outputs=SENSORS)


def derivative(problem, t, eps, order):
    """For a generator that is linear in ε, from the exponential of a block bidiagonal matrix."""
    (G, v), (shifted, _) = problem.generator(eps), problem.generator(eps + 1)
    big = np.kron(np.eye(order + 1), G) + np.kron(np.eye(order + 1, k=-1), shifted - G)
    return factorial(order) * (linalg.expm(t * big)[-len(v) : -1, : len(v)] @ v)


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.once)])
def test_derivatives(solution, order):
    for t, eps in [(1.0, 0.2), (0.1, 1.7)]:
        exact = derivative(PROBLEM, t, eps, order)
        error = np.linalg.norm(solution.array(t, eps, order) - exact)
        assert error <= solution.error(t, eps, order) <= 1e-2 * np.linalg.norm(exact)
        assert_allclose(solution.outputs(t, eps, order), SENSORS @ exact, 0, 1.01 * error)


@pytest.mark.once
def test_the_error_of_a_derivative_that_the_basis_lacks():
    n = 90
    A = {(0,): sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)), (1,): 1e-4 * transport(n)}
    problem = Problem(A, {(0,): np.random.default_rng(0).standard_normal(n)}, 1.0, [(0.0, 1.0)])
    solution = problem.solve(rtol=1e-3)
    for order in (1, 2, 3):
        error = solution.array(1.0, 0.4, order) - derivative(problem, 1.0, 0.4, order)
        assert np.linalg.norm(error) <= solution.error(1.0, 0.4, order)


def test_a_grid_of_outputs(solution):
    times, values = np.array([0, 1e-5, 0.02, 1]), np.linspace(0.2, 5, 30)
    outputs = solution.outputs(times, values)
    for i, j in np.ndindex(4, 3):
        exact = PROBLEM.exact(times[i], values[14 * j])
        assert_allclose(outputs[i, 14 * j], SENSORS @ exact, 0, 1e-6 * np.linalg.norm(exact))


def test_the_same_bits_again_and_after_loading(solution, shared_path):
    solution.save(shared_path / "run.h5")
    for other in load(shared_path / "run.h5"), PROBLEM.solve():
        assert_array_equal(other.array(0.3, 1.1), solution.array(0.3, 1.1))
        assert other.error(0.3, 1.1) == solution.error(0.3, 1.1)


@pytest.mark.once
def test_an_interrupted_run_resumes(shared_path):
    with pytest.raises(Interrupted):
        PROBLEM.solve(checkpoint=shared_path / "run.h5", wall_time=0)
    assert load(shared_path / "run.h5").t == 0
    assert_promise(PROBLEM, resume(shared_path / "run.h5"))


def test_an_interrupted_extension_keeps_the_result(shared_path):
    path = shared_path / "run.h5"
    short = replace(PROBLEM, t=1e-3)
    short.solve().save(path)
    with pytest.raises(Interrupted):
        resume(path, t=1.0, wall_time=0)
    assert_promise(short, load(path))
    assert_promise(PROBLEM, resume(path))


@pytest.mark.once
def test_checkpoints_at_every_chance_let_the_run_end(shared_path):
    assert_promise(PROBLEM, PROBLEM.solve(checkpoint=shared_path / "run.h5", checkpoint_every=0))
