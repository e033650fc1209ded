import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from parkrylov._krylov.arnoldi import Arnoldi
from parkrylov._parallel.petsc import SCALAR
from parkrylov._small.expansion import Expansion
from parkrylov._small.families import Chebyshev
from tests.backends.systems import backend_of, draw, key, loaded, times_L, whole

BLOCKS = 12
EXPANSION = Expansion.spanning((Chebyshev,), [(BLOCKS - 1,)])


def transport(n):
    stencils = {(0,): [1, -2, 1], (1,): [-0.5, 0, 0.5]}
    return {k: sparse.diags(s, [-1, 0, 1], (n, n), "csr", SCALAR) for k, s in stencils.items()}


def iterate(comm, matrices, u0, steps, window, tuned=True):
    """The process, its basis as vectors by rows by blocks, and the count of reductions."""
    couplings = {key(k): key(k).coupling(EXPANSION) for k in matrices}
    with backend_of(comm, matrices, tuned=tuned) as backend:
        start = loaded(backend, u0[:, None])
        arnoldi = Arnoldi(backend, couplings, start, np.linalg.norm(u0), window=window)
        while arnoldi.steps < steps and not arnoldi.broke_down:
            arnoldi.step()
        reductions = backend.counts.reductions
        arnoldi.finish()
        Q = np.array([whole(backend, q, BLOCKS) for q in arnoldi.basis])
    products = [times_L(matrices, couplings, q) for q in Q[:-1]]
    assert_allclose(products, np.tensordot(arnoldi.H.T, Q, 1), atol=1e-13)
    return arnoldi, Q.reshape(len(Q), -1), reductions


@pytest.mark.parametrize("tuned", [True, False])
def test_full_gram_schmidt_gives_an_orthonormal_basis(comm, tuned):
    u0 = draw(np.random.default_rng(0), 90)
    arnoldi, Q, reductions = iterate(comm, transport(90), u0, 40, None, tuned)
    assert_allclose(Q.conj() @ Q.T, np.eye(41), atol=1e-13)
    assert [q.blocks for q in arnoldi.basis] == [min(j + 1, BLOCKS) for j in range(41)]
    assert reductions <= 2 * 40


@pytest.mark.parametrize("tuned", [True, False])
def test_a_window_keeps_neighbours_apart_with_one_reduction_a_step(comm, tuned):
    u0 = draw(np.random.default_rng(0), 90)
    arnoldi, Q, reductions = iterate(comm, transport(90), u0, 40, 3, tuned)
    assert reductions == 40
    assert not np.triu(arnoldi.H, 3).any()
    norms = np.linalg.norm(Q, axis=1)
    assert norms.min() > 0.5 and norms.max() < 2
    cosines = abs(Q.conj() @ Q.T) / np.outer(norms, norms)
    nearby = np.concatenate([cosines.diagonal(k) for k in (1, 2, 3)])
    # Some forecasts were good enough to stay as they were.
    assert 1e-6 < nearby.max() < 0.55


@pytest.mark.parametrize("window", [None, 3])
def test_cancellation_calls_for_another_pass(comm, window):
    matrices = {(0,): sparse.diags(1 + 1e-9 * np.arange(20), format="csr", dtype=SCALAR)}
    _, Q, reductions = iterate(comm, matrices, np.ones(20), 2, window)
    assert reductions > 2
    assert_allclose(Q.conj() @ Q.T, np.eye(3), atol=1e-11)


@pytest.mark.parametrize("window", [None, 3])
def test_an_invariant_space_ends_the_process(comm, window):
    matrices = {(0,): sparse.eye(4, k=-1, format="csr", dtype=SCALAR)}
    arnoldi, Q, _ = iterate(comm, matrices, np.eye(4)[0], 9, window)
    assert arnoldi.broke_down and arnoldi.steps == 4 and not Q[-1].any()
