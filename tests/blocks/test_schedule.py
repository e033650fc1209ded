import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from parkrylov._blocks.schedule import Tiles, plan
from parkrylov._blocks.wavefront import wavefront

pytestmark = pytest.mark.once


def check(matrix, rows):
    order = plan(Tiles.of([(matrix.indptr, matrix.indices)], rows, 16))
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
    order = check(sparse.diags([1.0] * 5, [-plane, -64, 0, 64, plane], (n, n), "csr"), n)
    assert (order.products[: 5 * 64] * 16 % plane < 1024).all()


@settings(max_examples=30)
@given(st.integers(0, 700), st.integers(0, 3), st.floats(0, 0.001), st.integers(0, 99))
def test_steps_that_run_together_read_what_they_would_one_after_the_other(
    rows, halo, density, seed
):
    rng, steps = np.random.default_rng(seed), 4
    mask = rng.random((rows, rows + halo)) < density * rng.choice([1, 0.1])
    matrix = sparse.csr_matrix(mask | np.eye(rows, rows + halo, 20, bool))
    sent = rng.choice(rows, min(halo, rows), replace=False)
    tiles, task_rows = Tiles.of([(matrix.indptr, matrix.indices)], rows, 16), 16 << seed % 3
    phases = wavefront(tiles, sent, steps, 32, task_rows)
    # For each row of the two vectors, the number of the basis vector that it holds.
    holds = np.array([[0], [-1]]).repeat(rows, axis=1)
    for phase, tasks in enumerate(phases):
        for step, tile, count in tasks:
            assert 16 * count <= task_rows
            own = slice(16 * tile, 16 * (tile + count))
            x, y, columns = holds[step % 2], holds[1 - step % 2], matrix[own].indices
            assert (x[columns[columns < rows]] == step).all() and (x[own] == step).all()
            assert (y[own] == step - 1).all()
            assert (columns < rows).all() or phase == step + 1
            y[own] = step + 1
        assert (holds[phase % 2, sent] == phase).all()
    assert (holds[0] == steps).all()
