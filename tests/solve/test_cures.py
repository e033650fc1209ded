"""A refusal is true and early, its cure works, and progress never falls."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.special import factorial

import parkrylov
from parkrylov import InputError, solve
from parkrylov._solve import progress as steady
from tests.solve.models import ROTATION, laplacian

pytestmark = pytest.mark.once


def refusal(match, *arguments, **options):
    with pytest.raises(parkrylov.ParkrylovError, match=match) as caught:
        solve(*arguments, **options)
    return str(caught.value)


def test_rounding_names_a_tolerance_that_is_met():
    case = [ROTATION], [1, 0], 1e5, (0, 1)
    said = refusal("rounding", *case, rtol=1e-13, method="krylov")
    rtol = float(re.search(r"try rtol=(\S+)", said)[1])
    found = solve(*case, rtol=rtol, method="krylov").array(1e5, 0)
    assert rtol <= 1e-9 and np.linalg.norm(found - [np.cos(1e5), -np.sin(1e5)]) <= rtol


@pytest.mark.slow
def test_rounding_that_is_yet_to_come_is_refused_early():
    shift, fractions = sparse.diags([0.5, -0.5], [-1, 1], (2000, 2000)), []
    hook = {"progress": lambda fraction, words: fractions.append(fraction), "method": "krylov"}
    refusal("by t = 1e\\+06, rounding", [shift], np.eye(2000)[9], 1e6, (0, 1), rtol=1e-11, **hook)
    assert fractions[-1] < 0.1


def test_auto_does_not_advise_a_method_that_it_has_tried():
    said = refusal("gave up too", [ROTATION, ROTATION], [1, 0], 1e6, (0, 1), rtol=1e-14)
    assert "use method" not in said


def test_a_high_mixed_degree_is_refused_at_once_and_auto_solves_it():
    A, eps = {(0,) * 4: -np.eye(2), (9,) * 4: ROTATION}, [(0, 1)] * 4
    refusal("exponents .* method='stiff'", A, [1, 0], 1, eps, method="krylov")
    found = solve(A, [1, 0], 1, eps).array(1, [1] * 4)
    assert np.allclose(found, np.exp(-1) * np.array([np.cos(1), -np.sin(1)]), 0, 1e-8)


def test_outputs_count_in_the_budget():
    case = {"A": [laplacian(2000)] * 2, "u0": np.eye(2000)[9], "t": 5, "eps": (0, 1), "rtol": 1e-4}
    case |= {"method": "krylov", "memory": "8M"}
    refusal("8M is allowed.*fewer outputs", **case, outputs=sparse.eye(2000))
    assert solve(**case, outputs=sparse.eye(20, 2000)).stats.bytes <= 8 << 20


def test_pieces_that_cannot_fit_are_refused_early():
    case = {"A": [laplacian(1000)] * 2, "u0": np.eye(1000)[9], "t": 1, "eps": (0, 1)}
    case |= {"method": "krylov", "memory": "4M", "progress": lambda f, _: fractions.append(f)}
    fractions = []
    refusal("1000 pieces, but 4M is allowed.*fewer pieces", **case, pieces=1000)
    assert fractions[-1] < 0.01 and solve(**case, pieces=2).t == 1


def test_oversize_requests_are_refused_before_they_are_allocated():
    refusal("more than 100,000 times", [ROTATION], [1, 0], 1, (0, 1), t_eval=range(10**12))
    sol = solve([-np.eye(50)], np.ones(50), 1, (0, 1), outputs=np.eye(50))
    for use in (sol.array, sol.outputs, sol.error, sol.output_error):
        with pytest.raises(InputError, match="fewer times"):
            use(np.zeros(10**6), np.zeros(10**6))


def test_an_uneven_range_under_a_source_is_cut_once():
    reports = []
    options = {"progress": lambda *report: reports.append(report), "method": "krylov"}
    options |= {"rtol": 1e-6, "source": [0, 1]}
    sol = solve([0 * np.eye(2), np.diag([1, 0])], [1, 1], 1, (0, 45), **options)
    fractions, words = zip(*reports, strict=True)
    assert list(fractions) == sorted(fractions) and fractions[-1] == 1
    assert len(sol._pieces) > 2 and sum("started again" in each for each in words) == 1
    for eps in (0, 17, 45):
        exact = np.array([np.exp(eps), 2])
        assert np.linalg.norm(sol.array(1, eps) - exact) <= 1e-6 * np.linalg.norm(exact)


def test_a_hump_of_seven_decades_is_solved():
    size, powers = 8, np.arange(8)
    sol = solve([14 * np.eye(size, k=1) - np.eye(size), -0.1 * np.eye(size)], [1] * 8, 60, (0, 1))
    peak = 0.0
    for t in (1, 7, 20, 60):
        exact = np.exp(-1.03 * t) * np.cumsum((14.0 * t) ** powers / factorial(powers))[::-1]
        peak = max(peak, np.linalg.norm(exact))
        assert np.linalg.norm(sol.array(t, 0.3) - exact) <= 1e-8 * peak
    assert peak > 1e7 > 1e7 * np.linalg.norm(exact)


def test_progress_tells_the_time_left_and_explains_a_new_start(monkeypatch):
    clock, reports = iter([0, 10, 20, 30, 40]), []
    monkeypatch.setattr(steady, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    report = steady.Steady(lambda *each: reports.append(each))
    for fraction in (0.25, 0.5, 0.0, 0.5, 1.0):
        report(fraction, "at")
    assert reports == [
        (0.25, "at"),
        (0.5, "at; about 20 s left"),
        (0.5, "started again; at"),
        (0.75, "at; about 10 s left"),
        (1.0, "at"),
    ]
