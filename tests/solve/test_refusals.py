"""What cannot be solved is refused on every rank, with its cause."""

from contextlib import nullcontext

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

import parkrylov
from parkrylov import ComputationError, Disc, InputError, solve
from parkrylov._methods.reduced import run as stiff
from parkrylov._methods.stepping import refusals
from tests.solve.models import ROTATION, as_mat, as_shell, as_vec, damped_wave, general, laplacian
from tests.solve.truth import assert_right

GOOD = {"A": [-np.eye(4), np.eye(4, k=1)], "u0": np.ones(4), "t": 1.0, "eps": (0, 1)}
several_ranks = pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs a second rank")


@pytest.mark.parametrize(
    "change, words",
    [
        ({"A": []}, "no matrix"),
        ({"A": None}, "no matrix"),
        ({"A": "A0.mtx"}, "cannot be a str"),
        ({"A": [np.ones((4, 3))]}, "square"),
        ({"A": [np.ones((0, 0))], "u0": []}, "not empty"),
        ({"A": [np.ones(4)]}, "must be a matrix"),
        ({"A": [[[1, 2], [3]]]}, "cannot be a list"),
        ({"A": [np.eye(4), np.eye(5)]}, r"sizes disagree: A\[1\] is 5 x 5"),
        ({"A": {-1: np.eye(4)}}, "nonnegative"),
        ({"A": {0: np.eye(4), (0,): np.eye(4)}}, "twice"),
        ({"A": {0: np.eye(4), 10**6: np.eye(4)}}, "degree"),
        ({"A": {(0, 1): np.eye(4)}}, "one exponent for each range"),
        ({"A": [np.ma.masked_equal(np.eye(4), 1)]}, "masked"),
        ({"A": [np.eye(4) * 1e300], "t": 1e300}, "overflows"),
        ({"A": [np.eye(4)] * 3, "eps": (0, 1e200)}, "overflows"),
        ({"u0": np.ones(5)}, "sizes disagree: u0 is of length 5"),
        ({"u0": np.ones((4, 2))}, "must be a vector"),
        ({"u0": [1, 2, np.inf, 4]}, "u0 holds NaN or Inf in row 2"),
        ({"source": np.ones(3)}, "sizes disagree: source"),
        ({"mass": np.eye(3)}, "sizes disagree: mass"),
        ({"outputs": np.ones((4, 2))}, "transpose"),
        ({"outputs": []}, "outputs"),
        ({"t": None}, "t must be"),
        ({"t": np.nan}, "finite"),
        ({"t": 1j}, "real"),
        ({"t": [1, 2]}, "t_eval"),
        ({"t_eval": [0.5, 1.5]}, "1.5, which is not between"),
        ({"t_eval": [-0.5]}, "not between"),
        ({"eps": None}, "must be a range"),
        ({"eps": 0.5}, r"\(value, value\)"),
        ({"eps": (0, 0.5, 1)}, "must be a range"),
        ({"eps": (2, 0)}, r"reversed: give \(0, 2\)"),
        ({"eps": (0, np.inf)}, "finite"),
        ({"eps": (0, 1j)}, "Disc"),
        ({"eps": Disc(0, -1)}, "radius"),
        ({"eps": [(0, 1), (0, 1)]}, "dictionary"),
        ({"eps": [(0, 1)] * 17}, "limit is 16"),
        ({"eps": [parkrylov.Disc(0, 1)] * 3}, "at most 2"),
        ({"rtol": 1e-17}, "below the rounding"),
        ({"rtol": 0}, "below the rounding"),
        ({"rtol": 2}, "rtol"),
        ({"atol": -1}, "negative"),
        ({"method": "rk4"}, "'krylov'"),
        ({"orthogonalization": 3}, "'window'"),
        ({"memory": "lots"}, "4G"),
        ({"pieces": 0}, "positive"),
        ({"pieces": 10**9}, "pieces"),
        ({"pieces": 2, "eps": Disc(0, 1)}, "interval"),
        ({"wall_time": 60}, "checkpoint="),
        ({"checkpoint": 7}, "name of a file"),
        ({"progress": True}, "progress"),
        ({"options_prefix": "-my_"}, "options_prefix"),
        ({"comm": "world"}, "communicator"),
    ],
)
def test_bad_arguments(change, words):
    with pytest.raises(InputError, match=words):
        solve(**(GOOD | change))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["A", "mass", "outputs", "u0", "source"])
def test_nan_in_the_last_ranks_rows(name, bad):
    values = np.array([1, 1, 1, bad])
    given = as_vec(values) if name in ("u0", "source") else as_mat(np.diag(values))
    with pytest.raises(InputError, match=f"{name} holds NaN or Inf in row 3"):
        solve(**(GOOD | {name: given}))


def test_nan_from_a_shell_matrix():
    with pytest.raises(parkrylov.ParkrylovError, match="NaN"):
        solve(**(GOOD | {"A": as_shell(np.diag([1, 1, 1, np.nan]))}))


def test_petsc_objects_that_are_not_ready():
    unassembled, destroyed = PETSc.Mat().createAIJ((4, 4), nnz=1), as_mat(np.eye(4))
    unassembled.setValue(0, 0, 1)
    destroyed.destroy()
    for A, words in [(unassembled, "not assembled"), (destroyed, "destroyed")]:
        with pytest.raises(InputError, match=words):
            solve(**(GOOD | {"A": [A]}))
    unassembled.assemble()


@several_ranks
@pytest.mark.parametrize(
    "change, words",
    [
        ({"t": 2.0}, "same on every rank"),
        ({"rtol": -1}, "negative"),
        ({"options_prefix": "other_"}, "same on every rank"),
        ({"u0": np.arange(4)}, "differs from rank to rank"),
        ({"A": [-np.eye(4), np.eye(4, k=-1)]}, "differs from rank to rank"),
        ({"A": [np.eye(4)]}, "every rank must give the same"),
        ({"outputs": [np.ones(4)] * 2}, "every rank must give the same"),
        ({"outputs": np.ones((1, 4))}, "every rank must give the same|differs"),
    ],
)
def test_one_rank_disagrees(comm, change, words):
    with pytest.raises(InputError, match=words):
        solve(**(GOOD | {"outputs": np.ones(4)} | (change if comm.rank == 1 else {})))


def test_a_tolerance_that_rounding_spoils_on_the_way():
    with pytest.raises(ComputationError, match="rounding.*raise rtol"):
        solve([ROTATION], [1, 0], 1e4, (0, 1), rtol=1e-14)


def test_an_ill_conditioned_problem():
    """u0 lies on the decaying mode, and its rounding error on one that grows by e⁶⁰."""
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    with pytest.raises(ComputationError, match="rtol"):
        solve([turn @ np.diag([-1, 60]) @ turn.T], turn[:, 0], 1, (0, 1))


@pytest.mark.once
def test_a_range_too_wide_for_the_blocks():
    with pytest.raises(ComputationError, match="too wide.*pieces="):
        solve([ROTATION, ROTATION], [1, 0], 1, (0, 1e5), method="krylov")


@pytest.mark.once
def test_a_krylov_run_that_would_take_days():
    with pytest.raises(ComputationError, match="method='stiff'"):
        solve([laplacian(2000)], np.ones(2000), 1e12, (0, 1), method="krylov", rtol=1e-3)


def test_a_path_that_cannot_be_written_is_found_before_the_solve(shared_path):
    calls = []
    for path in (shared_path, shared_path / "absent" / "run.h5"):
        with pytest.raises(InputError, match="cannot write"):
            solve(**GOOD, checkpoint=path, progress=lambda *report: calls.append(report))
    assert not calls


def test_a_failed_run_leaves_an_earlier_result(shared_path):
    model, path = general(), shared_path / "run.h5"
    model.solve(1.0, (0, 1), checkpoint=path)
    with pytest.raises(ComputationError, match="overflow"):
        solve([np.diag([30.0, 1])], [1e300, 1], 1.0, (0, 1), checkpoint=path)
    assert_right(parkrylov.load(path), model, points=[0.8])
    assert list(shared_path.iterdir()) == [path]


def test_the_stiff_method_refuses_ranks_that_round_differently(comm, monkeypatch):
    monkeypatch.setattr(stiff, "_rounding_sample", lambda: bytes(comm.rank))
    with (
        pytest.raises(parkrylov.InputError, match="rounds alike")
        if comm.size > 1
        else nullcontext()
    ):
        assert parkrylov.solve([-np.eye(2)], [1, 1], 1.0, (0, 1), method="stiff").t == 1


def test_a_growth_estimator_that_would_never_arrive(monkeypatch):
    monkeypatch.setattr(refusals, "_STEPS_TO_JUDGE", 200)
    # The solution lacks the fast modes that noise has.
    fast = 1e9 * (np.eye(200, k=1) - np.eye(200, k=-1))
    A = as_shell(sparse.block_diag([[[-1.0]], fast], "csr"))
    with pytest.raises(ComputationError, match="would need about"):
        solve([A], np.eye(201)[0], 1.0, (0, 1), rtol=1e-4, method="krylov")


def test_shells_in_units_far_apart_are_refused_at_once():
    wave, units = damped_wave(8), np.repeat([1, 1e20], 8)
    A = [matrix * units / units[:, None] for matrix in wave.A]
    with pytest.raises(ComputationError, match="scale the unknowns"):
        solve(list(map(as_shell, A)), wave.u0, 1.0, (0, 1), method="krylov")
    assert solve(list(map(as_shell, wave.A)), wave.u0, 1.0, (0, 1), method="krylov").t == 1
