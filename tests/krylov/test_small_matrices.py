import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov._krylov.residual import integrate_residual
from parkrylov._small.exponential import expm, orbit

pytestmark = pytest.mark.once


def test_a_stiff_two_by_two_matrix():
    a, b = -200.0, -7000.0
    expected = [[np.exp(a), np.exp(a) / (a - b)], [0, 0]]
    assert_allclose(expm(np.array([[a, 1], [0, b]])), expected, rtol=1e-10)


def test_the_orbit_of_a_rotation():
    times, y = orbit(np.array([[0.0, -9], [9, 0]]), 5.0)
    assert times[0] == 0 and times[-1] == 5 and (np.diff(times) > 0).all()
    assert_allclose(y, [np.cos(9 * times), np.sin(9 * times)], atol=1e-12)


def test_the_residual_counts_a_start_that_has_long_decayed():
    residual = integrate_residual(np.array([[-1e8], [3e7]]), 1.0, 0.0)
    assert residual.krylov[-1] == pytest.approx(0.3, rel=1e-3)


def test_a_long_rotation_is_off_by_a_few_roundoffs_a_radian():
    for t in np.geomspace(10, 1e6, 12):
        found = expm(np.array([[0, t, 0], [-t, 0, 0], [0, 0, 0]]))[0, :2]
        assert abs(found - [np.cos(t), np.sin(t)]).max() < 6e-16 * t
