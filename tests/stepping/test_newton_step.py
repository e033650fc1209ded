"""Whole runs by Newton–Leja steps: all that a problem may have, and each way in which one fails."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import Disc, Interrupted, load, resume
from parkrylov._backends.compiled import kernel
from parkrylov._krylov.newton import Newton
from parkrylov._methods.stepping import controller, newton_process
from parkrylov._methods.stepping.front import Front
from parkrylov._methods.stepping.step import Cause
from tests.conftest import COMPLEX
from tests.solve.models import all_rows_on, as_mat, damped_wave, general, laplacian, normal
from tests.solve.truth import FRACTIONS, Model, assert_right

SIZE = 10
MODEL, WAVE = general(SIZE, 2), damped_wave(8)
DIFFUSION = laplacian(SIZE).toarray()
b0, b1, b2 = normal(1, 3, SIZE)
SEVERAL = dict(zip([(0, 0), (1, 0), (0, 1), (1, 1)], general(SIZE, 3).A, strict=True))
SQUARE, STRING = [(0, 1), (0, 1)], damped_wave(20)
FAR_DAMPER = np.diag(-20.0 * (np.arange(40) == 39))
TWO_DAMPERS = Model({(0, 0): STRING.A[0], (1, 0): STRING.A[1], (0, 1): FAR_DAMPER}, STRING.u0)
# The model, t and the range.
CASES = {
    "wave": (WAVE, 6.0, (0, 1)),
    "diffusion": (Model([30 * DIFFUSION, 20 * DIFFUSION], b0), 4.0, (0, 1)),
    "backwards": (WAVE, -1.5, (-1, 0)),
    "one value": (MODEL, 2.0, (0.3, 0.3)),
    "disc": (MODEL, 1.0, Disc(0.3 + 0.4j * COMPLEX, 0.8)),
    "polynomials": (Model(MODEL.A, [b0, b1], [b2, b1, b0]), 2.0, (-1, 1)),
    "source": (Model([9 * DIFFUSION, DIFFUSION], 1e-2 * b1, b0), 9.0, (0, 1)),
    "diagonal mass": (replace(MODEL, mass=np.diag(np.geomspace(0.2, 50, SIZE))), 1.0, (0, 1)),
    "two parameters": (Model(SEVERAL, b0), 1.0, [(0, 1), (-1, 1)]),
}


def by_newton(model, t, eps, **options):
    return model.solve(t, eps, method="krylov", orthogonalization="none", **options)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_the_promise(case, tuned):
    model, t, eps = CASES[case]
    sol = by_newton(model, t, eps, t_eval=t * FRACTIONS[[15, 30, 37]], tuned=tuned)
    assert sol.stats.orthogonalization == "none"
    assert sol.stats.reductions < sol.stats.steps or case != "wave"
    assert_right(sol, model)


def test_a_rank_without_rows():
    A = [as_mat(matrix, rows=all_rows_on(-1, len(matrix))) for matrix in WAVE.A]
    assert_right(by_newton(WAVE, 2.0, (0, 1), A=A), WAVE, points=[1])


@pytest.mark.parametrize("source", [None, np.ones(16)])
def test_outputs_at_every_time(source):
    model, C = replace(WAVE, source=source), normal(2, 2, 16)
    sol = by_newton(model, 5.0, (0, 1), outputs=C)
    exact = np.stack([model.states(5.0, eps) for eps in (0, 0.3, 1)], axis=1)
    allowed = 1e-8 * np.linalg.norm(C, 2) * np.linalg.norm(exact.astype(complex), axis=2).max()
    assert sol.stats.orthogonalization == "none"
    assert_allclose(sol.outputs(5.0 * FRACTIONS, [0, 0.3, 1]), exact @ C.T, 0, allowed)


def test_a_stopped_run_goes_on_by_newton(shared_path):
    path = shared_path / "run.h5"
    with pytest.raises(Interrupted):
        by_newton(WAVE, 6.0, (0, 1), checkpoint=path, wall_time=0)
    assert 0 < load(path).t < 6
    sol = resume(path)
    assert (sol.t, sol.stats.orthogonalization) == (6, "none")
    assert_right(load(path), WAVE, points=[1])


@pytest.mark.once
def test_blocks_that_are_dropped_on_the_way_save_work(monkeypatch):
    dropping = by_newton(WAVE, 4.0, (0, 2))
    monkeypatch.setattr("parkrylov._methods.stepping.newton_process._TAIL", 0)
    assert dropping.stats.block_steps < by_newton(WAVE, 4.0, (0, 2)).stats.block_steps
    assert_right(dropping, WAVE)


@pytest.mark.parametrize("share", [0.75, 0.02])
def test_shifts_that_miss_the_spectrum_cost_only_steps(monkeypatch, outcomes, share):
    right = controller.newton_for
    monkeypatch.setattr(controller, "newton_for", lambda *given: Newton(share * right(*given).H))
    sol = by_newton(Model([30 * DIFFUSION, DIFFUSION], b0), 4.0, (0, 1))
    assert Cause.ENCLOSURE in outcomes
    assert_right(sol, Model([30 * DIFFUSION, DIFFUSION], b0))


def test_an_active_set_that_fails_to_widen_costs_only_steps(monkeypatch, outcomes):
    monkeypatch.setattr(Front, "needed", lambda *given: [])
    sol = by_newton(WAVE, 2.0, (0, 2))
    assert Cause.TRUNCATION in outcomes
    assert_right(sol, WAVE)


@pytest.mark.once
def test_near_the_rounding_error_the_basis_is_orthogonalised():
    sol = by_newton(MODEL, 1.0, (0, 1), rtol=3e-14)
    assert sol.stats.orthogonalization == "full"
    assert_right(sol, MODEL, 3e-14)


@pytest.mark.once
def test_a_spectrum_that_only_grows_is_left_to_arnoldi(outcomes):
    sol = by_newton(MODEL, -1.5, (-1, 1))
    assert sol.stats.orthogonalization == "full" and Cause.ENCLOSURE in outcomes
    assert_right(sol, MODEL)


@pytest.mark.once
@pytest.mark.skipif(not kernel.library(), reason="only the kernel makes sketches")
@pytest.mark.parametrize("blocks", [None, 1])
def test_a_ceiling_saves_work_if_it_is_right_and_costs_only_steps_if_not(
    monkeypatch, outcomes, blocks
):
    def solved(ceiling):
        if ceiling:
            monkeypatch.setattr(newton_process, "forecast", lambda *given: ceiling)
        return by_newton(STRING, 6.0, (0, 2))

    sol = solved(blocks)
    assert (Cause.CEILING in outcomes) == bool(blocks)
    assert blocks or sol.stats.block_steps < 0.9 * solved(np.inf).stats.block_steps
    assert_right(sol, STRING)
