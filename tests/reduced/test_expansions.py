"""A result from `earliest` on: Taylor expansions in ε, large small models, and lean solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import cg

from parkrylov import ComputationError, solve
from tests.conftest import COMPLEX
from tests.reduced.stiff_problems import KINDS, assert_close, by_modes, random_problem, shares

TIMES = np.array([0.01, 0.07, 1.0])


@pytest.fixture
def costly(monkeypatch):
    """Small matrices then pass for those of a 3D mesh."""
    monkeypatch.setattr("parkrylov._methods.reduced.plan.NARROW", 0)


def body(*sides):
    """−Δ in a body with a cold skin, split into a part at its first face and the rest."""
    lines = [sparse.diags([1.0, -1.0], [0, -1], (side + 1, side)) * side for side in sides]
    ones = [sparse.identity(side) for side in sides]
    gradients = []
    for axis, line in enumerate(lines):
        gradients.append(sparse.identity(1))
        for k, one in enumerate(ones):
            gradients[-1] = sparse.kron(gradients[-1], line if k == axis else one)
    gradient = sparse.vstack(gradients, "csr")
    inside = np.arange(gradient.shape[1]) < 0.4 * gradient.shape[1]
    touches = 1.0 * (abs(gradient) @ inside > 0)
    return [(gradient.T @ sparse.diags(w) @ gradient).tocsr() for w in (touches, 1 - touches)]


def test_four_decades_take_two_centres_and_two_checks(costly):
    (K1, K0), n = body(26, 24), 624
    b = np.cos(np.arange(n) / 100)
    solution = solve([-K0, -K1], 0 * b, 1, (0.01, 100), source=b, rtol=1e-4, earliest=0.01)
    assert solution.stats.factorizations == 4 and solution.stats.blocks < n / 2
    for eps in (0.01, 0.6, 100):
        exact = by_modes(sparse.eye(n), K0 + eps * K1, b, 0 * b, TIMES)
        assert_close(solution, TIMES, eps, exact, 1e-4)


@pytest.mark.once
def test_every_part_of_the_equation_is_expanded(costly):
    (K1, K0), n = body(26, 24), 624
    b, u0, one = np.cos(np.arange(n) / 100), np.sin(np.arange(n) / 50), sparse.eye(n)
    heavy = sparse.diags(np.linspace(0, 1, n))
    parts = {"mass": {"1": one, "sqrt(k)": heavy}, "source": {"1": b, "exp(-k)": u0}}
    A, span = {"1": -K0, "1/k": -K1}, ({"1": u0, "k": b}, 1, {"k": (0.2, 5)})
    solution = solve(A, *span, **parts, rtol=1e-5, earliest=0.01, method="stiff")
    # One centre, and two checks.
    assert solution.stats.factorizations <= 3
    for k in (0.2, 1.7, 5):
        start = u0 + k * b
        exact = by_modes(one + k**0.5 * heavy, K0 + K1 / k, b + np.exp(-k) * u0, start, TIMES)
        assert_close(solution, TIMES, k, exact, 1e-5, np.linalg.norm(start))


def late_shares(seed, largest):
    problem, rtol = random_problem(seed, largest)
    rng, ((lo, hi),) = np.random.default_rng(seed), problem.eps
    earliest = problem.t * rng.choice([1e-4, 0.01, 0.01, 0.3])
    times = earliest * (problem.t / earliest) ** np.array([0, *rng.random(2), 0.999999])
    points = [lo, hi, *lo + (hi - lo) * rng.random(2) ** 3]
    return shares(problem, problem.solve(rtol=rtol, earliest=earliest), points, times, rtol)


@pytest.mark.parametrize("seed", range(200, 200 + len(KINDS)))
def test_random_problem(seed, request):
    if seed % 4 < 2:
        request.getfixturevalue("costly")
    assert max(late_shares(seed, 100)) <= 1


@pytest.mark.once
def test_the_mass_that_a_chain_loses_early_is_counted(costly, monkeypatch):
    monkeypatch.setattr("parkrylov._methods.reduced.search._SMALL_SYSTEM", 30)
    assert max(late_shares(2012, 240)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2000, 2200))
def test_many_random_problems(seed, request, monkeypatch):
    monkeypatch.setattr("parkrylov._methods.reduced.search._SMALL_SYSTEM", 30)
    if seed % 4 < 2:
        request.getfixturevalue("costly")
    if seed % 5 < 2:
        monkeypatch.setattr("parkrylov._results.reduced.model._PROJECTED", (0, 0))
    try:
        assert max(late_shares(seed, 240)) <= 1
    except ComputationError as error:
        assert KINDS[seed % len(KINDS)] == "damped wave" and "projection is unstable" in str(error)


def test_multigrid_takes_over_where_the_factors_do_not_fit(comm):
    (K1, K0), n = body(16, 16, 16), 4096
    b, memory = np.ones(n), 9_000_000 * (1 + COMPLEX) // comm.size
    parts = {"source": b, "rtol": 1e-3, "earliest": 0.1, "method": "stiff", "memory": memory}
    solution = solve([-K0, -K1], None, 1, (1, 2), **parts)
    assert solution.stats.factorizations == 0 and solution.stats.bytes < memory
    # By then the body has settled.
    state = solution.array(1, 1.3)
    assert_allclose(state, cg(K0 + 1.3 * K1, b, atol=1e-9)[0], 0, 1e-3 * state.max())


def test_one_more_trace_of_a_driven_model_takes_no_new_modes(monkeypatch):
    (K1, K0), n, times = body(30, 20), 600, np.linspace(0, 1, 40)
    b, one = np.cos(np.arange(n) / 100), sparse.eye(n)
    parts = {"inputs": [(b, "step(0.5 - t)")], "outputs": np.eye(n)[[100, 400]], "rtol": 1e-4}
    solution = solve([-K0, -K1], None, 1, (1, 2), **parts, method="stiff")
    solution.outputs(times, 1.1)
    errors = solution.output_error(times, 1.6)
    monkeypatch.setattr(type(solution._pieces[0].result.model), "flow", None)
    on, off = (by_modes(one, K0 + 1.7 * K1, b, 0 * b, t.clip(0)) for t in (times, times - 0.5))
    assert np.all(abs(solution.outputs(times, 1.7) - (on - off)[:, [100, 400]]) <= errors)
