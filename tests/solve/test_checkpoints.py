"""Stopping, saving and going on, within one job."""

import os
import signal
from contextlib import suppress

import numpy as np
import pytest
from mpi4py import MPI

import parkrylov
from parkrylov import InputError, Interrupted, load, resume
from tests.solve.models import as_shell, damped_wave, laplacian, normal
from tests.solve.truth import Model, assert_right

WAVE = damped_wave(6)
HEAT = Model([1e4 * laplacian(30).toarray(), -1e3 * np.diag(np.arange(30.0))], normal(0, 30))


@pytest.fixture
def path(shared_path):
    return shared_path / "run.h5"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_one_rank_saves_the_run(comm, path, number):
    def send(fraction, words):
        if comm.rank == comm.size - 1:
            os.kill(os.getpid(), number)

    before = signal.getsignal(number)
    with pytest.raises(Interrupted, match=number.name):
        WAVE.solve(4.0, (0, 1), checkpoint=path, progress=send)
    assert signal.getsignal(number) == (before or signal.SIG_DFL)
    part = load(path)
    assert 0 < part.t < 4
    assert_right(part, WAVE, points=[1])
    with pytest.raises(InputError):
        part.array(4.0, 1)


def test_a_run_goes_on_through_many_wall_times_on_any_ranks(comm, path):
    with pytest.raises(Interrupted, match="wall-time"):
        WAVE.solve(4.0, (0, 1), checkpoint=path, wall_time=0)
    first = load(path)
    if comm.rank == 0:
        with pytest.raises(Interrupted):
            resume(path, wall_time=0, comm=MPI.COMM_SELF)
    comm.Barrier()
    assert load(path).t > first.t
    sol = resume(path)
    assert sol.t == load(path).t == 4 and sol.stats.steps > first.stats.steps
    assert_right(sol, WAVE)


@pytest.mark.parametrize(
    "model, method, t", [(WAVE, "krylov", 0.5), (WAVE, "krylov", 0), (HEAT, "stiff", 0.5)]
)
def test_a_finished_run_is_extended(path, model, method, t):
    model.solve(t, (0, 1), rtol=1e-6, method=method, checkpoint=path)
    sol = resume(path, t=2.0, t_eval=[0.25, 1.0])
    assert (sol.t, sol.t_eval, sol.stats.method) == (2, (0.25, 1), method)
    assert_right(load(path), model, 1e-6, points=[0, 1])


@pytest.mark.parametrize("t", [-0.5, 0.01])
@pytest.mark.once
def test_an_extension_of_a_growing_solution(path, t):
    model = Model([np.sign(t) * np.array([[1.0, 9], [0, 2]]), np.eye(2)[::-1] / 4], np.ones(2))
    model.solve(t, (0, 1), checkpoint=path)
    assert_right(resume(path, t=3 * np.sign(t)), model, points=[0, 1])


@pytest.mark.once
def test_resuming_a_finished_run_changes_nothing(path):
    WAVE.solve(0.3, (0, 1), checkpoint=path)
    before = path.read_bytes()
    assert resume(path).t == 0.3
    for t in (0.2, -1):
        with pytest.raises(InputError, match="does not lie beyond"):
            resume(path, t=t)
    assert resume(path, t=0.4, checkpoint=path.with_name("later.h5")).t == 0.4
    assert path.read_bytes() == before


def test_a_missing_file(path):
    with pytest.raises(InputError, match="run.h5"):
        resume(path)


@pytest.mark.once
def test_a_shell_matrix_too_large_to_store_is_given_again(path):
    u0, shell = np.ones(30_000), as_shell(laplacian(30_000))
    parkrylov.solve([shell], u0, 0.5, (0, 1), checkpoint=path)
    with pytest.raises(InputError, match="A="):
        resume(path, t=1)
    expected = parkrylov.solve([laplacian(30_000)], u0, 1, (0, 1), rtol=1e-12).array(1, 0)
    sol = resume(path, t=1, A=[shell])
    assert np.linalg.norm(sol.array(1, 0) - expected) <= 1e-8 * np.linalg.norm(u0)


def test_periodic_checkpoints_can_be_read_during_the_run(comm, path):
    reached = []

    def look(fraction, words):
        if comm.rank == 0 and path.exists():
            reached.append(load(path, comm=MPI.COMM_SELF).t)

    sol = WAVE.solve(3.0, (0, 0.2), checkpoint=path, checkpoint_every=0, progress=look)
    assert_right(sol, WAVE, points=[0.2])
    assert comm.rank > 0 or (reached and reached == sorted(reached) and 0 < reached[0] < 3)


def test_the_stiff_method_is_stopped_and_resumed(path):
    with pytest.raises(Interrupted):
        HEAT.solve(1.0, (0, 1), rtol=1e-6, method="stiff", checkpoint=path, wall_time=0)
    # Its checks start again after each pause, and must still come to an end.
    sol = resume(path, checkpoint_every=0)
    assert (sol.t, sol.stats.method) == (1, "stiff")
    # An extension that is cut short keeps what there was.
    with suppress(Interrupted):
        resume(path, t=50, wall_time=0)
    assert load(path).t >= 1
    assert_right(load(path), HEAT, 1e-6, points=[0, 1])
