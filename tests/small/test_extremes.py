import tracemalloc

import numpy as np
import pytest

from parkrylov._small import extremes
from parkrylov._small.cells import sample_cells
from parkrylov._small.expansion import Expansion
from parkrylov._small.families import Taylor

pytestmark = pytest.mark.once


def test_the_values_on_two_discs_are_never_all_held(monkeypatch):
    monkeypatch.setattr(extremes, "_MOST_VALUES", 100_000)
    expansion = Expansion.spanning((Taylor, Taylor), [(7, 7)])
    coefficients = np.array([0.2 ** sum(index) for index in expansion.indices])
    tracemalloc.start()
    upper = extremes.greatest_norms(expansion, np.outer(coefficients, coefficients))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    x = 0.2 * sample_cells(expansion.families, (7, 7))
    assert peak < 16 * x[..., 0].size * len(expansion) / 3
    true = abs(((1 - x**8) / (1 - x)).prod(axis=-1)).max(axis=1)
    assert np.all(true <= upper + 1e-12) and np.all(upper <= true + 0.1 * true.max())
