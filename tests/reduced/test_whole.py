"""Small systems that no projection serves."""

import numpy as np
import pytest

import parkrylov
from tests.solve.models import general, laplacian
from tests.solve.truth import Model, assert_right


@pytest.mark.parametrize("method", ["stiff", "auto"])
def test_unknowns_and_rows_in_units_that_are_24_decades_apart(method, shared_path):
    rows, units = (10.0 ** np.resize(powers, 9) for powers in ([5, -9], [-12, 0, 12]))
    A, M = [3e4 * laplacian(9).toarray(), general().A[1]], np.diag(rows / units)
    # The unknowns in the largest unit start from zero.
    model = Model([rows[:, None] * term / units for term in A], units * (units < 1), mass=M)
    model.solve(1e-2, (0, 50), rtol=1e-9, method=method).save(shared_path / "units.h5")
    assert_right(parkrylov.load(shared_path / "units.h5"), model, 1e-9)


@pytest.mark.once
def test_a_hump_of_seven_decades_at_a_tight_tolerance():
    above = np.eye(7, k=1)
    model = Model([600 * above - np.diag(np.linspace(25, 35, 7)), 100 * above], np.ones(7))
    assert_right(model.solve(1, (0, 1), rtol=1e-11, method="stiff"), model, 1e-11)


@pytest.mark.once
def test_the_rounding_of_a_phase_still_counts():
    model = Model([np.array([[0, 1], [-1e18, 0]]), np.diag([0, -1.0])], np.array([1.0, 0]))
    sol = model.solve(1, (0, 1), rtol=1e-4, method="stiff")
    exact = np.cos(np.longdouble(1e9)), -1e9 * np.sin(np.longdouble(1e9))
    assert np.linalg.norm(sol.array(1, 0) - np.array(exact, float)) <= sol.error(1, 0) <= 1e5
    with pytest.raises(parkrylov.ComputationError):
        model.solve(1, (0, 1), rtol=1e-9, method="stiff")


@pytest.mark.once
def test_rounding_that_grows_in_a_narrow_window_is_refused():
    # The solution never meets the mode (1, 1e9), whose rate is 40 (1 − (60 (ε − 0.37))²).
    mode = np.array([[1, 1e-9], [1e9, 1]]) / 2
    A = {"1": -np.eye(2), "40*(1 - (60*(eps - 0.37))**2)": mode}
    with pytest.raises(parkrylov.ComputationError):
        parkrylov.solve(A, [1, -1e9], 1, (0, 1), rtol=1e-5, method="stiff")


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_wave_of_a_few_hundred_unknowns_over_many_periods(order):
    n, t = 140, 300.0
    K = n * n * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    one, u0 = np.eye(n), 1.0 * (np.arange(n) < 50)
    if order == 2:
        sol = parkrylov.solve_second_order(one, None, [K, one], u0, t, (0, 0.01), rtol=1e-6)
    else:
        A = np.kron([[0, 1], [0, 0]], one) - np.kron([[0, 0], [1, 0]], K)
        A = [A, np.kron([[0, 0], [-1, 0]], one)]
        sol = parkrylov.solve(A, np.r_[u0, 0 * u0], t, (0, 0.01), rtol=1e-6)
    squares, shapes = np.linalg.eigh(K + 0.004 * one)
    exact = shapes @ (np.cos(np.sqrt(squares) * t) * (u0 @ shapes))
    assert sol.stats.method == "stiff" and not sol.stats.steps
    assert np.linalg.norm(sol.array(t, 0.004)[:n] - exact) <= 1e-6 * np.linalg.norm(u0)
