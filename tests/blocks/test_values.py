"""The weighted sums of a state's blocks, against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov._blocks import kernel
from parkrylov._blocks.values import weighted_sums

pytestmark = pytest.mark.once


@pytest.mark.parametrize("path", ["native", "portable", "no kernel"])
@pytest.mark.parametrize("seed", range(12))
def test_sums_of_any_shape_order_and_type(monkeypatch, path, seed):
    if path == "portable":
        monkeypatch.setattr(kernel, "instruction_set", lambda: "portable")
    if path == "no kernel":
        monkeypatch.setattr(kernel, "library", lambda: None)
    rng = np.random.default_rng(seed)
    rows, width = [0, 1, 7, 102][seed % 4], int(rng.integers(1, 26))
    count, wide = int(rng.integers(1, width + 1)), rng.standard_normal((rows, width + 3))
    part = wide[:, 1:-2]
    for array in (part, part.copy(), np.asfortranarray(part), part[::-1], part * (1 + 2j)):
        for points, phase in [(1, 1), (3, 1), (1, 1j)]:
            weights = phase * rng.standard_normal((points, count)).T
            right = 0.3 * np.einsum("ik,kp->ip", array[:, :count], weights)
            assert_allclose(weighted_sums(array, weights, 0.3), right, atol=1e-13)
