"""The a priori bounds hold, are the printed formulas, and rest on the right norms."""

from decimal import Decimal
from itertools import product
from math import e, exp, factorial, inf, sqrt

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse

from parkrylov import InputError, bounds, infinite_arnoldi
from tests.paper import dense

POINTS = (0.05, -0.7, 1.0, np.exp(1j), 1.4, -1.2j)
ROUNDING = 1e-13


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(("seed", "t", "scale"), [(0, 0.02, 1.0), (1, 0.3, 2.0), (2, 1.0, 0.8)])
def test_each_bound_holds_on_a_random_problem(degree, seed, t, scale):
    A, u0 = dense.random_problem(seed, degree, size=4)
    norms = bounds.measure(A, u0)
    run = infinite_arnoldi(A, u0, steps=7, scale=scale)
    c = dense.exact_coefficients(A, u0, t, 1 + 6 * degree)
    solutions = [dense.exact(A, u0, t, eps) for eps in POINTS]

    L = dense.block_toeplitz(A, 9, scale)
    assert norm(L, 2) <= bounds.operator_norm(norms, scale=scale)
    assert dense.log_norm(L) <= bounds.operator_log_norm(norms, scale=scale)
    for index, coefficient in enumerate(c):
        assert norm(coefficient) <= bounds.coefficient(norms, t, index) + ROUNDING
    for eps, u in zip(POINTS, solutions, strict=True):
        partial_sums = np.cumsum(eps ** np.arange(len(c))[:, None] * c, axis=0)
        for terms, missed in enumerate(norm(u - partial_sums, axis=1) - ROUNDING, 1):
            assert missed <= bounds.remainder(norms, t, eps, terms)
            assert degree > 1 or missed <= bounds.remainder_linear(norms, t, eps, terms)
    for p in (1, 2, 4, 7):
        found = run.coefficients(t, steps=p)
        wrong, powers = found - c[: len(found)], np.arange(len(found))
        together = norm(wrong / scale ** powers[:, None])
        assert together <= bounds.krylov_coefficients(norms, t, p, scale=scale) + ROUNDING
        for eps, u in zip(POINTS, solutions, strict=True):
            options = {"t": t, "eps": eps, "steps": p, "scale": scale}
            assert norm(eps**powers @ wrong) <= bounds.krylov(norms, **options) + ROUNDING
            assert norm(eps**powers @ found - u) <= bounds.total(norms, **options) + ROUNDING


def worst_coefficients(degree, t, count):
    """Of exp(t (ε + … + ε^N)). No problem with μ(A0) = 0 and norms of 1 has larger ones."""
    c = [1.0]
    for k in range(1, count):
        c.append(t / k * sum(j * c[k - j] for j in range(1, min(degree, k) + 1)))
    return np.array(c)


@pytest.mark.once
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 8])
def test_the_bounds_hold_in_the_worst_case(degree):
    """So the printed factor 1/|ε| is enough for N ≥ 3, although its proof is not."""
    norms = bounds.Norms((0.0, *[1.0] * degree), 0.0)
    for t in (1e-6, 1e-3, 0.05, 0.5, 3.0):
        c = worst_coefficients(degree, t, 400)
        assert all(c[k] <= bounds.coefficient(norms, t, k) for k in range(30))
        for eps in (1e-6, 1e-3, 0.1, 0.5, 0.99, 1.0, 1.01, 1.3):
            tails = np.cumsum((c * eps ** np.arange(400))[::-1])[::-1] * (1 - 1e-12)
            for k in range(1, 30):
                assert tails[k] <= bounds.remainder(norms, t, eps, k)
                assert degree > 1 or tails[k] <= bounds.remainder_linear(norms, t, eps, k)


def printed_remainder(degree, a, mu, t, eps, k):
    """With 1/(−1)! = 0."""
    C2 = eps**degree * e * degree * t * a
    C1 = eps ** np.sign(eps - 1) * exp(t * (mu + e * degree * a) + C2 - 1)
    return C1 * sum(C2**j / factorial(j - 1) for j in k // degree + np.arange(degree) if j)


@pytest.mark.once
def test_the_printed_remainder_fails_with_fewer_than_N_terms():
    t = eps = 1e-3
    true = np.expm1(t * (eps + eps**2 + eps**3))
    ours = bounds.remainder(bounds.Norms((0, 1, 1, 1), 0), t, eps, 1)
    assert 100 * printed_remainder(3, 1, 0, t, eps, 1) < true <= ours < 1.01 * true


@pytest.mark.once
@pytest.mark.parametrize("eps", [0.5, 1.0, 1 + 1e-13, 1.5])
def test_the_formulas(eps):
    norms, t, p, k = bounds.Norms((2.0, 0.5, 0.7), 0.3, 3.0), 0.4, 5, 9
    lemma = 2 * (t * 3.2) ** p / factorial(p) * exp(t * 1.5) * 3
    krylov = lemma * sqrt(sum(eps ** (2 * j) for j in range(k)))
    remainder = 3 * printed_remainder(2, 0.7, 0.3, t, eps, k)
    rate = e * 2 * t * 0.7
    assert bounds.krylov_coefficients(norms, t, p) == pytest.approx(lemma)
    assert bounds.krylov(norms, t, eps, p) == pytest.approx(krylov)
    assert bounds.remainder(norms, t, eps, k) == pytest.approx(remainder)
    assert bounds.total(norms, t, eps, p) == pytest.approx(krylov + remainder)
    assert bounds.coefficient(norms, t, 5) == pytest.approx(
        3 * exp(t * 0.3 + rate - 1) * rate**3 / 2
    )


@pytest.mark.once
def test_nothing_overflows_on_the_way():
    norms, p = bounds.Norms((1000.0, 800.0), -100.0), 12_000
    powers = sum(Decimal(2) ** (2 * j) for j in range(p)).sqrt()
    krylov = 2 * powers * Decimal(1800) ** p * Decimal(700).exp() / factorial(p)
    linear = Decimal(1500).exp() * Decimal(1600) ** 5600 / factorial(5600)
    assert 1e-300 < linear < 1e300
    assert bounds.remainder_linear(norms, 1, 2, 5600) == pytest.approx(float(linear), 1e-9, 0)
    assert bounds.krylov(norms, 1, 2, p) == float(krylov) == 0
    crossing = min(range(9000, p), key=lambda steps: abs(bounds.krylov(norms, 1, 2, steps) - 1))
    assert 0.3 < bounds.krylov(norms, 1, 2, crossing) < 2
    assert bounds.total(norms, 1, 2, 10) == inf
    assert bounds.total(norms, 1, 2, 100_000) == 0
    sizes = (0, 1e-300, 1, 1e300)
    for size, t, eps, degree in product(sizes, sizes, sizes, (0, 1, 3)):
        extreme = bounds.Norms((size,) * (degree + 1), -size)
        assert bounds.total(extreme, t, eps, 1) >= 0 and bounds.total(extreme, t, eps, 50) >= 0
        assert bounds.coefficient(extreme, t, 4) >= 0


@pytest.mark.once
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda n: bounds.total(n, -1, 1, 5), "negative time"),
        (lambda n: bounds.total(n, 1, np.nan, 5), "eps must be"),
        (lambda n: bounds.krylov(n, 1, 1, 0), "steps must be"),
        (lambda n: bounds.krylov(n, 1, 1, 3, scale=0), "scale must be"),
        (lambda n: bounds.remainder_linear(n, 1, 1, 3), "N = 1"),
        (lambda n: bounds.Norms((1, -1), 0), "a norm must be"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(InputError, match=words):
        call(bounds.Norms((1, 1, 1), 0))


def laplacian(size):
    return sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size))


RANDOM = dense.random_problem(0, 0, size=45)[0][0]
MATRICES = {
    "one by one": np.array([[-3.0]]),
    "nilpotent": np.eye(2, k=1),
    "zero": np.zeros((4, 4)),
    "identity": np.eye(40),
    "skew": np.eye(40, k=1) - np.eye(40, k=-1),
    "rank one": np.ones((35, 35)),
    "laplacian": laplacian(100).toarray(),
    "random": RANDOM,
    "huge": 1e200 * RANDOM,
    "tiny": 1e-200 * RANDOM,
}


@pytest.mark.parametrize("name", MATRICES)
def test_norms(name):
    matrix = MATRICES[name]
    size, shell = norm(matrix, 2), dense.shell(matrix)
    for given in (matrix, shell):
        assert abs(bounds.two_norm(given) - size) <= 1e-11 * size
        assert abs(bounds.log_norm(given) - dense.log_norm(matrix)) <= 1e-11 * size
    shell.destroy()


@pytest.mark.once
def test_a_cluster_gives_a_slightly_large_norm():
    # The last diagonal block spoils the bound from the entries.
    matrix = sparse.block_diag([laplacian(3000), [[-3.0, 1.9], [1.9, -1.5]]])
    assert 0 <= bounds.log_norm(matrix) + 4 * np.sin(np.pi / 6002) ** 2 < 1e-3
    assert bounds.log_norm(laplacian(3000)) <= 0
    assert 0 <= bounds.two_norm(laplacian(3000)) - 4 * np.cos(np.pi / 6002) ** 2 < 1e-5


def test_a_shell_matrix_needs_its_transpose():
    shell = dense.shell(RANDOM, transpose=False)
    with pytest.raises(InputError, match="multTranspose"):
        bounds.two_norm(shell)
    shell.destroy()
