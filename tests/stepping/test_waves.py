"""Whole runs of waves, which the solver recognises in any order of their unknowns."""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

from parkrylov import Disc, load, resume
from parkrylov._backends.compiled.sweep import Sweeper
from parkrylov._methods.stepping.refusals import BelowRounding
from tests.solve.models import all_rows_on, as_mat, damped_wave, interleaved, laplacian, normal
from tests.solve.truth import FRACTIONS, Model, assert_right
from tests.stepping.test_newton_step import by_newton
from tests.stepping.test_output_states import (
    LATE,
    assert_right_in_t_eval,
    compressed,
    errors,
    with_many_times,
)

NODES = 23
STRING = damped_wave(NODES)
WAVE = interleaved(STRING)
FAR_DAMPER = np.diag(-20.0 * (np.arange(2 * NODES) == 2 * NODES - 1))
TWO_DAMPERS = Model({(0, 0): STRING.A[0], (1, 0): STRING.A[1], (0, 1): FAR_DAMPER}, STRING.u0)
MASS = np.diag(np.repeat(2.0 ** (np.arange(NODES) % 3), 2))
# The model, t and the range.
CASES = {
    "wave": (WAVE, 2.0, (0, 1)),
    "velocity first": (interleaved(STRING, position=1), 2.0, (0, 1)),
    "four blocks": (STRING, 2.0, (0, 1)),
    "damping everywhere": (
        Model([WAVE.A[0], -np.diag(np.arange(2.0 * NODES) % 2)], WAVE.u0),
        2.0,
        (0, 4),
    ),
    "backwards": (WAVE, -2.0, (-1, 0)),
    "disc": (WAVE, 2.0, Disc(0.5, 0.2)),
    "two parameters": (interleaved(TWO_DAMPERS), 1.5, [(0, 1), (0, 1)]),
    "mass": (Model({k: MASS @ a for k, a in WAVE.A.items()}, WAVE.u0, mass=MASS), 2.0, (0, 1)),
    "source": (replace(WAVE, source=normal(1, 2 * NODES)), 2.0, (0, 1)),
}


@pytest.fixture
def fused(monkeypatch):
    """Whether each sweep of a recurrence took fused double steps."""
    found, run = [], Sweeper.run

    def watched(*given, **kind):
        found.extend([kind["is_fused"]] if kind.get("is_recurrence") else [])
        return run(*given, **kind)

    monkeypatch.setattr(Sweeper, "run", watched)
    return found


@pytest.mark.parametrize("case", CASES)
def test_the_promise_with_many_times(fused, case):
    assert_right_in_t_eval(with_many_times(*CASES[case]), CASES[case][0])
    assert fused.count(True) > 0.8 * len(fused)


def test_a_rank_without_rows():
    A = {k: as_mat(matrix, rows=all_rows_on(-1, len(matrix))) for k, matrix in WAVE.A.items()}
    assert_right_in_t_eval(with_many_times(WAVE, A=A), WAVE)


def test_outputs_at_every_time():
    C = normal(2, 2, 2 * NODES)
    sol, exact = with_many_times(WAVE, outputs=C), WAVE.states(2.0, 0.3).astype(complex)
    allowed = 1e-8 * np.linalg.norm(C, 2) * np.linalg.norm(exact, axis=1).max()
    assert_allclose(sol.outputs(2.0 * FRACTIONS, 0.3), exact @ C.T, 0, allowed)
    assert_right_in_t_eval(sol, WAVE)


def test_a_saved_run_goes_on(shared_path):
    sol, path = with_many_times(WAVE), shared_path / "run.h5"
    sol.save(path)
    assert_right_in_t_eval(load(path), WAVE)
    assert_right(resume(path, t=3.0), WAVE)


@pytest.mark.parametrize("orthogonalization", ["none", "window"])
@pytest.mark.parametrize("t", [1.0, -1.0, 9.0])
def test_the_energy_makes_the_error_a_bound(orthogonalization, t):
    sol = WAVE.solve(t, sorted_range(t), method="krylov", orthogonalization=orthogonalization)
    assert sol.stats.error_kind == "bound" and sol._pieces[0].history.estimator is None
    assert_right(sol, WAVE)


def test_near_the_rounding_error_the_estimator_keeps_newton_steps_in_use():
    sol = by_newton(WAVE, 1.0, (0, 1), rtol=3e-12)
    assert sol.stats.error_kind == "estimate"
    assert_right(sol, WAVE, 3e-12)


def sorted_range(t):
    """On which the damper takes energy away."""
    return min(np.sign(t), 0), max(np.sign(t), 0)


def test_a_run_that_is_extended_far_turns_to_the_estimator(shared_path):
    # At the lower end the damper feeds the wave a little.
    by_newton(WAVE, 1.0, (-0.3 / abs(WAVE.A[1]).max(), 1)).save(path := shared_path / "run.h5")
    for t, kind in [(3.0, "bound"), (12.0, "estimate")]:
        sol = resume(path, t=t)
        assert sol.stats.error_kind == kind
        assert_right(sol, WAVE, points=[0, 1])


def test_a_file_is_read_by_ranks_that_split_a_node(comm, shared_path):
    model, path = interleaved(damped_wave(23)), shared_path / "run.h5"
    if comm.rank == 0:
        by_newton(model, 1.0, (0, 1), comm=MPI.COMM_SELF).save(path)
    comm.Barrier()
    assert_right(load(path), model)
    same, error = resume(path, t_eval=[0.3]), load(path).error(1.0, 0.5)
    assert (same.stats.error_kind, same.error(1.0, 0.5)) == ("bound", error)
    longer = resume(path, t=1.5)
    assert longer.stats.error_kind == "bound"
    assert_right(longer, model)


def test_pieces_on_fewer_ranks_have_the_energy_too(comm):
    model = interleaved(damped_wave(21))
    rows = 14 if comm.size == 3 else all_rows_on(0, 42)
    A = {k: as_mat(matrix, rows=rows) for k, matrix in model.A.items()}
    sol = by_newton(model, 1.0, (0, 1), A=A, pieces=2)
    assert all(piece.history.estimator is None for piece in sol._pieces)
    assert_right(sol, model)


def random_wave(seed):
    """The model, t and rtol. Its units, its medium and its boundary are drawn."""
    rng, nodes = np.random.default_rng(seed), 6 * (2 + seed % 4)
    is_uniform, ends = rng.random() < 0.5, np.isin(np.arange(nodes), [0, nodes - 1])
    t = 10 ** rng.uniform(-3, 3)
    rate = 10 ** rng.uniform(-1.5, rng.choice([0.5, 4])) / t
    speed = rng.uniform(10, 80) / t
    stiffness = np.diag(np.ones(nodes) if is_uniform else rng.uniform(0.2, 1, nodes))
    K = speed**2 / rate * stiffness @ laplacian(nodes).toarray()
    zero, damper = 0 * K, np.diag(-speed * ends * rng.random(nodes))
    spring = np.diag(-(speed**2) / rate * ends) * rng.choice([0, 0.1])
    friction = -np.eye(nodes) * rng.choice([0, 0.5, 20]) / t
    A = [np.block([[zero, rate * np.eye(nodes)], [K, friction]])]
    A += [np.block([[zero, zero], [spring, damper]]) / 2**k for k in range(rng.integers(1, 3))]
    bump = np.exp(-rng.uniform(10, 100) * (np.linspace(0, 1, nodes) - rng.random()) ** 2)
    u0 = np.append(bump, rng.choice([0, speed / rate]) * normal(seed, nodes))
    return interleaved(Model(A, u0), seed % 2), t, 10 ** rng.uniform(-11, -3)


def check_random_wave(seed):
    model, t, rtol = random_wave(seed)
    try:
        sol = by_newton(model, t, (0, 1), rtol=rtol, t_eval=t * FRACTIONS[LATE])
    except BelowRounding:
        return "refused"
    true, reported = errors(sol, model)
    assert np.all(true <= reported) and np.all(true <= rtol), seed
    return sol.stats.error_kind + ", compressed" * bool(compressed(sol))


@pytest.mark.parametrize("number", range(4))
def test_a_few_random_waves(comm, number):
    assert check_random_wave(4 * comm.size + number) != "refused"


@pytest.mark.slow
def test_many_random_waves():
    count = int(os.environ.get("PARKRYLOV_CASES", 2000)) // 5
    tally = Counter(map(check_random_wave, range(count)))
    print(dict(tally))
    assert min(tally[f"{kind}, compressed"] for kind in ("bound", "estimate")) > count / 5
    assert tally["refused"] < count / 10


def test_a_run_goes_on_where_its_energy_is_not_found_again(shared_path, monkeypatch):
    by_newton(WAVE, 1.0, (0, 1)).save(path := shared_path / "run.h5")
    monkeypatch.setattr("parkrylov._linalg.bounds.Energy.of", lambda *given: None)
    assert_right(load(path), WAVE)
    sol = resume(path, t=1.5)
    assert sol.stats.error_kind == "estimate"
    assert_right(sol, WAVE)
