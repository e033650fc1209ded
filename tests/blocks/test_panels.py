"""Sums of panels and their values, in each instruction set that the CPU has, against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parkrylov._blocks import kernel
from parkrylov._blocks.panels import (
    PANEL_BLOCKS,
    add_combinations,
    joined,
    new_panels,
    take_apart,
    weighted_sum,
)
from tests.blocks.systems import draw

pytestmark = [pytest.mark.once, pytest.mark.usefixtures("instruction_set")]
ROWS = [0, 1, 7, 16, 102]


def drawn(rng, count, rows, is_single):
    panels = new_panels(count, rows, is_single)
    panels[:] = draw(rng, *panels.shape)
    return panels


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("fields", [1, 2])
def test_combinations_are_added_with_one_rounding(is_single, fields):
    rng = np.random.default_rng(is_single)
    for count in range(15):
        rows, depth = ROWS[count % 5], int(rng.integers(0, 19))
        stash = drawn(rng, depth, rows, is_single)
        sums = drawn(rng, count, fields * stash.shape[1], is_single)
        is_fresh, weights = rng.random(count) < 0.4, rng.standard_normal((count, fields, depth))
        right = np.einsum("sfj,jrb->srfb", weights, stash).reshape(sums.shape)
        right += sums * ~is_fresh[:, None, None]
        sums[is_fresh] = np.nan
        squares = add_combinations(list(sums), is_fresh, weights, stash)
        assert_allclose(sums, right, np.finfo(sums.dtype).eps / 2, 1e-13)
        assert_allclose(squares, is_single * (abs(right) ** 2).sum(axis=(1, 2)))


@pytest.mark.parametrize("fields", [1, 2])
def test_rough_sums_round_as_they_are_said_to(fields):
    rng = np.random.default_rng(fields)
    for count in range(1, 15):
        stash = drawn(rng, 3 * count, ROWS[1 + count % 4], True)
        sums = drawn(rng, count, fields * stash.shape[1], True)
        is_fresh, weights = rng.random(count) < 0.4, rng.normal(size=(count, fields, len(stash)))
        terms = np.einsum("sfj,jrb->jsrfb", weights, stash).reshape(-1, *sums.shape)
        right = terms.sum(axis=0) + sums * ~is_fresh[:, None, None]
        squares = add_combinations(list(sums), is_fresh, weights, stash, is_rough=True)
        rounded = np.hypot(np.linalg.norm(np.cumsum(terms, axis=0)), np.linalg.norm(right))
        assert 0 < np.linalg.norm(sums - right) <= np.finfo(np.float32).eps * rounded
        assert_allclose(squares, (abs(right) ** 2).sum(axis=(1, 2)), 1e-5)


@pytest.mark.parametrize("rows", [*ROWS, 20_000])
def test_blocks_are_taken_apart_and_padded_with_zeros(rows):
    rng = np.random.default_rng(rows)
    blocks = draw(rng, 2 * rows, PANEL_BLOCKS + 1)[1::2]
    panels = [drawn(rng, 1, rows, is_single)[0] for is_single in (False, True, True)]
    squares = take_apart(blocks, 0.3, panels)
    right = np.zeros((len(panels[0]), 3 * PANEL_BLOCKS), blocks.dtype)
    right[:rows, : blocks.shape[1]] = 0.3 * blocks
    assert_allclose(np.hstack(panels), right, 1e-7)
    assert_allclose(squares, [np.linalg.norm(part) ** 2 for part in np.hsplit(right, 3)])


@pytest.mark.parametrize("has_kernel", [True, False])
@pytest.mark.parametrize("rows", ROWS)
def test_values_of_panels_in_any_precision(monkeypatch, has_kernel, rows):
    if not has_kernel:
        monkeypatch.setattr(kernel, "library", lambda: None)
    rng = np.random.default_rng(rows)
    for count in range(1, 8):
        given = [drawn(rng, 1, rows, rng.random() < 0.6)[0, :rows] for _ in range(count)]
        # As the other kind of PETSc reads them from a file.
        for panels in (given, [given[0].real, *given[1:]], [panel * 1j for panel in given]):
            array, blocks = np.hstack(panels), count * PANEL_BLOCKS - count % 2
            assert_array_equal(joined(panels), array)
            assert joined(panels).real.dtype == float
            for weights in np.outer([1, 1 - 2j], rng.standard_normal(blocks)):
                weights = np.real_if_close(weights)
                right = 0.3 * (array[:, :blocks] @ weights)
                assert_allclose(weighted_sum(panels, weights, 0.3), right, atol=1e-13)
