import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from parkrylov._krylov.newton import Newton, newton_matrix, ritz_values
from parkrylov._small.exponential import orbit_at

pytestmark = pytest.mark.once
ALONG = np.linspace(-1, 1, 201)
SPECTRA = {
    "diffusion": 50 * (ALONG - 1) + 0j,
    "wave": 50j * ALONG,
    "transport": 25 * (np.exp(1j * np.pi * ALONG) - 1),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_the_basis_stays_bounded_and_the_residual_bounds_the_error(name):
    spectrum = SPECTRA[name]
    newton, steps = Newton(newton_matrix(spectrum[::10])), 60
    H, basis = newton.H, [np.ones_like(spectrum)]
    for j in range(steps):
        basis.append((spectrum * basis[j] - H[: j + 1, j] @ basis) / H[j + 1, j])
    assert np.max(np.abs(basis)) < 10
    span = newton.reach(steps, 1e-8)
    assert span * abs(spectrum).max() > steps / 3
    error = abs(
        orbit_at(H[:-1], np.array([span]))[:steps, 0] @ basis[:-1] - np.exp(span * spectrum)
    )
    bound = newton.residuals(span)[steps - 1] * abs(basis[-1]).max()
    assert bound / 1000 < error.max() <= bound < 1e-7 * span


def test_ritz_values_need_no_orthogonal_basis():
    rng = np.random.default_rng(0)
    A, H = rng.standard_normal((9, 9)), np.triu(rng.uniform(1, 2, (5, 4)), -1)
    basis = rng.standard_normal((9, 1))
    for j in range(4):
        basis = np.column_stack([basis, (A @ basis[:, j] - basis @ H[: j + 1, j]) / H[j + 1, j]])
    Q = np.linalg.qr(basis[:, :-1])[0]
    assert_allclose(np.poly(ritz_values(H, basis.T @ basis)), np.poly(Q.T @ A @ Q), atol=1e-9)


def test_the_exponential_at_many_times():
    A = np.random.default_rng(1).standard_normal((12, 12)) - 3 * np.eye(12)
    times = np.array([0, 1e-9, 0.3, 2.5, 7])
    assert_allclose(orbit_at(A, times).T, [expm(t * A)[:, 0] for t in times], atol=1e-13)
