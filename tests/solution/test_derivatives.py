"""Derivatives in ε from both methods, against closed forms and Fréchet derivatives."""

from math import factorial

import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

from parkrylov import Disc, InputError, solve
from tests.solution.closed_form import whole
from tests.solution.models import METHODS, Modes, rod


@pytest.mark.parametrize("method", METHODS)
def test_any_order_is_within_its_reported_error(comm, method):
    model, rtol = Modes(), 1e-10
    sol = solve(model.A, model.u0, 1.0, (0, 2), rtol=rtol, outputs=model.C, method=method)
    times, values = [0.3, 1.0], [0.0, 0.7, 2.0]
    for order, accuracy in [(1, 1e-7), (2, 1e-6), (3, 1e-4), (6, 0.3), (12, np.inf)]:
        exact = np.array([[model.state(t, eps, order) for eps in values] for t in times])
        errors = np.linalg.norm(sol.array(times, values, order) - exact, axis=-1)
        reported = sol.error(times, values, order)
        assert np.all(errors <= np.minimum(reported, accuracy)), order
        outputs = np.linalg.norm(sol.outputs(times, values, order) - exact @ model.C.T, axis=-1)
        assert np.all(outputs <= np.linalg.norm(model.C, 2) * reported), order


@pytest.mark.parametrize("method", METHODS)
def test_two_parameters_against_frechet_derivatives(comm, method):
    (A0, A1, A2), u0, C = rod()
    A = {(0, 0): A0, (1, 0): A1, (0, 1): A2}
    sol = solve(A, u0, 1.0, [(0, 1), (1, 2)], outputs=C, method=method)
    for point in [(0.3, 1.6), (1.0, 1.0)]:
        matrix = A0 + point[0] * A1 + point[1] * A2
        # The corner of this exponential is the mixed derivative.
        lifted = np.kron(np.eye(2), matrix) + np.kron(np.eye(2, k=-1), A1)
        mixed = expm_frechet(lifted, np.kron(np.eye(2), A2))[1][len(u0) :, : len(u0)]
        for order, exact in [
            ((1, 0), expm_frechet(matrix, A1)[1] @ u0),
            ((0, 1), expm_frechet(matrix, A2)[1] @ u0),
            ((1, 1), mixed @ u0),
        ]:
            error = np.linalg.norm(whole(sol.derivative(1.0, point, order)) - exact)
            assert error <= min(sol.error(1.0, point, order), 1e-3 * np.linalg.norm(exact))
            np.testing.assert_allclose(sol.outputs(1.0, point, order), C @ exact, atol=1e-5)
    with pytest.raises(InputError, match=r"one entry for each parameter, such as \(1, 0\)"):
        sol.derivative(1.0, (0.5, 1.5))


@pytest.mark.parametrize("method", METHODS)
def test_every_part_of_the_problem_is_differentiated(comm, method):
    """2 u' = -(1 + ε²) u + ε and u(0) = ε, in two pieces and backwards in time."""
    one = np.ones((1, 1))
    sol = solve(
        [-one, 0 * one, -one],
        [0 * one[0], one[0]],
        -1.0,
        (0.1, 0.9),
        mass=2 * one,
        source=[0 * one[0], one[0]],
        method=method,
        pieces=2,
    )
    for t, eps in [(0.0, 0.2), (-0.4, 0.5), (-1.0, 0.9)]:
        z = eps + 1e-20j
        rest = z / (1 + z**2)
        slope = (rest + (z - rest) * np.exp(-(1 + z**2) * t / 2)).imag / 1e-20
        assert sol.array(t, eps, 1)[0] == pytest.approx(slope, abs=1e-5)


def test_an_error_that_overflows_is_infinite(comm):
    model = Modes()
    assert solve(model.A, model.u0, 1.0, (0, 2), method="krylov").error(1, 0, 170) == np.inf


def test_taylor_coefficients_at_the_centre_of_a_disc(comm):
    (A0, A1, _), u0, _ = rod()
    sol = solve([A0, A1], u0, 1.0, Disc(0, 1), rtol=1e-10)
    lifted = np.kron(np.eye(5), A0) + np.kron(np.eye(5, k=-1), A1)
    for order, term in enumerate((expm(lifted)[:, : len(u0)] @ u0).reshape(5, -1)):
        assert np.linalg.norm(sol.array(1.0, 0, order) / factorial(order) - term) < 1e-9
    exact = expm_frechet(A0 + 0.6j * A1, A1)[1] @ u0
    assert np.linalg.norm(sol.array(1.0, 0.6j, 1) - exact) <= sol.error(1.0, 0.6j, 1) < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_a_range_of_one_value_has_no_derivative(comm, method):
    model = Modes()
    sol = solve(model.A, model.u0, 1.0, (1, 1), method=method)
    with pytest.raises(InputError, match="solve on a range around"):
        sol.derivative(1.0, 1.0)
