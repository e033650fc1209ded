"""What the budget does when errors grow faster than the solution."""

import re

import numpy as np
import pytest
from scipy import linalg

from parkrylov import ComputationError
from parkrylov._solve import attempts as starts
from tests.solve.models import laplacian
from tests.solve.truth import Model, assert_right

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore:.*Dirichlet")]


@pytest.fixture
def attempts(monkeypatch):
    """The kind of steps that each attempt was asked for."""
    asked, integrate = [], starts.integrate

    def counted(context, problem, settings, history, stats):
        asked.append(history.orthogonalization)
        return integrate(context, problem, settings, history, stats)

    monkeypatch.setattr(starts, "integrate", counted)
    return asked


def with_a_faint_mode(growth, n=11):
    """Transport, and one more unknown that stays small although it grows."""
    wind, faint = np.eye(n, k=1) - np.eye(n, k=-1), np.exp(-growth) / 100
    A = [linalg.block_diag(20 * wind, growth), linalg.block_diag(3 * wind, 0)]
    A[0][-1, 0] = faint
    return Model(A, np.append(np.cos(np.arange(n)), faint))


def solved(model, rtol, **options):
    sol = model.solve(1, (0, 1), rtol=rtol, method="krylov", **options)
    assert_right(sol, model, rtol)
    return sol


def test_the_second_attempt_knows_enough(attempts):
    solved(with_a_faint_mode(13), 1e-8)
    assert len(attempts) == 2


def test_a_tolerance_that_newton_steps_cannot_meet_is_met_without_them(attempts):
    sol = solved(with_a_faint_mode(13), 4e-9, orthogonalization="none")
    assert (attempts[0], sol.stats.orthogonalization) == ("none", "window")


def test_attempts_end_at_the_rounding_and_name_a_tolerance_near_one_that_serves(attempts):
    with pytest.raises(ComputationError, match="rounding") as refusal:
        solved(with_a_faint_mode(13), 1.45e-9)
    assert len(attempts) <= 2
    solved(with_a_faint_mode(13), 1.5 * float(re.search(r"reach (\S+)", str(refusal.value))[1]))


def test_filling_unknowns_of_a_small_unit_is_no_growth(attempts):
    n, units = 10, np.repeat([1, 1e9], 5)
    A = [units[:, None] * 20 * laplacian(n).toarray() / units, -np.eye(n)]
    solved(Model(A, np.eye(n)[0]), 1e-6)
    assert len(attempts) == 1
