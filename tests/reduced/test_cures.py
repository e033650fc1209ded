"""Each refusal of the stiff method names a cure, which gives a result."""

import re

import numpy as np
import pytest
from scipy import linalg

from parkrylov import ComputationError, solve
from parkrylov._methods.reduced import search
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
