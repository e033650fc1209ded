"""A solution whose growth varies by many decades over the range needs one polynomial only."""

import numpy as np
import pytest
from scipy import linalg, sparse

import parkrylov
from parkrylov import Disc, solve

A0, A1 = np.array([[-3.0, 4, 0], [1, -9, 2], [0, 2, -5]]), np.diag([1.0, 0.5, 0.8])
U0, SENSORS = np.array([1.0, -2, 0.5]), np.array([[1.0, 0, 2]])


def exact(t, eps):
    return linalg.expm(t * (A0 + eps * A1)) @ U0


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def has_one_trend(sol):
    return [piece.result.trend is not None for piece in sol._pieces] == [True]


@pytest.fixture(scope="module")
def sol():
    return solve([A0, A1], U0, 1, (4, 90), outputs=SENSORS, method="krylov")


def test_states_outputs_and_errors(sol):
    assert has_one_trend(sol)
    for t, eps in (0.01, 90), (0.4, 4), (0.4, 33), (1, 4), (1, 90):
        error = np.linalg.norm(sol.array(t, eps) - exact(t, eps))
        assert error <= sol.error(t, eps) <= 1e-8 * max(np.linalg.norm(exact(t, eps)), 3)
        assert abs(sol.outputs(t, eps) - SENSORS @ exact(t, eps)) <= sol.output_error(t, eps)


def test_derivatives(sol):
    A = A0 + 33 * A1
    slope = linalg.expm_frechet(A, A1)[1] @ U0
    assert distance(sol.array(1, 33, order=1), slope) <= 1e-7
    assert np.linalg.norm(sol.array(1, 33, order=1) - slope) <= sol.error(1, 33, order=1)
    mixed = SENSORS @ (A1 @ exact(1, 33) + A @ slope)
    assert distance(sol.outputs(1, 33, order=1, time_order=1), mixed) <= 1e-7
    assert distance(sol.outputs(1, 33, time_order=2), SENSORS @ A @ A @ exact(1, 33)) <= 1e-7


def test_statistics(sol):
    x, weights = np.polynomial.legendre.leggauss(60)
    mean = weights @ [exact(1, eps) for eps in 47 + 43 * x] / 2
    assert distance(sol.output_statistics(1).mean, SENSORS @ mean) <= 1e-6
    assert distance(sol.mean(1).array, mean[sol._problem.layout.owned]) <= 1e-6


def test_it_is_saved_and_resumed(sol, shared_path):
    sol.save(path := shared_path / "trend.h5")
    assert distance(parkrylov.load_outputs(path).outputs(1, 70), SENSORS @ exact(1, 70)) <= 1e-8
    assert distance(parkrylov.resume(path, t=1.3).array(1.2, 70), exact(1.2, 70)) <= 1e-8


@pytest.mark.once
def test_backwards_with_a_mass_on_a_disc():
    M = np.eye(3) + 0.1
    sol = solve([-M @ A0, -M @ A1], U0, -1, Disc(60, 14), mass=M, rtol=1e-6, method="krylov")
    assert has_one_trend(sol)
    for eps in 46, 74, 60 + 14j:
        assert distance(sol.array(-1, eps), exact(1, eps)) <= 1e-6


@pytest.mark.once
def test_the_second_order():
    one = sparse.eye(2)
    sol = parkrylov.solve_second_order(
        one, None, {"k**2": -one}, [1, 2], 1, {"k": (1, 50)}, rtol=1e-6, method="krylov"
    )
    assert has_one_trend(sol)
    for k in 1, 20, 50:
        assert distance(sol.array(1, k), np.cosh(k) * np.array([1, 2])) <= 1e-6
        assert distance(sol.velocity(1, k), k * np.sinh(k) * np.array([1, 2])) <= 1e-5


@pytest.mark.once
def test_growth_that_stops_is_solved_without_one():
    size = 24
    A = [-6 * np.eye(size), np.eye(size, k=1)]
    sol = solve(A, np.ones(size), 12, (6, 11), rtol=1e-4, method="krylov")
    for eps in 6, 11:
        states = [linalg.expm(t * (A[0] + eps * A[1])).sum(axis=1) for t in (2, 4, 12)]
        assert np.linalg.norm(sol.array(12, eps) - states[2]) <= 1e-4 * np.linalg.norm(states)
