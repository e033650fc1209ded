"""The paper's theorems on the algorithm and its estimate, against dense linear algebra."""

from math import factorial

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet

from parkrylov import infinite_arnoldi
from tests.paper import dense

DEGREES = [1, 2, 3, 4]


@pytest.mark.parametrize("degree", DEGREES)
def test_coefficients_are_the_exponential_of_the_block_toeplitz_matrix(degree):
    A, u0 = dense.random_problem(0, degree)
    found = infinite_arnoldi(A, u0, steps=22).coefficients(0.7)
    assert found.shape == (1 + 21 * degree, len(u0))
    assert_allclose(found[:12], dense.exact_coefficients(A, u0, 0.7, 12), atol=1e-12)
    # Cauchy's integral knows nothing of L.
    circle = [dense.exact(A, u0, 0.7, z) for z in np.exp(2j * np.pi * np.arange(96) / 96)]
    assert_allclose(found[:12], np.fft.fft(circle, axis=0)[:12] / 96, atol=1e-12)


@pytest.mark.parametrize("degree", DEGREES)
@pytest.mark.parametrize("scale", [1.0, 2.5, None])
def test_H_is_that_of_plain_arnoldi(degree, scale):
    A, u0 = dense.random_problem(1, degree)
    run = infinite_arnoldi(A, u0, steps=8, scale=scale)
    gamma = scale or max(norm(A[k], 2) ** (1 / k) for k in range(1, degree + 1))
    assert run.scale == pytest.approx(gamma, rel=1e-12)

    def plain(blocks):
        return dense.arnoldi(dense.block_toeplitz(A, blocks, gamma), u0, 8)[1]

    for blocks in (1 + 8 * degree, 5 + 8 * degree):
        assert_allclose(run.H, plain(blocks), atol=1e-11)
    assert_allclose(run.H[:8], plain(8 * degree)[:8], atol=1e-11)


def test_the_last_entry_of_H_needs_one_block_more_than_printed():
    A, u0 = dense.random_problem(1, 1)
    short = dense.arnoldi(dense.block_toeplitz(A, 2), u0, 2)[1]
    assert abs(infinite_arnoldi(A, u0, steps=2, scale=1).H[2, 1] - short[2, 1]) > 1e-3


@pytest.mark.parametrize("degree", [1, 3])
def test_c1_is_the_frechet_derivative(degree):
    A, u0 = dense.random_problem(2, degree)
    derivative = expm_frechet(1.3 * A[0], 1.3 * A[1], compute_expm=False) @ u0
    assert_allclose(infinite_arnoldi(A, u0, steps=28).coefficients(1.3)[1], derivative, atol=1e-12)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("t", [0.8, -0.8])
def test_the_estimate_is_the_formula(degree, t):
    (A, u0), p, eps, gamma = dense.random_problem(3, degree), 5, 0.6 - 0.5j, 1.7
    blocks = 1 + degree * (p + 1)
    L = dense.block_toeplitz(A, blocks, gamma)
    Q, H = dense.arnoldi(L, u0, p)
    small, one = t * H[:p], np.eye(p)
    phi1 = np.linalg.solve(small, expm(small) - one)
    phi2 = np.linalg.solve(small, phi1 - one)
    error = t * H[p, p - 1] * norm(u0) * (phi1[-1, 0] * Q[:, p] + phi2[-1, 0] * t * L @ Q[:, p])
    terms = (gamma * eps) ** np.arange(blocks)[:, None] * error.reshape(blocks, -1)

    run = infinite_arnoldi(A, u0, steps=p, scale=gamma)
    expected = norm(terms.sum(axis=0))
    assert run.error(t, eps, truncation=False) == pytest.approx(expected, rel=1e-7)
    if degree == 1:
        size = abs(t * eps) * norm(A[1], 2)
        remainder = np.exp(dense.log_norm(t * A[0]) + size) * size**p / factorial(p) * norm(u0)
        expected = norm(terms[:p].sum(axis=0)) + remainder
    assert run.error(t, eps) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("degree", DEGREES)
def test_the_estimate_becomes_exact_at_short_times(degree):
    A, u0 = dense.random_problem(4, degree)
    run = infinite_arnoldi(A, u0, steps=3)
    true = norm(run.array(0.01, 0.9) - dense.exact(A, u0, 0.01, 0.9))
    assert run.error(0.01, 0.9, truncation=False) == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize("degree", DEGREES)
def test_the_estimate_follows_the_error_down_to_rounding(degree):
    A, u0 = dense.random_problem(5, degree)
    run, points = infinite_arnoldi(A, u0, steps=30), [0.4, -1, 1.2j]
    exact = [dense.exact(A, u0, 1.0, eps) for eps in points]
    for steps in (8, 12, 16, 30):
        true = norm(run.array(1.0, points, steps=steps) - exact, axis=1)
        estimate = run.error(1.0, points, steps=steps, truncation=False)
        assert (true <= 2 * estimate).all()
        assert (estimate <= 2 * true + 1e-11).all()
