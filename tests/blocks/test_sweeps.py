"""Both paths, and each instruction set of the kernel, against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from parkrylov._blocks import kernel, schedule, stencils, tuned
from parkrylov._blocks.operator import NO_UPDATE, Tail, Update
from parkrylov._blocks.vectors import padded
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


@pytest.fixture(params=["native", "portable", "streaming", "plain"])
def path(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(kernel, "instruction_set", lambda: "portable")
    if request.param == "streaming":
        monkeypatch.setattr(tuned, "_STREAM_BYTES", 0)
        monkeypatch.setattr(schedule, "_STRIP_ROWS", 16)
    return {"tuned": request.param != "plain"}


def check_product(comm, rng, matrices, couplings, path, earlier, window, narrower):
    n, blocks = next(iter(matrices.values())).shape[0], len(next(iter(couplings.values())))
    widths = [max(blocks - narrower * (4 - i), 1) for i in range(4)]
    values = [draw(rng, n, width) for width in widths]
    before, after = draw(rng, earlier), draw(rng, window)
    with engine_of(comm, matrices, **path) as (operator, workspace):
        assert operator.path == ("tuned" if path["tuned"] else "plain")
        vectors, y = [filled(operator, workspace, v) for v in values], workspace.new(blocks)
        update = Update(0.5, vectors[3 - earlier : 3], before) if earlier else NO_UPDATE
        last = vectors[4 - window :]
        finish = Update(-2.0, last, after) if window else NO_UPDATE
        sums = operator.multiply(vectors[3], update, operator.prepare(couplings), y, last, finish)
        found = [whole(operator, v.array, padded(blocks)) for v in (vectors[3], y)]
        weights = operator.survey.weights
        metric = np.ones(n) if weights is None else operator.layout.gather(weights) ** 2

    values = np.array([np.pad(v, ((0, 0), (0, blocks - v.shape[1]))) for v in values])
    values[3] = update.scale * values[3] + np.tensordot(before, values[3 - earlier : 3], 1)
    product = finish.scale * times_L(matrices, couplings, values[3])
    product += np.tensordot(after, values[4 - window :], 1)
    for array, expected in zip(found, (values[3], product), strict=True):
        assert_allclose(array[:, :blocks], expected, atol=1e-13 * abs(expected).max())
        assert not array[:, blocks:].any()
    dots = [np.vdot(v, metric[:, None] * product) for v in (product, *values[4 - window :])]
    assert_allclose([sums.y_squared, *sums.dots], dots, rtol=1e-9)
    if earlier:
        assert_allclose(sums.x_squared, metric @ (abs(values[3]) ** 2).sum(axis=1))
    return metric


@pytest.mark.parametrize("shape", SHAPES)
def test_a_product_with_its_update_and_inner_products(comm, path, shape):
    rng = np.random.default_rng(len(shape))
    for n, blocks, earlier, window, narrower in [
        (1, 1, 0, 0, 0),
        (150, 2, 3, 3, 0),
        (150, 7, 0, 3, 0),
        (160, 24, 3, 2, 0),
        (150, 37, 1, 3, 0),
        (150, 13, 3, 4, 3),
    ]:
        matrices = {k: banded(rng, n) for k in SHAPES[shape][1]}
        couplings = couplings_of(shape, blocks)
        check_product(comm, rng, matrices, couplings, path, earlier, window, narrower)


def test_rows_that_repeat_are_stored_once(comm):
    rng = np.random.default_rng(3)
    matrices = {(k,): sparse.kron(sparse.eye(99), banded(rng, 5), "csr") for k in (0, 1)}
    check_product(comm, rng, matrices, couplings_of("linear", 9), {"tuned": True}, 3, 3, 0)
    A = matrices[0,]
    stored = stencils.Stencils.of(A.indptr, A.indices, A.data)
    assert len(stored.values) == A.nnz // 99


@pytest.mark.once
@pytest.mark.parametrize("kinds", [1, 7, 149, 150, 300])
@pytest.mark.parametrize("part", ["value", "imaginary part", "offset", "length"])
def test_rows_that_differ_in_one_part_are_kept_apart(kinds, part):
    n, kind = 300, np.random.default_rng(kinds).permutation(300) % kinds
    lengths = kind if part == "length" else np.full(n, 2)
    starts = np.append(0, np.cumsum(lengths))
    last = np.zeros(starts[-1], int)
    last[1::2] = kind if part != "length" else 0
    offsets = last * (part == "offset")
    values = 1 + last * {"value": 2.0**-52, "imaginary part": 1j}.get(part, 0.0)
    columns = (np.repeat(np.arange(n), lengths) + offsets).astype(np.int32)
    stored = stencils.Stencils.of(starts, columns, values)
    assert len(stored.starts) - 1 == (kinds if kinds < n / 2 else n)
    for row, found in enumerate(stored.kinds):
        given, kept = slice(*starts[row : row + 2]), slice(*stored.starts[found : found + 2])
        assert np.array_equal(stored.offsets[kept], offsets[given])
        assert np.array_equal(stored.values[kept], values[given])


def test_inner_products_of_a_badly_scaled_system_are_weighted(comm, path):
    rng = np.random.default_rng(0)
    wave = sparse.kron(sparse.eye(90), [[0, 1], [-1e6, 0]], "csr").astype(SCALAR)
    matrices = {(0,): wave, (1,): banded(rng, 180, (0,))}
    metric = check_product(comm, rng, matrices, couplings_of("linear", 12), path, 3, 3, 0)
    assert metric.min() == pytest.approx(1) and metric.max() > 1e4


def test_combinations_and_their_tail(comm, path):
    rng, n, widths = np.random.default_rng(1), 70, [1, 3, 6, 9, 9, 9, 9, 9, 9]
    values = [draw(rng, n, width) for width in widths]
    rows, stations = draw(rng, 2, len(widths)), draw(rng, len(widths), 4)
    with engine_of(comm, {(0,): banded(rng, n)}, **path) as (operator, workspace):
        basis = [filled(operator, workspace, v) for v in values]
        targets, out = [workspace.new(9).array for _ in rows], workspace.new(4 * 4)
        operator.combine(basis, rows, targets, Tail(5, 9, stations, out))
        found, tail = [whole(operator, t, 9) for t in targets], whole(operator, out.array, 16)
    values = np.array([np.pad(v, ((0, 0), (0, 9 - v.shape[1]))) for v in values])
    assert_allclose(found, np.tensordot(rows, values, 1), atol=1e-13)
    expected = np.einsum("jrk,js->rks", values[:, :, 5:], stations)
    assert_allclose(tail.reshape(n, 4, 4), expected, atol=1e-13)


def test_the_basis_is_made_of_petsc_vecs(comm):
    rng = np.random.default_rng(2)
    values = draw(rng, 30, 5)
    with engine_of(comm, {(0,): banded(rng, 30)}) as (operator, workspace):
        vector = filled(operator, workspace, values)
        assert vector.vec.norm() == pytest.approx(np.linalg.norm(values))
        assert_allclose(operator.gram(vector.array)[:5, :5], values.conj().T @ values)
        assert_allclose(operator.block_norms(vector.array)[:5], np.linalg.norm(values, axis=0))


def test_a_product_overwrites_what_its_vector_held(comm, path):
    rng = np.random.default_rng(4)
    matrices, values = {(0,): banded(rng, 40)}, draw(rng, 40, 3)
    with engine_of(comm, matrices, **path) as (operator, workspace):
        x, y = filled(operator, workspace, values), workspace.new(3)
        for _ in range(2):
            operator.multiply(x, NO_UPDATE, operator.prepare({(0,): np.eye(3)}), y, [])
        assert_allclose(whole(operator, y.array, 3), matrices[0,] @ values, atol=1e-13)
