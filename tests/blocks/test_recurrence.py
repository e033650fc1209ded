"""Passages of several steps, in each instruction set that the CPU has, against numpy."""

import numpy as np
import pytest
from scipy import sparse

from parkrylov._blocks.wavefront import MOST_TASK_ROWS
from parkrylov._parallel.petsc import SCALAR
from tests.blocks.passages import check
from tests.blocks.systems import (
    SHAPES,
    banded,
    couplings_of,
    engine_of,
)
from tests.conftest import COMPLEX

pytestmark = pytest.mark.usefixtures("instruction_set")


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


@pytest.mark.parametrize("entries", range(2, 9))
@pytest.mark.parametrize("shape", ["linear", "taylor"])
def test_a_parameter_on_every_row_of_a_grid_whose_values_vary(comm, entries, shape):
    rng, fields = np.random.default_rng(entries), 1 + (entries == 5)
    nodes, offsets = 300, [0, 1, -1, 9, -9, 2, -2, 4][:entries]

    def varying(offsets):
        line = sparse.diags([rng.normal(size=nodes - abs(k)) for k in offsets], offsets)
        return sparse.kron(line, sparse.diags(300.0 ** np.arange(fields) / 300), "csr")

    # Each has an entry that the other lacks.
    matrices = {(0,): varying(offsets[:-1]), (1,): varying(offsets[1:])}
    matrices = {k: matrix.astype(SCALAR) for k, matrix in matrices.items()}
    with engine_of(comm, matrices) as (operator, _):
        is_joint = entries in (3, 5, 6, 7) and not COMPLEX and operator.layout.local_size > 0
        assert (operator.joint is not None) == is_joint
    for blocks, active in [(2, None), (4, None), (12, 8), (20, None), (32, None), (72, None)]:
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
