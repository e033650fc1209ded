"""The runs of like rows cover each row once, and hold only what the kernel can take together."""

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
def test_each_row_is_in_one_run(n, fields, irregular, seed):
    odd, linear = 1.0 * (np.random.default_rng(seed).random((2, n)) < irregular)
    constant = 1 + np.arange(n) % fields + 9 * odd
    runs, seen = runs_of(constant, linear), []
    for tile, own in enumerate(np.split(runs.table.astype(int), runs.starts[1:-1])):
        for first, count, is_alike in own:
            rows = TILE * tile + first + np.arange(count) * (runs.period if is_alike else 1)
            assert set(rows // TILE) == {tile}
            assert not is_alike or (len(set(constant[rows])) == 1 and not linear[rows].any())
            seen += rows.tolist()
    assert sorted(seen) == list(range(n))


def test_two_fields_make_two_runs_a_tile():
    runs = runs_of(1.0 + np.arange(64) % 2, np.zeros(64))
    assert runs.period == 2 and runs.table.tolist() == [[0, 8, 1], [1, 8, 1]] * 4
