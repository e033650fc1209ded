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


@pytest.mark.once
@pytest.mark.parametrize("seed", [178, 396])
def test_a_fit_and_a_narrow_range_leave_room_for_a_growing_mode(seed):
    case = random_case(seed)
    assert any("hidden mode" in words for words in case.words)
    assert case.check().stats.method == "krylov"


@pytest.mark.once
def test_the_start_is_free_of_the_rounding_of_a_small_models_modes():
    assert random_case(1561).check().stats.method == "stiff"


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
