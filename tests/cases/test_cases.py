"""A quick share of the random cases, and the reference that judges them.

`python -m tests.cases` runs many.
"""

from dataclasses import replace

import numpy as np
import pytest

from tests.cases.draw import random_case
from tests.cases.layers import each
from tests.cases.models import wave
from tests.solve.truth import norms

pytestmark = pytest.mark.filterwarnings("ignore:.*Dirichlet")

# Each number of ranks gets cheap cases of its own, which have nearly all features between them.
SEEDS = [
    [134, 137, 152, 164, 171, 205, 10166, 10812, 20134, 20325, 20331, 20404, 20405, 20470],
    [3, 13, 19, 125, 159, 160, 169, 182, 220, 10509, 11027, 11122, 20327, 20462],
    [7, 108, 119, 123, 135, 165, 10374, 11059, 11288, 20070, 20250, 20282, 20507, 20516],
]


@pytest.mark.parametrize("number", range(len(SEEDS[0])))
def test_a_few(comm, number, shared_path):
    random_case(SEEDS[(comm.size - 1) % len(SEEDS)][number]).check(shared_path)


UNEVEN = [1215, 101, 1806]
HARD = {
    "a fitted coefficient beside a growing mode": 178,
    "a narrow window of growth far from zero": 396,
    "the start, which a small model's modes would round": 1561,
    "a step response with a faint, sharp start": 2095,
    "a consistent mass in units 1e22 apart": 2265,
    "a rotation on which the QZ iteration stalls": 2325,
    "the light damping of a very fast oscillator": 2470,
    "a later jump, whose transient that of u0 has hidden at the start": 3688,
    "a fitted load in rows of a small unit": 4775,
    "a mass that varies on a disc": 2359,
}


@pytest.mark.once
@pytest.mark.parametrize("name", HARD)
def test_a_hard_one(name):
    random_case(HARD[name]).check()


@pytest.mark.once
@pytest.mark.parametrize("seed", UNEVEN)
def test_uneven_growth_takes_a_trend(seed):
    assert all(piece.result.trend for piece in random_case(seed).check()._pieces)


@pytest.mark.once
def test_the_reference_agrees_with_an_integrator_of_the_large_equation():
    case = random_case(513, wave, "medium")
    large, times, eps = case.equation, case.small.t * np.array([0, 0.07, 0.3]), case.points[2]
    assert large.walls and large.inputs and case.layers.blur
    arrays = {k: each(lambda X: X.toarray(), getattr(large, k)) for k in ("A", "mass", "damping")}
    integrated = replace(large, **arrays).states(times, eps, with_open=True)
    for real in (np.float64, np.longdouble):
        errors = norms(case.states(times, eps, real, with_open=True) - integrated)
        assert errors.max() <= 1e-10 * norms(integrated).max()


@pytest.mark.once
@pytest.mark.parametrize("factor", [0.05, 2])
def test_a_wrong_answer_is_found(factor, monkeypatch):
    case = random_case(9)
    sol, options = case.solve(), case.options
    found = sol.array(case.times, [point["k"] for point in case.points])
    tolerance = options["atol"] + options["rtol"] * norms(found).max()
    monkeypatch.setattr(type(sol), "array", lambda *_: found + factor * tolerance)
    verdict = case.judge(sol)
    assert verdict.understatement > 1 and (verdict.excess > 1) == (factor > 1)
