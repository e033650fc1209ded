"""Whole runs of waves whose positions and velocities lie side by side."""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

from parkrylov import Disc, load, resume
from parkrylov._methods.stepping import leap, run, still_sums
from parkrylov._methods.stepping.refusals import BelowRounding
from tests.solve.models import all_rows_on, as_mat, damped_wave, interleaved, laplacian, normal
from tests.solve.truth import FRACTIONS, Model, assert_right
from tests.stepping.test_leaps import by_leaps
from tests.stepping.test_stills import (
    LATE,
    assert_right_in_t_eval,
    errors,
    stills_of,
    with_stills,
)

# Up to three ranks get whole nodes.
NODES = 24
STRING = damped_wave(NODES)
WAVE = interleaved(STRING)
FAR_DAMPER = np.diag(-20.0 * (np.arange(2 * NODES) == 2 * NODES - 1))
TWO_DAMPERS = Model({(0, 0): STRING.A[0], (1, 0): STRING.A[1], (0, 1): FAR_DAMPER}, STRING.u0)
MASS = np.diag(np.repeat(2.0 ** (np.arange(NODES) % 3), 2))
# The model, t and the range.
CASES = {
    "wave": (WAVE, 2.0, (0, 1)),
    "velocity first": (interleaved(STRING, position=1), 2.0, (0, 1)),
    "backwards": (WAVE, -2.0, (-1, 0)),
    "disc": (WAVE, 2.0, Disc(0.5, 0.2)),
    "two parameters": (interleaved(TWO_DAMPERS), 1.5, [(0, 1), (0, 1)]),
    "mass": (Model({k: MASS @ a for k, a in WAVE.A.items()}, WAVE.u0, mass=MASS), 2.0, (0, 1)),
    "source": (replace(WAVE, source=normal(1, 2 * NODES)), 2.0, (0, 1)),
}


@pytest.fixture
def passages(monkeypatch):
    """Whether each one had twin steps, and whether it stashed velocities alone."""
    found, recur = [], leap.recur

    def watched(*given, **options):
        found.append((options["in_twins"], options["stashes_velocities"]))
        return recur(*given, **options)

    monkeypatch.setattr(leap, "recur", watched)
    return found


@pytest.mark.parametrize("case", CASES)
def test_the_promise_with_a_few_times(passages, case):
    model, t, eps = CASES[case]
    assert_right(by_leaps(model, t, eps, t_eval=t * FRACTIONS[[15, 30, 37]]), model)
    assert passages.count((True, False)) > len(passages) / 2


@pytest.mark.parametrize("case", CASES)
def test_the_promise_with_stills(passages, case):
    sol = with_stills(*CASES[case])
    assert len(stills_of(sol)) > 10 and ((True, True) in passages) == (case != "source")
    assert_right_in_t_eval(sol, CASES[case][0])


def test_a_rank_without_rows():
    A = {k: as_mat(matrix, rows=all_rows_on(-1, len(matrix))) for k, matrix in WAVE.A.items()}
    assert_right_in_t_eval(with_stills(WAVE, A=A), WAVE)


def test_outputs_at_every_time():
    C = normal(2, 2, 2 * NODES)
    sol, exact = with_stills(WAVE, outputs=C), WAVE.states(2.0, 0.3).astype(complex)
    allowed = 1e-8 * np.linalg.norm(C, 2) * np.linalg.norm(exact, axis=1).max()
    assert_allclose(sol.outputs(2.0 * FRACTIONS, 0.3), exact @ C.T, 0, allowed)
    assert_right_in_t_eval(sol, WAVE)


def test_a_parameter_that_acts_everywhere_gets_single_steps(passages):
    model = Model([WAVE.A[0], -np.diag(np.arange(2.0 * NODES) % 2)], WAVE.u0)
    assert_right_in_t_eval(with_stills(model, eps=(0, 4)), model)
    assert set(passages) == {(False, False), (False, True)}


@pytest.mark.once
@pytest.mark.parametrize("rate", [0.1, 10.0, 1e4])
@pytest.mark.parametrize("left_out", [0, 0.25], ids=["rounding alone", "terms left out"])
def test_what_stills_spend_is_reported_whichever_field_is_larger(monkeypatch, rate, left_out):
    verify, units = run._verify, np.tile([rate, 1], NODES)
    monkeypatch.setattr(run, "_verify", lambda *given: verify(*given[:-1], np.inf))
    monkeypatch.setattr(run, "_LEEWAY", 1e4)
    monkeypatch.setattr(still_sums, "_LEFT_OUT_SHARE", left_out)
    model = Model({k: units[:, None] * a / units for k, a in WAVE.A.items()}, units * WAVE.u0)
    true, reported = errors(with_stills(model, rtol=1e-9), model)
    assert true.max() > 1e-8 and np.all(true <= reported) and reported.max() < 1e-5


def test_a_saved_run_goes_on(shared_path):
    sol, path = with_stills(WAVE), shared_path / "run.h5"
    sol.save(path)
    assert_right_in_t_eval(load(path), WAVE)
    assert_right(resume(path, t=3.0), WAVE)


@pytest.mark.parametrize("orthogonalization", ["none", "window"])
@pytest.mark.parametrize("t, kind", [(1.0, "bound"), (-1.0, "bound"), (9.0, "estimate")])
def test_the_energy_makes_the_error_a_bound_on_a_short_run(orthogonalization, t, kind):
    sol = WAVE.solve(t, sorted_range(t), method="krylov", orthogonalization=orthogonalization)
    assert sol.stats.error_kind == kind
    assert (sol._pieces[0].history.probe is None) == (kind == "bound")
    assert_right(sol, WAVE)


def test_near_the_rounding_error_the_probe_keeps_the_leaps_in_use():
    sol = by_leaps(WAVE, 1.0, (0, 1), rtol=3e-12)
    assert sol.stats.error_kind == "estimate"
    assert_right(sol, WAVE, 3e-12)


def sorted_range(t):
    """On which the damper takes energy away."""
    return min(np.sign(t), 0), max(np.sign(t), 0)


def test_a_run_that_is_extended_far_turns_to_the_probe(shared_path):
    by_leaps(WAVE, 1.0, (0, 1)).save(path := shared_path / "run.h5")
    for t, kind in [(3.0, "bound"), (20.0, "estimate")]:
        sol = resume(path, t=t)
        assert sol.stats.error_kind == kind
        assert_right(sol, WAVE, points=[0, 1])


def test_a_file_is_read_by_ranks_that_split_a_node(comm, shared_path):
    model, path = interleaved(damped_wave(23)), shared_path / "run.h5"
    if comm.rank == 0:
        by_leaps(model, 1.0, (0, 1), comm=MPI.COMM_SELF).save(path)
    comm.Barrier()
    assert_right(load(path), model)
    same, error = resume(path, t_eval=[0.3]), load(path).error(1.0, 0.5)
    assert (same.stats.error_kind, same.error(1.0, 0.5)) == ("bound", error)
    longer = resume(path, t=1.5)
    assert longer.stats.error_kind == ("bound" if comm.size == 1 else "estimate")
    assert_right(longer, model)


def test_pieces_on_fewer_ranks_keep_the_nodes_whole(comm):
    model = interleaved(damped_wave(21))
    rows = 14 if comm.size == 3 else all_rows_on(0, 42)
    A = {k: as_mat(matrix, rows=rows) for k, matrix in model.A.items()}
    sol = by_leaps(model, 1.0, (0, 1), A=A, pieces=2)
    assert all(piece.history.probe is None for piece in sol._pieces)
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
        sol = by_leaps(model, t, (0, 1), rtol=rtol, t_eval=t * FRACTIONS[LATE])
    except BelowRounding:
        return "refused"
    true, reported = errors(sol, model)
    assert np.all(true <= reported) and np.all(true <= rtol), seed
    return sol.stats.error_kind + ", with stills" * bool(stills_of(sol))


@pytest.mark.parametrize("number", range(4))
def test_a_few_random_waves(comm, number):
    assert check_random_wave(4 * comm.size + number) != "refused"


@pytest.mark.slow
def test_many_random_waves():
    count = int(os.environ.get("PARKRYLOV_CASES", 2000)) // 5
    tally = Counter(map(check_random_wave, range(count)))
    print(dict(tally))
    assert min(tally[f"{kind}, with stills"] for kind in ("bound", "estimate")) > count / 5
    assert tally["refused"] < count / 10
