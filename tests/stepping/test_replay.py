"""The states between those that a run has kept."""

import numpy as np
import pytest
from scipy import fft

import parkrylov
from parkrylov._methods.stepping.controller import Controller
from parkrylov._methods.stepping.replay import Replay
from parkrylov._methods.stepping.room import NoRoom
from parkrylov._small.expansion import Expansion
from tests.solve.models import laplacian

SIZE = 60
U0 = np.random.default_rng(0).normal(size=SIZE)
RATES = 4 * np.sin(np.arange(1, SIZE + 1) * np.pi / (2 * SIZE + 2)) ** 2


def exact(t, eps, order=0):
    return fft.idst((-t * RATES) ** order * np.exp(-(1 + eps) * t * RATES) * fft.dst(U0, 1), 1)


def solved(**options):
    return parkrylov.solve(
        [laplacian(SIZE)] * 2, U0, 4, (0, 1), rtol=1e-6, method="krylov", **options
    )


def assert_within_error(sol, times, points):
    found, reported = sol.array(times, points), sol.error(times, points)
    for (i, j), error in np.ndenumerate(reported):
        assert np.linalg.norm(found[i, j] - exact(times[i], points[j])) <= error


@pytest.mark.parametrize("points", [[0.3], [0, 0.2, 0.9, 1]])
def test_many_times_cost_one_pass(monkeypatch, points):
    sol, advance, steps = solved(), Controller.advance, []

    def counted(*arguments):
        steps.append((segment := advance(*arguments)).steps)
        return segment

    monkeypatch.setattr(Controller, "advance", counted)
    monkeypatch.setattr("parkrylov._methods.stepping.piece._FEW_ENTRIES", 0)
    assert_within_error(sol, [3, *np.linspace(4, 0.1, 40), 3], points)
    assert 0 < sum(steps) <= 3 * sol.stats.steps


def test_a_result_is_evaluated_where_its_blocks_would_not_fit(monkeypatch):
    sol, states = solved(), Replay.states

    def cramped(self, state, *arguments):
        if isinstance(state.space, Expansion) and not self.is_loose:
            raise NoRoom("as if the budget were spent")
        return states(self, state, *arguments)

    monkeypatch.setattr(Replay, "states", cramped)
    assert_within_error(sol, [0.01, 1.7], np.linspace(0, 1, 10))
    assert np.allclose(sol.array(1.7, 0.5, order=1), exact(1.7, 0.5, 1), 0, 1e-5)


@pytest.mark.once
def test_rounding_of_a_rebuilt_state_is_counted():
    sol = solved()
    sol._pieces[0].context.backend.product_error = 1e-3
    with pytest.warns(UserWarning, match="t = 1.7 was computed again"):
        sol.array(1.7, 0.5)


def test_evaluation_keeps_no_matrices_for_a_proof(shared_path):
    solved(checkpoint=shared_path / "run.h5")
    (piece,) = parkrylov.load(shared_path / "run.h5")._pieces
    assert piece.context.backend.bounds.proof is None
