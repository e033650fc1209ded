"""A consistent or varying mass matrix on both back ends, against dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from parkrylov._backends.compiled import kernel
from parkrylov._backends.protocol import NO_UPDATE, Recurrence
from parkrylov._linalg.bounds import Weighting
from parkrylov._linalg.mass import SingularMass
from tests.backends.systems import backend_of, banded, couplings_of, draw, key, loaded, whole

N, BLOCKS = 45, 11


def system(seed):
    rng, is_wave, varies = np.random.default_rng(seed), seed % 2, seed // 2 % 2

    def definite():
        B = banded(rng, N, (-1, 7), 1.0)
        return B + B.conj().T + sparse.diags(1.3 * np.ravel(abs(B + B.conj().T).sum(axis=1)))

    A = {(0,): banded(rng, N), (1,): banded(rng, N)}
    M = {(0,): definite()}
    M |= (
        {(1,): 0.4 * M[0,].multiply(sparse.eye(N)) @ sparse.diags(rng.random(N) / 3)}
        if varies
        else {}
    )
    if is_wave:
        one = sparse.eye(N)
        A = {k: sparse.bmat([[None, one * (k == (0,))], [K, -one]]) for k, K in A.items()}
        M = {k: sparse.block_diag([one * (k == (0,)), each]) for k, each in M.items()}
    for each in (A, M):
        for k in each:
            each[k] = each[k].tocsr()
            each[k].eliminate_zeros()
    return rng, A, M


def kronecker(terms, couplings):
    return sum(np.kron(term.toarray(), couplings[key(k)]) for k, term in terms.items())


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_products_and_loose_steps(comm, seed, tuned):
    rng, A, M = system(seed)
    couplings, x = couplings_of("linear", BLOCKS), draw(rng, A[0,].shape[0], BLOCKS)
    L = np.linalg.solve(kronecker(M, couplings), kronecker(A, couplings))
    with backend_of(comm, A, mass=M, tuned=tuned) as backend:
        assert backend.path == ("tuned" if tuned and kernel.library() else "plain")
        prepared, y = backend.prepare(couplings), backend.new(BLOCKS)
        backend.multiply(loaded(backend, x), NO_UPDATE, prepared, y, [])
        assert_allclose(whole(backend, y).ravel(), L @ x.ravel(), atol=1e-12)

        given = np.eye(3, 2, -1), range(2), loaded(backend, x), prepared, BLOCKS, None, np.ones(2)
        swept = backend.recur(Recurrence(*given, keeps_basis=True, allowed=lambda j: 1e-4))
        q = [whole(backend, vector) for vector in (*swept.basis, swept.last)]
        assert_allclose(whole(backend, swept.total), q[0] + q[1], atol=1e-12)
        for j in range(2):
            error = np.linalg.norm(q[j + 1].ravel() - L @ q[j].ravel())
            charged = 0.0 if swept.faults is None else swept.faults[j].sum()
            assert error <= charged + 1e-11 and charged <= 1e-4
            assert swept.faults is None or error > 1e-9


def in_units(terms, rows, unknowns):
    return {k: sparse.diags(rows) @ each @ sparse.diags(1 / unknowns) for k, each in terms.items()}


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize(("of_rows", "of_unknowns"), [(1e9, 1), (1e-9, 1e9), (1e-3, 1e-14)])
def test_units_change_neither_the_solver_nor_its_accuracy(
    comm, of_rows, of_unknowns, varies, tuned
):
    rng, A, M = system(2 * varies)
    couplings, x = couplings_of("linear", 3), draw(rng, N, 3)
    expected = np.linalg.solve(kronecker(M, couplings), kronecker(A, couplings) @ x.ravel())
    rows, units = (np.resize([1, unit], N) for unit in (of_rows, of_unknowns))
    A, M = in_units(A, rows, units), in_units(M, rows, units)
    with backend_of(comm, A, mass=M, tuned=tuned) as backend:
        assert backend.path == ("tuned" if tuned and kernel.library() else "plain")
        assert backend.product_error < 1e-12
        given, y = loaded(backend, units[:, None] * x), backend.new(3)
        backend.multiply(given, NO_UPDATE, backend.prepare(couplings), y, [])
        assert_allclose((whole(backend, y) / units[:, None]).ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("unit", [1, 1e-15])
def test_units_do_not_decide_whether_a_mass_is_singular(comm, unit):
    rng, units = np.random.default_rng(0), np.resize([1, unit], N)
    links = sparse.diags(rng.random((3, N)), (-1, 1, 2), (N, N))
    singular = sparse.diags(links @ np.ones(N)) - links
    A, b = {(0,): sparse.eye(N)}, draw(rng, N, 1)
    with (
        pytest.raises(SingularMass),
        backend_of(comm, A, mass=in_units({(0,): singular}, units, units)),
    ):
        pass
    M = singular + sparse.eye(N)
    with backend_of(comm, A, mass=in_units({(0,): M}, units, units)) as backend:
        found = backend.solve_mass((units[:, None] * b)[backend.layout.owned], {})
    found = np.concatenate(comm.allgather(found)) / units[:, None]
    assert_allclose(found, np.linalg.solve(M.toarray(), b), atol=1e-12)


@pytest.mark.parametrize("size", [1e-60, 1e60, np.nan])
def test_a_product_beyond_the_range_of_float32(comm, size):
    rng, couplings = np.random.default_rng(0), couplings_of("constant", 3)
    A, M, x = banded(rng, N), sparse.csr_matrix(system(0)[2][0,].real), draw(rng, N, 3)
    with backend_of(comm, {(0,): A}, mass={(0,): M}) as backend:
        y = backend.new(3)
        backend.multiply(loaded(backend, size * x), NO_UPDATE, backend.prepare(couplings), y, [])
        found = whole(backend, y)
    if np.isnan(size):
        assert np.isnan(found).any()
    else:
        assert_allclose(found / size, np.linalg.solve(M.toarray(), A @ x), atol=1e-13)


@pytest.mark.parametrize("size", [1.0, 1e-200, 1e200])
@pytest.mark.parametrize("blocks", [1, 4, 11, 53])
def test_a_real_mass_is_solved_to_rounding_at_any_scale(comm, blocks, size):
    rng = np.random.default_rng(blocks)
    M = sparse.csr_matrix(system(0)[2][0,].real)
    b = size * draw(rng, N, blocks) * np.geomspace(1, 1e-20, blocks)
    with backend_of(comm, {(0,): banded(rng, N)}, mass={(0,): M}) as backend:
        found = np.concatenate(comm.allgather(backend.solve_mass(b[backend.layout.owned], {})))
    assert_allclose(found, np.linalg.solve(M.toarray(), b), atol=1e-14 * size, rtol=0)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_truncation_residual_is_bounded_closely(comm, seed, tuned):
    rng, A, M = system(seed)
    inside, x = couplings_of("linear", BLOCKS), draw(rng, A[0,].shape[0], BLOCKS)
    slope = np.linalg.solve(kronecker(M, inside), kronecker(A, inside) @ x.ravel())
    G = couplings_of("linear", BLOCKS + 1)[key((1,))][BLOCKS:, :BLOCKS]
    varying = M.get((1,), 0 * M[0,])
    lost = (A[1,] @ x - varying @ slope.reshape(x.shape)) @ G.T
    with backend_of(comm, A, mass=M, tuned=tuned, weighting=Weighting.NONE) as backend:
        couplings, y = map(backend.prepare, (inside, {key((1,)): G})), backend.new(1)
        backend.residual(loaded(backend, x), *couplings, y)
        found = whole(backend, y)
    at_ends = [np.linalg.solve((M[0,] + sign * varying).toarray(), lost) for sign in (-1, 1)]
    assert 1 - 1e-12 <= np.linalg.norm(found) / max(map(np.linalg.norm, at_ends)) < 5
    assert not found[: N * (seed % 2)].any()
