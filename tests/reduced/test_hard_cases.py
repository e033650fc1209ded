"""Awkward stiff problems: the right value, or an error that names the cause."""

import numpy as np
import pytest
from scipy import fft, sparse

from parkrylov import ComputationError, Disc, InputError, solve
from tests.reduced.stiff_problems import Problem, assert_promise, rod, transport


def test_triangular_with_more_ranks_than_rows():
    A = {(0,): np.array([[-200.0, 5000], [0, -7000]]), (1,): np.diag([-10.0, 0])}
    problem = Problem(A, {(0,): np.ones(2)}, 1.0, [(0.0, 1.0)])
    assert_promise(problem, problem.solve(rtol=1e-8), rtol=1e-8)


def test_a_defective_matrix():
    A = {(0,): -1e4 * np.eye(3), (1,): 1e4 * np.eye(3, k=1)}
    problem = Problem(A, {(0,): np.ones(3)}, 1.0, [(-1.0, 1.0)])
    assert_promise(problem, problem.solve(rtol=1e-8), rtol=1e-8)


def test_the_slow_modes_remain():
    n, t = 400, 1e4
    L = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
    u0 = np.random.default_rng(0).standard_normal(n)
    solution = solve([L, L], u0, t, (0, 1), method="stiff")
    rates = -4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    for eps in (0, 0.3, 1):
        exact = fft.idst(np.exp(t * (1 + eps) * rates) * fft.dst(u0, 1), 1)
        error = np.linalg.norm(solution.array(t, eps) - exact)
        assert error <= solution.error(t, eps) <= 1e-8 * np.linalg.norm(u0)
        assert error < 1e-5 * np.linalg.norm(exact)


@pytest.mark.once
@pytest.mark.parametrize(("size", "rate"), [(1e-200, 1e12), (1e200, 1e-12)])
def test_scales(size, rate):
    plain = rod(40, eps=(0.5, 2.0))
    A, b = {k: rate * A for k, A in plain.A.items()}, {(0,): size * rate * plain.source[(0,)]}
    solution = Problem(A, {}, 1 / rate, plain.eps, plain.mass, b).solve()
    exact = plain.exact(0.3, 0.7)
    error = np.linalg.norm(solution.array(0.3 / rate, 0.7) / size - exact)
    assert error <= solution.error(0.3 / rate, 0.7) / size <= 1e-6 * np.linalg.norm(exact)


@pytest.mark.once
@pytest.mark.parametrize("eps", [(1000.0, 1000.1), (2.0, 2.0)])
def test_narrow_ranges(eps):
    problem = rod(40, eps=eps)
    assert_promise(problem, problem.solve(), eps)


@pytest.mark.once
def test_a_source_that_vanishes_in_the_range():
    problem = rod(40, eps=(0.0, 1.0))
    problem.source = {(1,): problem.source[(0,)]}
    solution = problem.solve()
    assert not solution.array(1.0, 0.0).any()
    assert_promise(problem, solution, [1e-9, 1.0])


@pytest.mark.parametrize(("u0", "rate"), [(1.0, 1e3), (1e300, 30.0)])
def test_overflow_is_named(u0, rate):
    with pytest.raises(ComputationError, match="overflow"):
        solve([-np.eye(2), np.diag([rate, 1])], [u0, 1], 1.0, (0.9, 1), method="stiff")


@pytest.mark.once
def test_an_oscillatory_model_is_refused_or_left_to_the_other_method():
    n = 1000
    A, u0 = [1e3 * transport(n), transport(n)], np.random.default_rng(0).standard_normal(n)
    with pytest.raises(ComputationError, match='too oscillatory.*method="krylov"'):
        solve(A, u0, 1.0, (0, 1), method="stiff")
    assert solve(A, u0, 1.0, (0, 1), rtol=1e-4).stats.method == "krylov"


@pytest.mark.real_only
def test_a_disc_needs_the_complex_build():
    with pytest.raises(InputError, match="complex build"):
        rod(10, eps=Disc(1.0, 0.5)).solve()
