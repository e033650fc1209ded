"""Each refusal of the stiff method names a cure, which gives a result."""

import re

import numpy as np
import pytest
from scipy import linalg

from parkrylov import ComputationError, InputError, solve
from parkrylov._methods.reduced import search
from parkrylov._results.reduced.estimate import Gauge, Promise
from tests.reduced.stiff_problems import assert_close, assert_promise, diffusion, rod

TIMES = np.array([0.1, 1.0])


def refusal(match, call, *arguments, **options):
    with pytest.raises(ComputationError, match=match) as caught:
        call(*arguments, **options)
    return str(caught.value)


def test_a_tolerance_below_rounding():
    stiff = 1e9 * diffusion(np.arange(20) < 19, np.ones(20))
    case = [stiff, -np.eye(20)], np.arange(20), 1.0, (0, 1)
    said = refusal("rounding.*make rtol", solve, *case, method="stiff", rtol=1e-12)
    rtol = 1e-12 * float(re.search(r"make rtol (\S+) times", said)[1])
    assert solve(*case, method="stiff", rtol=rtol).error(1, 0.5) <= rtol * np.linalg.norm(case[1])


def test_too_little_memory():
    problem, memory = rod(600), 100_000
    said = refusal("raise memory", problem.solve, memory=memory)
    number, prefix = re.search(r"at least (\S+) ?([KkM])", said).groups()
    assert float(number) * (1e6 if prefix == "M" else 1e3) > memory
    assert memory < problem.solve(memory=40 * memory).stats.bytes <= 40 * memory


@pytest.mark.once
def test_overflow_and_ill_conditioning_are_cured_by_a_shorter_time():
    ill = np.array([[29.5, 30.5], [30.5, 29.5]])
    for A, match, t in (np.diag([1e3, -1]), "overflow", 0.1), (ill, "ill conditioned", 0.2):
        given = {"A": [A, -np.eye(2)], "u0": [1, -1], "eps": (0, 1), "method": "stiff"}
        refusal(f"{match}.*shorten t", solve, t=1, **given)
        exact = [linalg.expm(s * A) @ [1, -1] for s in t * TIMES]
        assert_close(solve(t=t, rtol=1e-6, **given), t * TIMES, 0, exact, 1e-6)


@pytest.mark.slow
def test_too_large_a_basis_is_cured_by_a_narrower_range(monkeypatch):
    narrow = rod(600, eps=(1.0, 1.01))
    monkeypatch.setattr(search, "_LARGEST_BASIS", narrow.solve().stats.blocks + 2)
    refusal("basis vectors; narrow the range", rod(600).solve)
    assert_promise(narrow, narrow.solve(), [1.005])


@pytest.mark.once
def test_a_point_that_the_checks_have_not_met(monkeypatch):
    problem = rod(600)
    sol, errors, point = problem.solve(), Gauge.errors, np.mean(problem.eps)

    def inflated(factor):
        monkeypatch.setattr(Gauge, "errors", lambda *given: 0 * errors(*given) + factor)
        monkeypatch.setattr(Promise, "allowed", lambda _, states, __: np.ones(states.shape[1]))

    inflated(5)
    with pytest.warns(UserWarning, match="may miss the tolerance"):
        sol.error(1, 0.91 * point)
    inflated(50)
    refusal("narrower range", sol.error, 1, 0.92 * point)


@pytest.mark.once
def test_a_coarse_fit_is_cured_by_a_larger_tolerance():
    def noisy(eps):
        return 1 + eps + 2e-13 * np.sin(1e7 * eps)

    case = {noisy: 1e4 * np.array([[0, 1], [-1, 0]])}, [1, 0], 1, (0, 1e-3)
    said = refusal("fit .* too coarse", solve, *case, rtol=1e-9, method="stiff")
    rtol = 1e-9 * float(re.search(r"make rtol (\S+) times", said)[1])
    found = solve(*case, rtol=rtol, method="stiff").array(1, 0)
    assert np.linalg.norm(found - [np.cos(1e4), -np.sin(1e4)]) <= rtol < 1e-6


@pytest.mark.once
def test_a_callable_costs_a_start_from_rest_no_accuracy():
    sol = solve(
        {lambda eps: np.exp(eps): -np.eye(2)},
        None,
        1,
        (0, 1),
        source=[1, 0],
        rtol=1e-11,
        method="stiff",
    )
    assert abs(sol.array(1, 1)[0] - (1 - np.exp(-np.e)) / np.e) <= 1e-11


@pytest.mark.once
def test_a_singular_pencil_is_cured_by_a_fixed_row():
    # Two floating potentials, of which only the difference has an equation.
    G = np.array([[1.0, -1], [-1, 1]])
    case = {"A": {"-k": G}, "t": 1, "eps": {"k": (1, 2)}, "mass": G, "source": [1, -1]}
    with pytest.raises(InputError, match="fixed="):
        solve(**case)
    assert np.allclose(solve(**case, fixed=([1], 0)).array(1, 2), [(1 - np.exp(-2)) / 2, 0])
