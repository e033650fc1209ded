"""A steel beam in SI units, against modal superposition."""

import numpy as np
import pytest
from scipy import linalg

from parkrylov import solve_second_order


def cantilever(elements):
    """M and K of a clamped bar of 300 × 30 × 10 mm."""
    h = 0.3 / elements
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    local = np.array([7850 * 3e-4 * h / 420 * lengths * m, 525 / h**3 * lengths * k])
    whole = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        whole[:, first : first + 4, first : first + 4] += local
    return whole[:, 2:, 2:]


@pytest.mark.once
def test_a_tap_on_a_beam_with_uncertain_damping():
    (M, K), tip, times = cantilever(50), np.eye(100)[-2], np.linspace(0, 0.1, 201)
    span, v0 = (None, 0.1, (1e-7, 1e-5)), 0.05 * np.linalg.solve(M, tip)
    solution = solve_second_order(M, [0 * K, K], K, *span, v0, rtol=1e-4, method="stiff")
    squares, modes = linalg.eigh(K, M)
    for beta in (1e-7, 2e-6):
        decay = beta * squares / 2
        root = np.sqrt(decay**2 - squares + 0j)
        slow, fast = (
            np.exp(np.outer(times, r)) for r in (-squares / (root + decay), -root - decay)
        )
        exact = ((slow - fast) / (2 * root)).real * (0.05 * tip @ modes) @ modes.T
        errors = np.linalg.norm(solution.array(times, beta) - exact, axis=1)
        assert np.all(errors[1:] <= 1e-4 * np.maximum.accumulate(np.linalg.norm(exact, axis=1))[1:])
