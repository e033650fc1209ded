"""The promise on the error, and that `error` is at least the true one."""

import numpy as np
import pytest
from scipy import sparse

from parkrylov import ComputationError, Disc
from tests.reduced.stiff_problems import (
    KINDS,
    Problem,
    assert_promise,
    diffusion,
    random_shares,
    rod,
    shares,
    transport,
)


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_random_problem(seed):
    assert max(random_shares(seed, largest=40)) <= 1


@pytest.mark.once
@pytest.mark.parametrize("seed", range(100, 112))
def test_larger_random_problem(seed):
    assert max(random_shares(seed, largest=120)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1300))
def test_many_random_problems(seed, monkeypatch):
    # Or else many of them would be taken whole, which tests no estimate.
    monkeypatch.setattr("parkrylov._methods.reduced.search._SMALL_SYSTEM", 30)
    try:
        assert max(random_shares(seed, largest=110)) <= 1
    except ComputationError as error:
        assert KINDS[seed % len(KINDS)] == "damped wave" and "projection is unstable" in str(error)


@pytest.mark.once
def test_an_error_that_a_wave_carries_on():
    assert max(random_shares(1077, largest=110)) <= 1


def test_full_solves_keep_their_digits_with_many_shifts(monkeypatch):
    monkeypatch.setattr("parkrylov._methods.reduced.search._SMALL_SYSTEM", 30)
    assert max(random_shares(1087, largest=110)) <= 1


def test_four_decades_of_conductivity():
    problem = rod(200)
    solution = problem.solve(method="auto")
    assert solution.stats.method == "stiff"
    assert solution.stats.blocks < problem.size / 2
    assert_promise(problem, solution, [0.01, 0.3, 100.0])


@pytest.mark.once
def test_three_parameters():
    problem = rod(140, parameters=3, eps=(0.1, 10.0))
    inner = 10 ** np.random.default_rng(0).uniform(-1, 1, (4, 3))
    solution = problem.solve(rtol=1e-4)
    assert solution.stats.blocks < problem.size
    assert_promise(problem, solution, [*problem.corners(), *inner], rtol=1e-4)


@pytest.mark.once
def test_an_absolute_tolerance_holds_where_the_solution_grows():
    problem = rod(100, eps=(0.0, 12.0))
    problem.A = {(0,): sum(problem.A.values()), (1,): problem.mass}
    assert_promise(problem, problem.solve(rtol=0, atol=1e-2), rtol=0, atol=1e-2)


@pytest.mark.once
def test_backwards_in_time():
    problem = rod(60, eps=(0.5, 2.0))
    problem.A, problem.t = {powers: -A for powers, A in problem.A.items()}, -1.0
    assert_promise(problem, problem.solve())


def test_rows_that_hold_an_unknown_at_zero():
    problem = rod(60, eps=(0.5, 2.0))
    free = sparse.diags(1.0 * (np.arange(60) != 40))
    problem.A = {powers: free @ A for powers, A in problem.A.items()}
    problem.A[(0,)] -= sparse.eye(60) - free
    problem.mass = free @ problem.mass + sparse.eye(60) - free
    assert_promise(problem, problem.solve())


@pytest.mark.complex_only
def test_complex_matrices_on_a_disc():
    n = 100
    A = {(0,): (1 + 0.5j) * n * diffusion(1.0, np.full(n, 1 / n)), (1,): n * transport(n)}
    problem = Problem(A, {(0,): np.exp(1j * np.arange(n) / 7)}, 0.5, [Disc(1j, 2.0)])
    points = [1j, 2 + 1j, 1j + 2 * np.exp(2.5j)]
    assert max(shares(problem, problem.solve(), points, [1e-6, 1e-2, 0.5])) <= 1


@pytest.mark.once
def test_solves_hardly_grow_as_the_mesh_is_refined():
    coarse, fine = (rod(n).solve(rtol=1e-5).stats for n in (300, 4800))
    # The stiffness grows 256 times, and only its logarithm counts.
    assert fine.solves < 1.7 * coarse.solves
