"""Many times in `t_eval`, whose states are summed from a basis buffer and then compressed."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import Disc, load, resume
from parkrylov._methods.stepping import budget, export
from parkrylov._methods.stepping.piece import KrylovPiece
from tests.solve.models import all_rows_on, as_mat, damped_wave, laplacian, normal
from tests.solve.truth import FRACTIONS, Model, assert_right, sample_points
from tests.stepping.test_newton_step import SQUARE, TWO_DAMPERS, by_newton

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


def with_many_times(model=WAVE, t=2.0, eps=(0, 1), **options):
    options = {"method": "krylov", "orthogonalization": "none"} | options
    return model.solve(t, eps, t_eval=t * FRACTIONS[LATE], **options)


def compressed(sol):
    return [state for piece in sol._pieces for state in piece.history.states if state.error]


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
    sol = with_many_times(*CASES[case])
    assert len(compressed(sol)) > 15
    assert_right_in_t_eval(sol, CASES[case][0])


@pytest.mark.parametrize("orthogonalization", ["none", "window"])
@pytest.mark.parametrize("tuned", [True, False])
def test_each_step_on_each_back_end_with_a_rank_without_rows(tuned, orthogonalization):
    A = [as_mat(matrix, rows=all_rows_on(-1, len(matrix))) for matrix in WAVE.A]
    options = {"tuned": tuned, "orthogonalization": orthogonalization}
    sol = with_many_times(t=1.0, A=A, outputs=normal(0, 2, 40), **options)
    assert compressed(sol) and sol.stats.orthogonalization == orthogonalization
    assert_right_in_t_eval(sol)


@pytest.mark.once
def test_times_that_all_come_early_in_a_segment():
    sol = by_newton(WAVE, 2.0, (0, 1), t_eval=2.0 * FRACTIONS[30:40])
    assert len(compressed(sol)) >= 7
    assert_right(sol, WAVE, points=[1])


@pytest.mark.once
def test_no_use_of_one_needs_a_further_run(monkeypatch):
    sol, plain, t = with_many_times(), by_newton(WAVE, 2.0, (0, 1), t_eval=[1.5]), 1.5
    assert t / 2 in [state.tau for state in compressed(sol)]
    between = np.linalg.norm(sol.array(t + 0.01, 0.3) - plain.array(t + 0.01, 0.3))
    assert between <= sol.error(t + 0.01, 0.3) + plain.error(t + 0.01, 0.3)
    monkeypatch.delattr(KrylovPiece, "_replay")
    size = np.linalg.norm(plain.array(t, 0))
    assert_allclose(sol.array(np.nextafter(t, 0), [0, 1]), plain.array(t, [0, 1]), 0, 1e-7 * size)
    for use in (lambda s: s.derivative(t, 0.3), lambda s: s.mean(t)):
        assert_allclose(use(sol).array, use(plain).array, 0, 1e-5 * size)


@pytest.mark.once
def test_they_take_less_memory_than_their_blocks_as_doubles():
    for state in compressed(with_many_times()):
        assert state.row_bytes < 0.9 * state.blocks[0].nbytes


@pytest.mark.once
@pytest.mark.parametrize("case", ["wave", "heat"])
@pytest.mark.parametrize("cut", [0, 0.3], ids=["rounding alone", "blocks dropped"])
def test_what_they_spend_of_a_large_share_is_reported(monkeypatch, case, cut):
    verify = budget.Budget.verify

    def unaware_of_them(self, context, segment):
        return verify(self, context, replace(segment, stops=()))

    monkeypatch.setattr(budget.Budget, "verify", unaware_of_them)
    monkeypatch.setattr(budget, "_OUTPUT_STATE", 1e4)
    monkeypatch.setattr(export, "OUTPUT_CUT", cut)
    true, reported = errors(with_many_times(*CASES[case], rtol=1e-10), CASES[case][0])
    assert true.max() > 1e-10 and np.all(true <= reported) and reported.max() < 1e-5


@pytest.mark.once
def test_with_little_memory_the_segments_hold_fewer_of_them():
    roomy = with_many_times().stats
    sol = with_many_times(memory=0.8 * roomy.bytes)
    assert sol.stats.restarts > roomy.restarts and sol.stats.bytes <= 0.8 * roomy.bytes
    assert_right_in_t_eval(sol)


def test_they_are_saved_moved_between_ranks_and_kept_in_a_longer_run(shared_path):
    sol, path = with_many_times(pieces=2), shared_path / "run.h5"
    sol.save(path)
    for again in (load(path), resume(path, t=3.0)):
        assert len(compressed(again)) == len(compressed(sol)) > 0
        assert_allclose(again.array(1.5, 0.3), sol.array(1.5, 0.3), 0, 1e-13)
        assert again.error(1.5, 0.3) >= sol.error(1.5, 0.3)
    assert_right_in_t_eval(sol)
