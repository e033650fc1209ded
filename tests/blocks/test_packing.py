"""Rows that end in singles, against a cast by numpy."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from parkrylov._blocks.packing import Packing
from tests.conftest import COMPLEX

pytestmark = [pytest.mark.once, pytest.mark.skipif(COMPLEX, reason="singles are for real scalars")]


@pytest.mark.parametrize("seed", range(20))
def test_blocks_keep_their_places_through_any_packings(seed):
    rng = np.random.default_rng(seed)
    rows, blocks = rng.choice([0, 1, 3000]), int(rng.integers(1, 30))
    array, before = rng.standard_normal((rows, blocks)), Packing(blocks)
    right = array.copy()
    array = [array, np.asfortranarray(array), np.hstack([array, array])[:, :blocks]][seed % 3]
    for is_last in (False, False, True):
        blocks = int(-(-blocks // 4) * 4 + 4 * rng.integers(4))
        packing = Packing(blocks, 0 if is_last else 8 * int(rng.integers((blocks + 7) // 8)))
        array = packing.fill(np.full((rows, packing.stored), np.nan), array, before, 2.0)
        right, before = np.pad(2 * right, ((0, 0), (0, blocks - right.shape[1]))), packing
        right[:, packing.precise :] = right[:, packing.precise :].astype(np.float32)
    assert_array_equal(array, right)


def test_the_first_blocks_fill_whole_registers():
    found = [Packing(36, 24).first(blocks) for blocks in (3, 12, 13, 20, 21, 36)]
    right = [(4, 0), (12, 0), (20, 8), (20, 8), (28, 16), (36, 24)]
    assert found == [Packing(*numbers) for numbers in right]
