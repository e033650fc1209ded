"""The runs of like rows do not overlap, and hold only what the kernel can take together."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from parkrylov._blocks.runs import Runs
from parkrylov._blocks.stencils import Stencils

pytestmark = pytest.mark.once
TILE = 16


def runs_of(constant, linear):
    terms = {(0,): sparse.diags(constant, format="csr"), (1,): sparse.csr_matrix(np.diag(linear))}
    return Runs.of({k: Stencils.of(a.indptr, a.indices, a.data) for k, a in terms.items()}, TILE)


@given(st.integers(1, 200), st.integers(1, 5), st.floats(0, 0.3), st.integers(0, 99))
def test_runs_repeat_their_stencils_and_each_tile_finds_its_own(n, fields, irregular, seed):
    odd, linear = 1.0 * (np.random.default_rng(seed).random((2, n)) < irregular)
    constant = 1 + np.arange(n) % fields + 9 * odd
    runs = runs_of(constant, linear)
    assert (np.diff(runs.bounds) >= 0).all() and runs.bounds[-2:].tolist() == [n, n]
    for start, stop in runs.bounds.reshape(-1, 2):
        assert not linear[start:stop].any()
        assert all(
            len(set(constant[start + k : stop : runs.period])) < 2 for k in range(runs.period)
        )
    stops = runs.bounds[1::2]
    assert runs.by_tile.tolist() == [np.argmax(stops > row) for row in range(0, n, TILE)]


def test_a_run_reaches_from_one_boundary_row_to_the_next():
    runs = runs_of(1.0 + np.arange(100) % 2, 1.0 * (np.arange(100) % 40 == 1))
    assert runs.period == 2 and runs.bounds.tolist() == [2, 41, 42, 81, 82, 100, 100, 100]


def test_runs_that_share_a_field_do_not_overlap():
    runs = runs_of(np.array([1.0, 2] * 10 + [3, 2] * 10), np.zeros(40))
    assert runs.period == 2 and runs.bounds.tolist() == [0, 20, 20, 40, 40, 40]
