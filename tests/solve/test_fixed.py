"""Fixed rows, and boundary conditions that another code has built into the matrices."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc

from parkrylov import Disc, InputError, load, resume, solve
from parkrylov._store import shells
from tests.solution.closed_form import whole
from tests.solve.equations import ONE, Equation, duty, rod, sine, table
from tests.solve.models import as_mat, as_shell, as_vec

N = 12
M, K = rod(N, 4.0)
LUMPED, C = np.diag(M.sum(axis=1)), np.eye(N)[[0, 1, 6]]
WALLS = [([0], {"1": 3.0, "k": 1.0}, ONE), ([N - 1], -2.0, ONE)]
HELD = Equation({"k": -K}, 0.5, {"k": (1, 2)}, np.ones(N), M, np.ones(N), C, walls=WALLS)
METHODS = ["krylov", "stiff"]
RAMP = table([0, 0.2, 0.3, 2], [1, 2, -1, 0])


def cleared(matrix, entry=1.0, columns=True):
    matrix = matrix.copy()
    matrix[0] = 0
    matrix[:, 0] *= not columns
    matrix[0, 0] = entry
    return matrix


@pytest.mark.parametrize("method", METHODS)
def test_held_values_are_in_all_that_a_result_gives(shared_path, method):
    path = shared_path / "run.h5"
    HELD.solve(t=0.3, method=method, rtol=1e-7, pieces=2, checkpoint=path)
    resume(path, t=0.5)
    sol = load(path)
    HELD.check(sol, 1e-7)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    states = np.array([HELD.states([0.5], {"k": 1.5 + x / 2})[0] for x in nodes])
    mean = weights @ states / 2
    assert_allclose(whole(sol.mean(0.5)), mean, atol=1e-5)
    assert_allclose(whole(sol.variance(0.5)), weights @ (states - mean) ** 2 / 2, atol=1e-5)
    assert_allclose(sol.output_statistics(0.5).mean, C @ mean, atol=1e-5)
    slope = np.polynomial.polynomial.polyfit(nodes / 2, states, 5)[1]
    assert_allclose(sol.array(0.5, 1.5, 1), slope, atol=1e-3)
    assert_allclose(sol.outputs(0.5, 1.5, 1), C @ slope, atol=1e-3)


def test_shell_matrices_that_a_file_lacks(shared_path, monkeypatch):
    monkeypatch.setattr(shells, "LARGEST_ASSEMBLED", 0)
    path = shared_path / "run.h5"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sol = HELD.solve(as_shell, t=0.05, rtol=1e-5, checkpoint=path)
    assert_allclose(load(path).array(0.05, 1.2), sol.array(0.05, 1.2))
    HELD.check(load(path, A={"k": as_shell(-K)}, mass=as_shell(M)), 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "changes",
    [
        {"walls": [([0], {"k": 1.0}, duty(0.21, 0.4, 1)), ([N - 1], 1.0, RAMP)]},
        {"walls": [([0], 1.0, RAMP)], "order": 2, "A": {"k": K}, "damping": K / 9, "v0": K[3]},
        {"walls": [([0], 1.0, duty(0.21, 0.4, 1))], "order": 2, "A": {"k": K}, "mass": LUMPED},
    ],
    ids=["jumps", "second order", "jumps in the second order"],
)
def test_values_that_vary_in_time(method, changes):
    model = replace(HELD, **changes)
    model.check(model.solve(method=method, rtol=1e-6), 1e-6)


@pytest.mark.once
@pytest.mark.parametrize("method", METHODS)
def test_the_rates_of_a_moving_wall(method, tmp_path):
    model = replace(HELD, A={"k": K}, order=2, walls=[([0], {"k": 1.0}, sine(3.0))])
    sol, h = model.solve(method=method), 1e-3
    before, now, after = model.states([0.4 - h, 0.4, 0.4 + h], {"k": 1.3})
    assert_allclose(sol.velocity(0.4, 1.3), (after - before) / (2 * h), atol=1e-3)
    assert_allclose(sol.outputs(0.4, 1.3, time_order=1), C @ sol.velocity(0.4, 1.3), atol=1e-4)
    acceleration = C @ (after - 2 * now + before) / h**2
    assert_allclose(sol.outputs(0.4, 1.3, time_order=2), acceleration, atol=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_free_rows_that_vanish_beside_a_wall_that_does_not(method):
    model = replace(HELD, eps={"k": (0, 1)}, u0=None, source=None, mass=None)
    model.check(model.solve(method=method, rtol=1e-6), 1e-6)


def test_a_disc_and_ranks_without_rows():
    sol = solve([[[5, 5], [1, -1]], np.eye(2)], [9, 0], 1, Disc(0, 0.4), fixed=([0], [[1], [2]]))
    eps = 0.3j
    assert_allclose(sol.array(1, eps), (1 + 2 * eps) * np.r_[1, np.expm1(eps - 1) / (eps - 1)])


def test_any_rank_may_name_any_rows_in_any_form(comm):
    last, values = comm.rank == comm.size - 1, np.arange(1.0, N + 1)
    for fixed in [
        ([0, N - 1] * last, [1, N] * last),
        (PETSc.IS().createGeneral([N - 1, 0, 0], PETSc.COMM_SELF), as_vec(values)),
        (np.isin(values, [1, N]), values),
        [(0, 1), (range(0, N, N - 1), [1, N])],
    ]:
        sol = solve([as_mat(-K)], None, 0, (0, 1), fixed=fixed)
        assert_allclose(sol.array(0, 0), values * np.isin(values, [1, N]))
    assert_allclose(solve(-K, None, 1, (0, 1), fixed=(range(N), values)).array(1, 0), values)


@pytest.mark.parametrize(
    "given, words",
    [
        ({"fixed": [[0, 1], [1, 2]]}, "list of such tuples"),
        ({"fixed": ((0, 1.0), (5, 2.0))}, "several walls as a list"),
        ({"fixed": ([-1], 1)}, "go from 0 to 11"),
        ({"fixed": ([], 1)}, "no rows"),
        ({"fixed": ([0, 1], [1, 2, 3])}, "there are 2 rows"),
        ({"fixed": ([0], np.nan)}, "NaN"),
        ({"fixed": ([0], "sin(t)")}, "signal third"),
        ({"fixed": ([9, 9], [1, 2])}, "row 9 two different"),
        ({"fixed": [([0, 9], 1), ([9], 1, "t")]}, "row 9 different"),
        ({"A": cleared(-K), "mass": cleared(M)}, "without boundary conditions"),
    ],
)
def test_bad_input(given, words):
    with pytest.raises(InputError, match=words):
        solve(**{"A": -K, "mass": M, "t": 1, "eps": (0, 1), "fixed": ([0], 1)} | given)


def test_a_shell_with_its_columns_cleared_is_refused():
    with pytest.raises(InputError, match="without boundary conditions"):
        solve(as_shell(cleared(-K)), t=1, eps=(0, 1), fixed=([0], 1))


def test_the_derivative_of_an_impulse_is_refused():
    with pytest.raises(InputError, match="fixed0 in fixed jumps at t = 0.1, .* ramp"):
        replace(HELD, order=2, walls=[([0], 1.0, duty(0.2, 0.5, 1))]).solve()


@pytest.mark.parametrize(
    "A, options, warns",
    [
        ([200 * cleared(-K), cleared(-K)], {"mass": cleared(M)}, True),
        ([cleared(-K, -7.0, columns=False)], {}, True),
        ([cleared(-K, -1.0), cleared(-K, 0.0)], {"mass": LUMPED}, True),
        ([-K - 1e10 * np.diag(np.eye(N)[-1])], {}, True),
        ([cleared(-K)], {"mass": cleared(M), "fixed": ([0], 0)}, False),
        ([cleared(-K, 0.0, columns=False)], {"mass": cleared(M, columns=False)}, False),
        ([-K, np.eye(N)], {"mass": M}, False),
        ([np.eye(N), np.diag(np.logspace(0, 12, N))], {}, False),
        ([np.eye(N, k=-1) - np.eye(N)], {}, False),
        ([cleared(K[:3, :3])], {}, False),
    ],
)
def test_exported_dirichlet_rows_are_spotted(comm, A, options, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(A, np.ones(len(A[0])), 0, (0, 1), **options)
    found = [each.filename for each in caught if "fixed=" in str(each.message)]
    assert found == [__file__] * (warns and comm.rank == 0)
