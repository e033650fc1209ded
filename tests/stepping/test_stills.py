"""Many times in `t_eval`, whose states a leap gives as stills."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import Disc, load, resume
from parkrylov._methods.stepping import leaper, run, still_sums
from parkrylov._methods.stepping.leap import Failure
from parkrylov._methods.stepping.piece import KrylovPiece
from tests.solve.models import all_rows_on, as_mat, damped_wave, laplacian, normal
from tests.solve.truth import FRACTIONS, Model, assert_right, sample_points
from tests.stepping.test_leaps import by_leaps
from tests.stepping.test_precision import SQUARE
from tests.stepping.test_precision import WAVE as TWO_DAMPERS

# The sixty-fourths of a run.
LATE = slice(15, None)
WAVE, DIFFUSION = damped_wave(20), laplacian(21).toarray()
HEAT = Model([100 * DIFFUSION, 30 * DIFFUSION], normal(0, 21))
# The model, t and the range.
CASES = {
    "wave": (WAVE, 2.0, (0, 1)),
    "backwards": (WAVE, -2.0, (-1, 0)),
    "heat": (HEAT, 4.0, (0, 1)),
    "source": (replace(HEAT, source=[normal(1, 21), normal(2, 21)]), 4.0, (0, 1)),
    "disc": (WAVE, 2.0, Disc(0.5, 0.2)),
    "two parameters": (TWO_DAMPERS, 1.5, SQUARE),
    "tiny": (replace(WAVE, u0=1e-150 * WAVE.u0), 2.0, (0, 1)),
    "huge": (replace(WAVE, u0=1e150 * WAVE.u0), 2.0, (0, 1)),
}


def with_stills(model=WAVE, t=2.0, eps=(0, 1), **options):
    return by_leaps(model, t, eps, t_eval=t * FRACTIONS[LATE], **options)


def stills_of(sol):
    return [still for piece in sol._pieces for still in piece.history.stills]


def errors(sol, model):
    """The true and the reported ones at the times in `t_eval`, relative to the largest ‖u‖."""
    times, true, reported = sol.t * FRACTIONS[LATE], [], []
    for eps in sample_points(sol.eps)[-3:]:
        exact = model.states(sol.t, eps)
        sizes = np.maximum.accumulate(np.linalg.norm(exact, axis=1))[LATE]
        found = np.array([sol.array(t, eps) for t in times])
        true.append(np.linalg.norm(found - exact[LATE], axis=1) / sizes)
        reported.append(sol.error(times, eps) / sizes)
    return np.array(true, float), np.array(reported, float)


def assert_right_in_t_eval(sol, model=WAVE):
    true, reported = errors(sol, model)
    assert np.all(true <= reported) and np.all(true <= 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_the_promise(case):
    sol = with_stills(*CASES[case])
    assert len(stills_of(sol)) > 15
    assert_right_in_t_eval(sol, CASES[case][0])


def test_a_rank_without_rows_and_outputs():
    A = [as_mat(matrix, rows=all_rows_on(-1, len(matrix))) for matrix in WAVE.A]
    sol = with_stills(A=A, outputs=normal(0, 2, 40))
    assert stills_of(sol)
    assert_right_in_t_eval(sol)


@pytest.mark.once
def test_times_that_all_come_early_in_a_leap():
    sol = by_leaps(WAVE, 2.0, (0, 1), t_eval=2.0 * FRACTIONS[30:40])
    assert len(stills_of(sol)) >= 7
    assert_right(sol, WAVE, points=[1])


@pytest.mark.once
def test_every_use_of_a_still_needs_no_further_run(monkeypatch):
    sol, plain, t = with_stills(), by_leaps(WAVE, 2.0, (0, 1), t_eval=[1.5]), 1.5
    assert sol._pieces[0].history.still_at(t / 2)
    between = np.linalg.norm(sol.array(t + 0.01, 0.3) - plain.array(t + 0.01, 0.3))
    assert between <= sol.error(t + 0.01, 0.3) + plain.error(t + 0.01, 0.3)
    monkeypatch.delattr(KrylovPiece, "_advance")
    size = np.linalg.norm(plain.array(t, 0))
    assert_allclose(sol.array(np.nextafter(t, 0), [0, 1]), plain.array(t, [0, 1]), 0, 1e-7 * size)
    for use in (lambda s: s.derivative(t, 0.3), lambda s: s.mean(t)):
        assert_allclose(use(sol).array, use(plain).array, 0, 1e-5 * size)


@pytest.mark.once
def test_they_take_less_memory_than_their_blocks_as_doubles():
    for still in stills_of(with_stills()):
        assert still.row_bytes < 0.8 * still.as_state().blocks[0].nbytes


@pytest.mark.once
@pytest.mark.parametrize("case", ["wave", "heat"])
@pytest.mark.parametrize("left_out", [0, 0.25], ids=["rounding alone", "terms left out"])
def test_what_they_spend_of_a_large_leeway_is_reported(monkeypatch, case, left_out):
    verify = run._verify

    def unaware_of_stills(engine, problem, history, start):
        return verify(engine, problem, history, np.inf)

    monkeypatch.setattr(run, "_verify", unaware_of_stills)
    monkeypatch.setattr(run, "_LEEWAY", 1e4)
    monkeypatch.setattr(still_sums, "_LEFT_OUT_SHARE", left_out)
    true, reported = errors(with_stills(*CASES[case], rtol=1e-9), CASES[case][0])
    assert true.max() > 1e-8 and np.all(true <= reported) and reported.max() < 1e-5


def test_singles_that_round_too_much_cost_only_steps(monkeypatch, results):
    monkeypatch.setattr(still_sums, "_ROUNDING_SHARES", (1e9, 0.7))
    sol = with_stills()
    assert Failure.STILLS in results
    assert_right_in_t_eval(sol)


@pytest.mark.once
def test_without_room_for_a_stash_the_steps_sum_the_states(monkeypatch):
    roomy = with_stills()
    monkeypatch.setattr(leaper, "stash_depth", lambda *given: 0)
    needed = with_stills().stats.bytes
    monkeypatch.undo()
    sol = with_stills(memory=1.3 * needed)
    assert len(stills_of(sol)) < len(stills_of(roomy)) and sol.stats.bytes <= 1.3 * needed
    assert_right_in_t_eval(sol)


def test_they_are_saved_moved_between_ranks_and_kept_in_a_longer_run(shared_path):
    sol, path = with_stills(pieces=2), shared_path / "run.h5"
    sol.save(path)
    for again in (load(path), resume(path, t=3.0)):
        assert len(stills_of(again)) == len(stills_of(sol)) > 0
        assert_allclose(again.array(1.5, 0.3), sol.array(1.5, 0.3), 0, 1e-13)
        assert again.error(1.5, 0.3) >= sol.error(1.5, 0.3)
    assert_right_in_t_eval(sol)
