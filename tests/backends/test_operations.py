"""Every operation of both back ends on random operators, against dense algebra."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from parkrylov._backends.protocol import NO_UPDATE, Recurrence, Update
from tests.backends.systems import (
    SHAPES,
    backend_of,
    banded,
    couplings_of,
    draw,
    key,
    loaded,
    times_L,
    whole,
    widened,
)

FORMS = ["general", "shuffled", "wave", "wave with coupled damping"]
SEEDS = range(len(FORMS) * len(SHAPES))


@dataclass
class Case:
    rng: np.random.Generator
    shape: str
    matrices: dict
    outputs: np.ndarray
    # The rows that a force acts on: all, or the velocities of a wave.
    forced: np.ndarray

    @property
    def size(self):
        return self.outputs.shape[1]

    def values(self, blocks):
        return draw(self.rng, self.size, blocks)


def case_of(seed):
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    shape, n = list(SHAPES)[seed // len(FORMS) % len(SHAPES)], int(rng.integers(60, 330))

    def term(powers, offsets=(-19, -1, 0, 1, 19)):
        return banded(rng, n, offsets, rng.choice([1.0, 0.03]) if any(powers) else 1.0) / 4

    matrices = {powers: term(powers) for powers in SHAPES[shape][1]}
    if form.startswith("wave"):
        offsets = (-1, 0, 1) if "coupled" in form else (0,)
        # Positions are far smaller than velocities, so the norm has weights.
        matrices = {
            k: sparse.bmat(
                [[None, sparse.eye(n) * 0.01 * (not any(k))], [100 * K, term(k, offsets)]]
            )
            for k, K in matrices.items()
        }
    size = next(iter(matrices.values())).shape[0]
    order = np.arange(size) if form == "general" else rng.permutation(size)
    matrices = {k: A.tocsr()[order][:, order] for k, A in matrices.items()}
    for matrix in matrices.values():
        matrix.eliminate_zeros()
    outputs = draw(rng, 3, size) * (rng.random((3, size)) < 0.05)
    return Case(rng, shape, matrices, outputs, order >= size - n)


def weights_of(backend):
    weights = backend.bounds.weights
    return 1.0 if weights is None else backend.layout.gather(weights)[:, None]


def assert_close(found, expected, tolerance=1e-12):
    assert_allclose(found, expected, 0, tolerance * abs(np.asarray(expected)).max(initial=0))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_product_with_updates_and_inner_products(comm, tuned, seed):
    case = case_of(seed)
    blocks = int(case.rng.integers(1, 60))
    widths = np.sort(case.rng.integers(1, blocks + 1, 3))
    couplings, (p, q, x), c = (
        couplings_of(case.shape, blocks),
        map(case.values, widths),
        draw(case.rng, 3),
    )
    with backend_of(comm, case.matrices, tuned=tuned) as backend:
        assert backend.path == ("tuned" if tuned else "plain")
        vp, vq, vx = (loaded(backend, each, room=blocks * (seed % 2)) for each in (p, q, x))
        vy, w = backend.new(blocks), weights_of(backend)
        update, finish = Update(0.5, [vp], c[:1]), Update(-2.0, [vq, vx], c[1:])
        sums = backend.multiply(vx, update, backend.prepare(couplings), vy, [vp, vx], finish)
        p, q, x = (widened(each, blocks) for each in (p, q, x))
        x = 0.5 * x + c[0] * p
        y = -2 * times_L(case.matrices, couplings, x) + c[1] * q + c[2] * x
        assert_close(whole(backend, vx, blocks), x)
        assert_close(whole(backend, vy), y)
        pairs = [(x, x), (y, y), (p, y), (x, y)]
        expected = [np.vdot(w * left, w * right) for left, right in pairs]
        assert_close([sums.x_squared, sums.y_squared, *sums.dots], expected)

        sums, y = backend.project(vy, Update(3.0, [vp], c[:1]), [vq]), 3 * y + c[0] * p
        assert_close([sums.y_squared, *sums.dots], [np.vdot(w * v, w * y) for v in (y, q)])
        assert backend.project(vy, NO_UPDATE, []).y_squared == pytest.approx(sums.y_squared)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_combinations_norms_and_outputs(comm, tuned, seed):
    case = case_of(seed)
    blocks = int(case.rng.integers(3, 40))
    first, c = 2 * int(case.rng.integers(blocks // 2)), draw(case.rng, 2, 3)
    values = [case.values(count) for count in (1, blocks // 2, blocks)]
    with backend_of(comm, case.matrices, case.outputs, tuned=tuned) as backend:
        vectors, w = [loaded(backend, each) for each in values], weights_of(backend)
        targets = [backend.new(blocks - first) for _ in c]
        backend.combine([Update(0.0, vectors, row) for row in c], targets, first)
        expected = np.tensordot(c, [widened(each, blocks) for each in values], 1)[..., first:]
        assert_close([whole(backend, target) for target in targets], expected)
        x, last = values[-1], vectors[-1]
        assert_close(backend.block_norms(last), np.linalg.norm(w * x, axis=0))
        assert_close(backend.gram(last), (w * x).conj().T @ (w * x))
        assert_close(backend.reduce(backend.observe(last)), (case.outputs @ x).T)
        chosen = case.rng.permutation(blocks)[:3]
        parts = [np.empty((backend.layout.local_size, count), x.dtype) for count in (1, 2)]
        backend.store(last, chosen, parts)
        assert np.array_equal(np.hstack(parts), x[backend.layout.owned][:, chosen])


def recurrence_matrix(rng, steps):
    H = np.diag(rng.uniform(-1, 0, steps + 1)) + np.diag(rng.uniform(1, 2, steps), -1)
    return (H + np.diag(rng.uniform(-1, 0, steps) * (np.arange(steps) % 2 == 0), 1))[:, :-1]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_recurrence_that_widens_and_drops_blocks(comm, tuned, seed):
    case = case_of(seed)
    rng, narrow = case.rng, int(case.rng.integers(1, 12))
    wide, kept, tolerance = narrow + int(rng.integers(0, 70)), 8, 1e-12
    # The steps, with their blocks.
    sweeps = [(range(4), narrow), (range(4, 10), wide), (range(10, 14), wide)]
    sweeps += [(range(14, 16), kept)] * (wide > kept)
    H, coordinates = recurrence_matrix(rng, 16), rng.standard_normal(16)
    q, b = [case.values(narrow)], [case.values(1) for _ in range(rng.integers(3))]
    b = [each * case.forced[:, None] for each in b] if rng.random() < 0.6 else b
    weights = draw(rng, 16, len(b)) * (np.arange(16) < rng.choice([1, 7, 16]))[:, None]
    with backend_of(comm, case.matrices, case.outputs, tuned=tuned) as backend:
        latest, total, w = loaded(backend, q[0]), None, weights_of(backend)
        source = backend.sources([loaded(backend, each) for each in b], weights)
        for steps, blocks in sweeps:
            couplings = couplings_of(case.shape, max(blocks, latest.blocks))
            if blocks < latest.blocks:
                latest = replace(latest, blocks=blocks, width=blocks)
            keeps = bool(rng.integers(2))
            given = latest, backend.prepare(couplings), blocks, total, coordinates, source
            swept = backend.recur(Recurrence(H, steps, *given, keeps_basis=keeps, observes=True))
            latest, total, q[-1] = swept.last, swept.total, widened(q[-1], blocks)
            for j in steps:
                y = times_L(case.matrices, couplings, q[j])[:, :blocks] - H[j, j] * q[j]
                y -= H[j - 1, j] * q[j - 1] if j % 2 else 0
                y += sum(c * widened(each, blocks) for c, each in zip(weights[j], b, strict=True))
                q.append(y / H[j + 1, j])
            read, made = np.array(q[steps.start : -1]), np.array(q[steps.start + 1 :])
            assert_close(w * whole(backend, latest), w * q[-1], tolerance)
            assert_close(swept.norms, np.linalg.norm(w * made, axis=1), tolerance)
            assert_close(
                backend.reduce(swept.outputs), (case.outputs @ read).swapaxes(1, 2), tolerance
            )
            assert_close(
                [whole(backend, v, blocks) for v in swept.basis], read if keeps else [], tolerance
            )
            backend.pool.free(*swept.basis)
            for powers in filter(any, case.matrices):
                bounds = swept.product_norms[key(powers)]
                norms = np.array(
                    [np.linalg.norm(w * (case.matrices[powers] @ x), axis=0) for x in read]
                )
                slack = tolerance * norms.max()
                assert np.all(norms <= bounds + slack) and bounds.max() <= 3 * norms.max()
        expected = sum(c * widened(x, wide) for c, x in zip(coordinates, q[:-1], strict=False))
        assert_close(w * whole(backend, total), w * expected, tolerance)


def test_a_zero_operator(comm, tuned):
    with backend_of(comm, {(0,): sparse.csr_matrix((9, 9))}, tuned=tuned) as backend:
        x, y = loaded(backend, np.ones((9, 3))), backend.new(3)
        sums = backend.multiply(x, NO_UPDATE, backend.prepare({}), y, [x])
        assert not whole(backend, y).any() and sums.y_squared == 0
