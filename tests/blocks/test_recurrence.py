"""Passages of several steps, in each instruction set that the CPU has, against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from parkrylov._blocks.packing import Packing
from parkrylov._blocks.panels import PANEL_BLOCKS, is_single, joined, new_panels
from parkrylov._blocks.recurrence import recur
from parkrylov._blocks.vectors import aligned
from parkrylov._blocks.wavefront import MOST_TASK_ROWS
from parkrylov._parallel.petsc import SCALAR
from tests.blocks.systems import (
    SHAPES,
    banded,
    couplings_of,
    draw,
    engine_of,
    filled,
    times_L,
    whole,
)
from tests.conftest import COMPLEX

pytestmark = pytest.mark.usefixtures("instruction_set")
PASSAGES = (range(1), range(1, 2), range(2, 8), range(8, 10))


def blank_stash(steps, like):
    """Panels of either precision for each step; none for a vector that is narrower than one."""
    columns = [
        new_panels(steps, len(like), p % 3 > 0) for p in range(like.shape[1] // PANEL_BLOCKS)
    ]
    for column in columns:
        column[:] = np.nan
    return list(zip(*columns, strict=True))


def check(comm, rng, matrices, couplings, target_count=2, active=None, singles=0, cancels=False):
    """Past `active` blocks, the first vector holds entries that must not count."""
    n, blocks = next(iter(matrices.values())).shape[0], len(next(iter(couplings.values())))
    steps = PASSAGES[-1].stop
    H = np.triu(np.tril(rng.uniform(2, 4, (steps + 1, steps)), 1), -1)
    H[range(1, steps - 1, 2), range(2, steps, 2)] = 0
    basis, weights = [draw(rng, n, blocks)], rng.standard_normal((steps, target_count))
    given, live = basis[0], np.arange(blocks) < (active or blocks)
    basis[0] = live * given
    for j in range(steps):
        known = np.tensordot(H[: j + 1, j], basis, 1)
        basis.append(live * (times_L(matrices, couplings, basis[j]) - known) / H[j + 1, j])

    with engine_of(comm, matrices) as (operator, workspace):
        packing, plain = Packing(blocks, singles), filled(operator, workspace, given).array
        pair = [workspace.new(packing.stored), workspace.new(packing.stored)]
        packing.fill(pair[0].array, plain, Packing(blocks))
        targets = [aligned(pair[0].array.shape) for _ in range(target_count)]
        for undefined in (pair[1].array, *targets):
            undefined[:] = np.nan
        prepared = operator.prepare(couplings)
        rows = packing, active or blocks
        stash = blank_stash(steps, plain)
        norms = [
            recur(operator, prepared, pair, H, j, targets, weights, *rows, stash[j.start : j.stop])
            for j in PASSAGES
        ]
        stashed = [whole(operator, joined(panels)[: len(plain)], blocks) for panels in stash]
        pair[0].array[:, packing.first(active or blocks).stored :] = 0
        found = [
            whole(operator, Packing(blocks).fill(plain.copy(), array, packing), plain.shape[1])
            for array in (pair[0].array, *targets)
        ]
        scaling = operator.survey.weights
        scaling = np.ones((n, 1)) if scaling is None else operator.layout.gather(scaling)[:, None]

    rtol = 2e-3 if singles else 1e-9
    for array, right in zip(
        found, [basis[-1], *np.tensordot(weights.T, basis[:-1], 1)], strict=True
    ):
        # Singles keep the rounding of the largest vector, even if later ones cancel.
        size = max(abs(right).max(), np.abs(basis).max() if cancels else 0)
        assert_allclose(array[:, :blocks], right, atol=1e-3 * rtol * size)
        assert not array[:, blocks:].any()
    if stash:
        in_singles = np.repeat([is_single(panel) for panel in stash[0]], PANEL_BLOCKS)[:blocks]
        allowed = 1e-3 * rtol * np.abs(basis).max() + 1e-7 * in_singles * np.abs(basis[:-1])
        assert np.all((abs(np.array(stashed) - basis[:-1]) <= allowed)[..., live])
        squares = (np.abs(basis[:-1]) ** 2).sum(axis=1)
        right = np.add.reduceat(squares, range(0, blocks, PANEL_BLOCKS), axis=1)
        assert_allclose(np.vstack([each.stashed for each in norms]), right, rtol)
    sizes = np.hstack([each.vectors for each in norms])
    assert_allclose(sizes, [np.linalg.norm(scaling * q) for q in basis[1:]], rtol)
    right = [np.linalg.norm(scaling * q[:, blocks - singles :]) for q in basis[1:]]
    assert_allclose(np.hstack([each.singles for each in norms]), right, rtol)
    for each, passage in zip(norms, PASSAGES, strict=True):
        right = np.linalg.norm(scaling * basis[passage.stop], axis=0)
        assert_allclose(each.last_blocks, right, rtol)
    for powers in filter(any, matrices):
        right = [np.linalg.norm(scaling * (matrices[powers] @ q), axis=0) for q in basis[:-1]]
        assert_allclose(np.vstack([each.products[powers] for each in norms]), right, rtol)
    return scaling


@pytest.mark.parametrize("shape", SHAPES)
def test_the_vectors_their_sums_and_their_norms(comm, shape):
    rng = np.random.default_rng(len(shape))
    for n, blocks, targets in [(1, 1, 1), (150, 4, 3), (333, 8, 1), (160, 23, 2), (90, 72, 1)]:
        matrices = {k: banded(rng, n) for k in SHAPES[shape][1]}
        check(comm, rng, matrices, couplings_of(shape, blocks), targets)


@pytest.mark.parametrize("shape", SHAPES)
def test_blocks_that_are_not_active_count_as_zero(comm, shape):
    rng = np.random.default_rng(len(shape))
    matrices = {k: banded(rng, 100, range(-5, 6)) for k in SHAPES[shape][1]}
    for blocks, active in [(8, 4), (23, 12), (72, 40)]:
        check(comm, rng, matrices, couplings_of(shape, blocks), active=active)


@pytest.mark.parametrize("fields", [1, 2, 3])
def test_a_grid_whose_rows_repeat(comm, fields):
    rng, nodes = np.random.default_rng(fields), 400
    grid = sparse.diags([1, 0.5, -2, 0.3, 1], [-20, -1, 0, 1, 20], (nodes, nodes))
    constant = sparse.kron(grid, rng.standard_normal((fields, fields)), "csr").astype(SCALAR)
    matrices = {(0,): constant, (1,): banded(rng, nodes * fields, (0, 1)).real.astype(SCALAR)}
    for blocks in (2, 4, 8, 16, 24, 32, 40):
        check(comm, rng, matrices, couplings_of("linear", blocks))
    check(comm, rng, matrices, couplings_of("linear", 16), active=8)


@pytest.mark.parametrize("entries", range(10))
def test_like_rows_with_a_parameter_on_the_boundary(comm, entries):
    rng, nodes, fields = np.random.default_rng(entries), 150, 1 + entries % 4
    n, shape = nodes * fields, ("linear", "cubic")[entries % 2]
    offsets = [0, 1, -1, 20, -20, 2, -2, 7, -7][:entries]
    corner = sparse.diags(1.0 * (np.arange(nodes) == 0))
    line = sum((rng.normal() * sparse.eye(nodes, k=k) for k in offsets), corner)
    constant = sparse.kron(line, np.diag(1.0 + np.arange(fields)), "csr").astype(SCALAR)
    boundary = sparse.diags(1.0 * (np.arange(n) % 37 == 0))
    matrices = {
        k: boundary @ banded(rng, n, (0, 1)) if any(k) else constant for k in SHAPES[shape][1]
    }
    for blocks, active in [
        (2, None),
        (4, None),
        (8, 4),
        (12, None),
        (8, None),
        (40, 16),
        (40, None),
    ]:
        check(comm, rng, matrices, couplings_of(shape, blocks), 1 + entries % 3, active)


def test_runs_that_are_longer_than_a_task(comm):
    rng, n = np.random.default_rng(0), 3 * MOST_TASK_ROWS + 5
    line = sparse.diags([1, -2, 0.3], [-1, 0, 1], (n, n), "csr", SCALAR)
    end = sparse.csr_matrix(([1], ([0], [0])), (n, n), SCALAR)
    for blocks in (4, 40):
        check(comm, rng, {(0,): line, (1,): end}, couplings_of("linear", blocks))


@pytest.mark.skipif(COMPLEX, reason="singles are for real scalars")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_grid", [False, True])
@pytest.mark.parametrize(
    "rows, cancels",
    [
        ([(12, 8, 12), (36, 24, 28), (40, 16, 8), (124, 80, 124)], False),
        ([(40, 16, 40), (40, 32, 24), (168, 160, 168)], True),
    ],
    ids=["in fours", "in eights"],
)
def test_blocks_in_single_precision(comm, shape, is_grid, rows, cancels):
    rng, n = np.random.default_rng(len(shape)), 200
    matrices = {k: banded(rng, n) for k in SHAPES[shape][1]}
    if is_grid:
        line = sparse.diags([1, 0.5, -2, 0.3], [-20, -1, 0, 1], (n // 2, n // 2))
        constant = sparse.kron(line, [[0, 0.1], [-3, 1]], "csr")
        boundary = sparse.diags(1.0 * (np.arange(n) % 37 == 0))
        matrices = {k: boundary @ matrix if any(k) else constant for k, matrix in matrices.items()}
    for blocks, singles, active in rows:
        couplings = couplings_of(shape, blocks)
        check(comm, rng, matrices, couplings, 1 + blocks % 3, active, singles, cancels)


def test_the_norms_of_a_badly_scaled_system_are_weighted(comm):
    rng = np.random.default_rng(0)
    wave = sparse.kron(sparse.eye(90), [[0, 1e-3], [-1e3, 0]], "csr").astype(SCALAR)
    for shape in ("linear", "cubic"):
        matrices = {k: banded(rng, 180, (0,)) if any(k) else wave for k in SHAPES[shape][1]}
        assert check(comm, rng, matrices, couplings_of(shape, 12)).max() > 100
