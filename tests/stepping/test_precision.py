"""Leaps that hold their small blocks in single precision."""

from dataclasses import replace

import numpy as np
import pytest

from parkrylov._methods.stepping import precision
from parkrylov._methods.stepping.leap import Failure
from parkrylov._methods.stepping.leap_vectors import LeapVectors
from tests.conftest import COMPLEX
from tests.solve.models import all_rows_on, as_mat, damped_wave, laplacian, normal
from tests.solve.truth import FRACTIONS, Model, assert_right
from tests.stepping.test_leaps import by_leaps

pytestmark = pytest.mark.skipif(COMPLEX, reason="singles are for real scalars")

SQUARE = [(0, 1), (0, 1)]
STRING = damped_wave(20)
FAR_DAMPER = np.diag(-20.0 * (np.arange(40) == 39))
WAVE = Model({(0, 0): STRING.A[0], (1, 0): STRING.A[1], (0, 1): FAR_DAMPER}, STRING.u0)
ENDS = [np.diag(-30.0 * (np.arange(40) == end)) for end in (0, 39)]
HEAT = Model({(0, 0): 30 * laplacian(40).toarray(), (1, 0): ENDS[0], (0, 1): ENDS[1]}, np.ones(40))


@pytest.fixture
def singles(monkeypatch):
    """How many the rows had, for each state that a leap gave."""
    found, finish = [], LeapVectors.finish

    def watched(vectors):
        found.append(vectors.packing.singles)
        return finish(vectors)

    monkeypatch.setattr(LeapVectors, "finish", watched)
    return found


@pytest.mark.parametrize("model", [WAVE, HEAT], ids=["wave", "heat"])
def test_the_promise(singles, model):
    sol = by_leaps(model, 1.5, SQUARE, t_eval=1.5 * FRACTIONS[[15, 37]])
    assert max(singles) >= 16
    assert_right(sol, model)


def test_a_rank_without_rows(singles):
    A = {k: as_mat(matrix, rows=all_rows_on(-1, 40)) for k, matrix in WAVE.A.items()}
    assert_right(by_leaps(WAVE, 1.0, SQUARE, A=A), WAVE, points=[(0, 1)])
    assert max(singles) >= 16


@pytest.mark.once
def test_they_save_traffic(monkeypatch):
    traffic = by_leaps(HEAT, 0.75, SQUARE).stats.traffic
    monkeypatch.setattr(precision, "_FEWEST_BLOCKS", np.inf)
    assert traffic < 0.9 * by_leaps(HEAT, 0.75, SQUARE).stats.traffic


def test_singles_that_grow_too_large_cost_only_steps(monkeypatch, results):
    monkeypatch.setattr(precision, "_AIM", 1e9)
    sol = by_leaps(WAVE, 1.5, SQUARE)
    assert Failure.SINGLES in results
    assert_right(sol, WAVE)


@pytest.mark.once
def test_their_rounding_is_in_the_reported_error(monkeypatch):
    monkeypatch.setattr(precision, "_AIM", 1e9)
    monkeypatch.setattr(precision, "_LIMIT", 1e9)
    assert_right(by_leaps(HEAT, 0.75, SQUARE, rtol=1e-10), HEAT, 1e-10)


@pytest.mark.once
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_size_of_the_solution_does_not_matter(singles, unit):
    model = replace(WAVE, u0=unit * WAVE.u0)
    assert_right(by_leaps(model, 1.0, SQUARE), model, points=[(0, 1)])
    assert max(singles) >= 16


@pytest.mark.once
@pytest.mark.parametrize("given", ["source", "outputs", "scales"])
def test_where_they_are_not_used(singles, given):
    model, options = WAVE, {"outputs": normal(0, 2, 40)} if given == "outputs" else {}
    if given == "source":
        model = replace(WAVE, source=np.ones(40))
    if given == "scales":
        units = np.repeat([1, 1e10], 20)
        model = Model({k: A * units / units[:, None] for k, A in WAVE.A.items()}, WAVE.u0)
    assert_right(by_leaps(model, 1.0, SQUARE, **options), model, points=[(0, 1)])
    assert not any(singles)
