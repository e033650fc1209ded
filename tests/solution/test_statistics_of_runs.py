"""Statistics from both methods, against closed forms and quadrature over independent solves."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.linalg import expm

from parkrylov import Disc, solve
from tests.solution.closed_form import whole
from tests.solution.models import METHODS, Modes, rod


@pytest.mark.parametrize("method", METHODS)
def test_moments_against_closed_forms(comm, method):
    model = Modes()
    sol = solve(model.A, model.u0, 1.0, (0, 2), outputs=model.C, method=method, pieces=2)
    t = 0.8
    # Each with E exp(s ε).
    for law, transform in [
        (None, lambda s: np.expm1(2 * s) / (2 * s)),
        (stats.norm(1.2, 0.1), lambda s: np.exp(1.2 * s + s**2 / 200)),
    ]:
        weights, s = model.Q * np.exp(t * model.a) * model.Q[0], t * model.b
        mean = weights @ transform(s)
        variance = np.sum(weights @ transform(s[:, None] + s) * weights, axis=1) - mean**2
        assert np.linalg.norm(whole(sol.mean(t, law)) - mean) < 1e-8
        np.testing.assert_allclose(whole(sol.variance(t, law)), variance, atol=1e-9)
        found = sol.output_statistics([0, t], law)
        np.testing.assert_allclose(found.mean, [[1, 0], mean[:2]], atol=1e-8)
        np.testing.assert_allclose(found.variance, [[0, 0], variance[:2]], atol=1e-9)

    # The first output falls with ε.
    law, levels = stats.beta(2, 3, scale=2), np.array([0.05, 0.5, 0.95])
    exact = [model.state(t, eps)[0] for eps in law.isf(levels)]
    np.testing.assert_allclose(sol.output_statistics(t, law).quantile(levels)[:, 0], exact, 0, 2e-8)


@pytest.mark.parametrize("method", METHODS)
def test_two_parameters_against_quadrature_over_independent_solves(comm, method):
    (A0, A1, A2), u0, C = rod(14)
    A = {(0, 0): A0, (1, 0): A1, (0, 1): A2}
    sol = solve(A, u0, 1.0, [(-1, 1), (0, 2)], outputs=C, method=method)
    laws = [stats.beta(2, 3, loc=-1, scale=2), None]
    (x, v), (y, w) = special.roots_jacobi(9, 2, 1), special.roots_legendre(9)
    v, w = v / v.sum(), w / w.sum()
    states = np.array([[expm(A0 + a * A1 + (b + 1) * A2) @ u0 for b in y] for a in x])
    mean = np.einsum("i,j,ijk", v, w, states)
    variance = np.einsum("i,j,ijk", v, w, (states - mean) ** 2)
    assert np.linalg.norm(whole(sol.mean(1.0, laws)) - mean) < 1e-8
    np.testing.assert_allclose(whole(sol.variance(1.0, laws)), variance, atol=1e-9)

    deviations = (states - mean) @ C.T
    alone = [v @ (w @ deviations) ** 2, w @ (v @ deviations.swapaxes(0, 1)) ** 2]
    first = np.array(alone) / (C @ variance)
    found = sol.output_statistics(1.0, laws)
    np.testing.assert_allclose(found.sobol_first, first, atol=1e-6)
    np.testing.assert_allclose(found.sobol_total, 1 - first[::-1], atol=1e-6)


def test_the_mean_over_a_disc_is_the_value_at_its_centre(comm):
    model = Modes()
    sol = solve(model.A, model.u0, 1.0, Disc(1, 0.5))
    assert np.linalg.norm(whole(sol.mean(1.0)) - model.state(1.0, 1.0)) < 1e-8
