import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from parkrylov._blocks.schedule import plan

pytestmark = pytest.mark.once


def check(matrix, rows):
    order = plan([(matrix.indptr, matrix.indices)], rows, 16)
    tiles = list(range(-(-rows // 16)))
    assert sorted(order.products) == tiles == sorted(order.updates)
    updated_at = np.argsort(order.updates)
    for place, tile in enumerate(order.products):
        columns = matrix[16 * tile : 16 * tile + 16].indices
        assert (place >= order.interior) == (columns >= rows).any()
        assert updated_at[[tile, *columns[columns < rows] // 16]].max() < order.needed[place]
    return order


@settings(max_examples=30)
@given(st.integers(0, 200), st.integers(0, 9), st.floats(0, 0.02), st.integers(0, 99))
def test_a_row_is_updated_before_any_product_reads_it(rows, halo, density, seed):
    mask = np.random.default_rng(seed).random((rows, rows + halo)) < density
    check(sparse.csr_matrix(mask), rows)


def test_a_grid_is_visited_in_strips():
    n, plane = 5 * 4096, 4096
    order = check(sparse.diags([1] * 5, [-plane, -64, 0, 64, plane], (n, n), "csr"), n)
    assert (order.products[: 5 * 64] * 16 % plane < 1024).all()
