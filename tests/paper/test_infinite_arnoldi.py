"""`infinite_arnoldi` as a user meets it."""

import gc

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy import sparse

from parkrylov import ComputationError, InputError, infinite_arnoldi
from tests.paper import dense

A, U0 = dense.random_problem(0, 2)
ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


def whole(vec):
    rows = np.concatenate(vec.comm.tompi4py().allgather(vec.array_r))
    vec.destroy()
    return rows


def test_any_time_and_any_eps():
    run, points = infinite_arnoldi(A, U0), np.array([[0, -1.1], [0.3 + 0.8j, 1j]])
    assert run.H.shape == (41, 40)
    for t in (0, 1.2, -0.9):
        exact = [[dense.exact(A, U0, t, eps) for eps in row] for row in points]
        assert_allclose(run.array(t, points), exact, atol=1e-12)
        assert run.error(t, points).shape == (2, 2)
    assert run.array(1, 0.5).dtype == PETSc.ScalarType
    assert_allclose(whole(run(1, 0.5)), dense.exact(A, U0, 1, 0.5), atol=1e-12)
    assert_allclose(whole(run.coefficient(1, 3)), run.coefficients(1)[3])
    assert not whole(run.coefficient(1, 1000)).any()


@pytest.mark.real_only
def test_a_real_vec_refuses_a_complex_solution():
    with pytest.raises(InputError, match="run.array"):
        infinite_arnoldi(A, U0, steps=3)(1, 1j)


@pytest.mark.parametrize("kind", ["assembled", "shell", "shell without transpose"])
def test_a_continued_run_is_the_longer_run(kind):
    given = A[:2] if kind == "assembled" else [dense.shell(M, kind == "shell") for M in A[:2]]
    run = infinite_arnoldi(given, U0, steps=1)
    for mat in given if kind != "assembled" else ():
        mat.destroy()
    early = run.array(1, 0.7), run.error(1, 0.7)
    run.extend(6)
    run.extend(13)
    assert run.scale == pytest.approx(norm(A[1], 2), rel=0.5 if "without" in kind else 1e-12)
    assert_allclose(run.H, infinite_arnoldi(A[:2], U0, steps=20, scale=run.scale).H, atol=1e-9)
    assert_allclose(run.array(1, 0.7), dense.exact(A[:2], U0, 1, 0.7), atol=1e-12)
    assert_allclose(run.array(1, 0.7, steps=1), early[0])
    assert run.error(1, 0.7, steps=1) == pytest.approx(early[1])
    run.destroy()


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_stopping_on_the_estimate(degree):
    (B, u0), points = dense.random_problem(1, degree), [0.2, -1.1, 0.9j]
    exact = np.array([dense.exact(B, u0, 1.5, eps) for eps in points])
    sizes = np.maximum(norm(exact, axis=1), norm(u0))
    run = infinite_arnoldi(B, u0, t=1.5, eps=points, rtol=1e-4)
    for rtol in (1e-4, 1e-10):
        run.extend(t=1.5, eps=points, rtol=rtol)
        assert (norm(run.array(1.5, points) - exact, axis=1) <= rtol * sizes).all()
        assert (run.error(1.5, points, steps=run.steps - 2) > rtol * sizes).any()


def test_a_run_that_stops_short_raises_and_can_go_on():
    run = infinite_arnoldi(A, U0, steps=2)
    with pytest.raises(ComputationError, match="after 5 steps.*more steps"):
        run.extend(3, t=1, eps=1)
    run.extend(t=1, eps=1)
    assert_allclose(run.array(1, 1), dense.exact(A, U0, 1, 1), atol=1e-7)


def test_cancellation_in_the_series_is_not_taken_for_convergence():
    # The terms of exp(−30) reach 1e12, and at step 29 those of the estimate cancel.
    with pytest.raises(ComputationError, match="rounding"):
        infinite_arnoldi([[[0.0]], [[-1.0]]], [1.0], t=1, eps=30, truncation=False)


def test_a_stiff_problem_is_not_taken_for_converged():
    stiff = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (400, 400))
    with pytest.raises(ComputationError, match="more steps"):
        infinite_arnoldi([stiff], np.random.default_rng(0).normal(size=400), t=1e4, eps=0, steps=30)


def test_a_large_truncation_term_is_named():
    wave = [np.array([[0, 1], [-100.0, 0]]), np.diag([0, -1.0])]
    enough = infinite_arnoldi(wave, [1, 0], t=3, eps=1, truncation=False).steps
    with pytest.raises(ComputationError, match="truncation=False"):
        infinite_arnoldi(wave, [1, 0], t=3, eps=1, steps=enough + 2)


@pytest.mark.parametrize("t", [1, 1e-2, 1e-5])
def test_a_short_time_and_a_large_eps(t):
    run = infinite_arnoldi([0 * ROTATION, ROTATION], [1, 0], steps=45)
    assert_allclose(run.array(t, 6 / t), [np.cos(6), -np.sin(6)], atol=1e-12)
    assert run.error(t, 6 / t) < 1e-12


def test_coefficients_that_underflow_show_in_the_estimate():
    run = infinite_arnoldi([0 * ROTATION, ROTATION], [1, 0], steps=45)
    assert 1e-6 < norm(run.array(1e-15, 6e15) - [np.cos(6), -np.sin(6)]) < run.error(1e-15, 6e15)


@pytest.mark.parametrize(
    ("B", "u0", "steps"),
    [
        ([ROTATION, ROTATION], [0, 0], 0),
        ([ROTATION], [1, 0], 2),
        ([ROTATION, 0 * ROTATION], [1, 0], 2),
        ([0 * ROTATION, 0 * ROTATION], [1, 2], 1),
        ([0 * ROTATION, np.eye(2, k=1)], [0, 1], 2),
        ([np.diag([-1.0, 2]), np.diag([0, 1.0])], [1, 0], 1),
        ([np.array([[-2.0]])], [3], 1),
    ],
)
def test_breakdown_gives_the_exact_solution(B, u0, steps):
    run = infinite_arnoldi(B, u0, steps=10)
    run.extend(t=2, eps=3)
    assert run.steps == steps and run.H.shape == (steps + 1, steps) and not run.H[-1].any()
    for t, eps in ((2, 3), (-1, 2j)):
        assert_allclose(run.array(t, eps, steps=10), dense.exact(B, u0, t, eps), atol=1e-13)
        assert run.error(t, eps) < 1e-12
    assert len(run.coefficients(1)) == 1 + (len(B) - 1) * max(steps - 1, 0)


def test_a_breakdown_that_the_scale_caused_shows_in_the_estimate():
    B = [np.eye(2), ROTATION]
    run = infinite_arnoldi(B, [1, 0], scale=1e18)
    assert norm(run.array(1, 0.5) - dense.exact(B, [1, 0], 1, 0.5)) <= run.error(1, 0.5) + 1e-12


@pytest.mark.parametrize(
    ("of_u0", "of_A", "of_eps"), [(1e200, 1, 1), (1e-200, 1, 1), (1, 1e12, 1), (1, 1, 1e-30)]
)
def test_units_do_not_matter(of_u0, of_A, of_eps):
    B = [M * of_A / of_eps**k for k, M in enumerate(A)]
    run = infinite_arnoldi(B, U0 * of_u0, steps=25)
    found = run.array(1 / of_A, 0.5 * of_eps) / of_u0
    assert_allclose(found, dense.exact(A, U0, 1, 0.5), atol=1e-11)
    assert 0 < run.error(1 / of_A, 0.5 * of_eps) / of_u0 < 1e-10


def test_overflow_is_named():
    run = infinite_arnoldi([np.eye(2), ROTATION], [1, 0], steps=3)
    with pytest.raises(ComputationError, match="overflow"):
        run.array(1000, 1)
    assert run.error(1000, 1) == np.inf


def test_a_forgotten_run_leaves_nothing_to_collect(comm):
    def live():
        return sum(isinstance(x, PETSc.Object) and bool(x.handle) for x in gc.get_objects())

    shell = dense.shell(A[1])
    gc.collect()
    before = live()
    runs = [infinite_arnoldi([A[0], M], U0, steps=3) for M in (A[1], shell)]
    assert runs[0].error(1, 1) == pytest.approx(runs[1].error(1, 1))
    assert live() == before + 1 and shell.getRefCount() == 2
    if comm.rank == 0:
        runs.clear()
    comm.Barrier()
    # The shell must end on all ranks together, or PETSc's communicator would outlive it on some.
    runs.clear()
    shell.destroy()


def test_a_destroyed_run():
    with infinite_arnoldi(A, U0, steps=3) as run:
        assert run.steps == 3
    with pytest.raises(InputError, match="destroyed"):
        run.array(1, 1)


def test_a_sub_communicator(comm):
    half = comm.Split(comm.rank % 2)
    t = 1 + comm.rank % 2
    run = infinite_arnoldi(A, U0, t=t, eps=0.5, comm=half)
    assert_allclose(run.array(t, 0.5), dense.exact(A, U0, t, 0.5), atol=1e-6)
    half.Free()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"steps": 0}, InputError, "steps must be"),
        ({"steps": 2.5}, InputError, "steps must be"),
        ({"scale": -1}, InputError, "scale must be"),
        ({"scale": 1e-200}, InputError, "out of range"),
        ({"t": 1}, InputError, "both t and eps"),
        ({"t": 1j, "eps": 1}, InputError, "t must be"),
        ({"t": 1, "eps": np.nan}, InputError, "finite"),
        ({"t": 1, "eps": 1, "rtol": 0}, InputError, "rtol must be"),
        ({"u0": [U0, U0]}, InputError, "one vector"),
        ({"A": [1e-200 * A[0]]}, InputError, "multiply t"),
        ({"steps": 10**9}, ComputationError, "steps need"),
        ({"t": 1, "eps": 1, "memory": "20K"}, ComputationError, "steps need"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        infinite_arnoldi(**{"A": A, "u0": U0, **options})


def test_refusals_of_a_run(comm):
    run = infinite_arnoldi(A, U0, steps=3)
    with pytest.raises(InputError, match="has 3 steps"):
        run.array(1, 1, steps=4)
    if comm.size > 1:
        with pytest.raises(InputError, match="same on every rank"):
            run.array(1, comm.rank)
