"""The promise on the error over random problems. `-m slow -s` runs many, and prints a tally."""

import os

import numpy as np
import pytest

from parkrylov import ParkrylovError
from tests.solve.random_cases import random_case
from tests.solve.random_equations import as_if_large, random_equation
from tests.solve.truth import assert_right, judge


@pytest.mark.parametrize("number", range(6))
def test_a_few(comm, number):
    # Each number of ranks gets cases of its own.
    case = random_case(6 * (comm.size - 1) + number)
    sol = case.model.solve(case.t, case.eps, **case.options)
    assert_right(sol, case.model, case.options["rtol"])


@pytest.mark.parametrize("number", range(4))
def test_a_few_general_equations(comm, number):
    case = random_equation(4 * (comm.size - 1) + number)
    case.model.check(case.model.solve(**case.options), case.options["rtol"])


@pytest.mark.parametrize("number", range(2))
def test_a_few_general_equations_by_the_steps_of_large_ones(comm, number, monkeypatch):
    monkeypatch.setattr("parkrylov._methods.stepping.context._SMALL", 0)
    case = as_if_large(13 + 3 * comm.size + number)
    case.model.check(case.model.solve(**case.options), case.options["rtol"])


@pytest.mark.once
def test_a_stiff_problem_that_grows_on_a_third_of_its_range_only():
    case = random_case(1519)
    sol = case.model.solve(case.t, case.eps, **case.options)
    assert_right(sol, case.model, case.options["rtol"])


@pytest.mark.once
def test_a_tolerance_that_newton_steps_cannot_meet_is_met_without_them():
    case = random_case(1485)
    sol = case.model.solve(case.t, case.eps, **case.options)
    assert sol.stats.orthogonalization == "window"
    assert_right(sol, case.model, case.options["rtol"])


@pytest.mark.slow
def test_many(comm):
    tally(comm, random_case, judge, int(os.environ.get("PARKRYLOV_CASES", 2000)))


@pytest.mark.slow
def test_many_general_equations(comm):
    count = int(os.environ.get("PARKRYLOV_CASES", 500))
    tally(comm, random_equation, lambda sol, model, rtol: model.judge(sol, rtol), count)


@pytest.mark.slow
def test_many_general_equations_by_the_steps_of_large_ones(comm, monkeypatch):
    monkeypatch.setattr("parkrylov._methods.stepping.context._SMALL", 0)
    count = int(os.environ.get("PARKRYLOV_CASES", 200))
    tally(comm, as_if_large, lambda sol, model, rtol: model.judge(sol, rtol), count)


def tally(comm, make, judge, count):
    faults = {"broke the promise": [], "had error below the true error": [], "were refused": []}
    broken, understated, refused = faults.values()
    ratios, excess = [], 0.0
    for case in map(make, range(count)):
        try:
            sol = case.model.solve(t=case.t, eps=case.eps, **case.options)
        except ParkrylovError as error:
            refused.append(f"{case.words}: {error}")
            continue
        try:
            verdict = judge(sol, case.model, case.options["rtol"])
        except ParkrylovError as error:
            broken.append(f"{case.words}: {error}")
            continue
        if not verdict.excess <= 1:
            broken.append(f"{case.words}: by a factor of {verdict.excess:.3g}")
        if not verdict.understatement <= 1:
            understated.append(f"{case.words}: by a factor of {verdict.understatement:.3g}")
        excess = max(excess, verdict.excess)
        worst = np.argmax(np.divide(verdict.true, np.add(verdict.promised, 1e-300)))
        if verdict.true[worst]:
            ratios.append(verdict.reported[worst] / verdict.true[worst])
    if comm.rank == 0:
        print(f"\nOf {count} cases:")
        for words, cases in faults.items():
            print(f"{len(cases)} {words}", *cases, sep="\n    ")
        print(f"The largest true error is {excess:.2g} of what was promised.")
        print("Reported over true error, where each case comes nearest to its promise:")
        for percent in (0, 5, 25, 50, 75, 95, 100):
            print(f"{percent:7}%  {np.percentile(ratios, percent):.3g}")
    assert not broken and not understated
    assert len(refused) <= count / 50
    assert np.median(ratios) < 30
