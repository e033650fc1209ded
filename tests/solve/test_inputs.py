"""Every way to hand over a problem gives the same solution, and leaves the inputs alone."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc
from scipy import sparse

from parkrylov import ComputationError, solve
from parkrylov._backends.compiled import kernel, missing
from tests.solve.models import all_rows_on, as_mat, as_shell, as_vec, general
from tests.solve.truth import Model, assert_right

MODEL = general(6)


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        sparse.csc_array,
        sparse.dok_matrix,
        lambda a: sparse.csr_matrix(a).todense(),
        as_mat,
        lambda a: as_mat(a, "dense"),
        lambda a: as_mat(a, "baij"),
        lambda a: as_mat(a, "sell"),
        lambda a: as_mat(a, comm=MPI.COMM_SELF),
    ],
)
def test_stored_matrices_take_the_tuned_path(convert):
    sol = solve([convert(a) for a in MODEL.A], as_vec(MODEL.u0), 0.5, (0, 1))
    assert sol.stats.path == "tuned"
    assert_right(sol, MODEL, points=[0.8])


def test_a_symmetric_mat_stands_for_both_triangles():
    model = Model([(a + a.T).real for a in MODEL.A], MODEL.u0)
    mats = [as_mat(a) for a in model.A]
    for mat in mats:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    sol = solve([mat.convert("sbaij") for mat in mats], model.u0, 0.5, (0, 1))
    assert_right(sol, model, points=[0.8])


def test_a_missing_kernel_is_told_once(comm, monkeypatch, recwarn):
    monkeypatch.setattr(missing, "_warned", False)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(kernel, "library", lambda: None)
    MODEL.solve(0.1, (0, 1), tuned=False)
    assert not recwarn
    for _ in range(2):
        assert MODEL.solve(0.1, (0, 1)).stats.path == "plain"
    assert ["kernel is missing" in str(each.message) for each in recwarn] == [True][comm.rank :]


def test_a_shell_takes_the_plain_path():
    sol = solve([MODEL.A[0], as_shell(MODEL.A[1])], MODEL.u0, 0.5, (0, 1))
    assert (sol.stats.method, sol.stats.path) == ("krylov", "plain")
    assert_right(sol, MODEL, points=[0.8])


@pytest.mark.parametrize("convert", [as_mat, as_shell])
def test_different_row_layouts(convert):
    A = [convert(MODEL.A[0], rows=all_rows_on(0, 6)), as_mat(MODEL.A[1])]
    u0 = as_vec(MODEL.u0, rows=all_rows_on(-1, 6))
    sol = solve(A, u0, 0.5, (0, 1))
    assert sol(0.5, 1).getOwnershipRange() == u0.getOwnershipRange()
    assert_right(sol, MODEL, points=[0.8])


@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_more_ranks_than_rows(method):
    model = general(1)
    sol = solve([as_mat(a) for a in model.A], as_vec(model.u0), 1, (0, 1), method=method)
    assert_right(sol, model)


@pytest.mark.parametrize("named", [True, False])
def test_each_sub_communicator_solves_its_own_problem(comm, named):
    half = comm.Split(comm.rank % 2)
    model = general(5 + comm.rank % 2)
    if named:
        sol = model.solve(1, (0, 1), comm=half)
    else:
        sol = solve(model.A, u0 := as_vec(model.u0, comm=half), 1, (0, 1))
        u0.destroy()
    size = half.size
    half.Free()
    assert sol(1, 0).comm.size == size
    assert_right(sol, model, points=[0.8])


def test_inputs_are_neither_changed_nor_needed_afterwards():
    # Unsorted, with a repeated entry and a stored zero: what a library would tidy in place.
    arrays = np.array([1.0, 0, -1, -2, 3]), np.array([1, 0, 1, 1, 0]), np.array([0, 2, 5])
    untidy = sparse.csr_matrix(tuple(array.copy() for array in arrays))
    model = Model([untidy.toarray(), np.eye(2)], np.array([1.0, 2]), np.ones(2), np.diag([2.0, 3]))
    mat, vec, source, mass = as_mat(np.eye(2)), as_vec(model.u0), np.ones(2), np.diag([2.0, 3])
    sol = solve([untidy, mat], vec, 1, (1, 2), source=source, mass=mass)
    for now, before in zip((untidy.data, untidy.indices, untidy.indptr), arrays, strict=True):
        assert_array_equal(now, before)
    assert mat.equal(as_mat(np.eye(2))) and vec.equal(as_vec(model.u0))
    assert_array_equal(source, model.source)
    assert_array_equal(mass, model.mass)
    untidy.data[:] = source[:] = mass[:] = np.nan
    mat.destroy()
    vec.destroy()
    assert_right(sol, model)


def test_a_shell_matrix_may_be_destroyed_afterwards():
    shell = as_shell(MODEL.A[0])
    sol = solve([shell, MODEL.A[1]], MODEL.u0, 0.5, (0, 1))
    shell.destroy()
    assert_right(sol, MODEL, points=[0.8])


def test_spellings_of_a_polynomial():
    A0, A1 = MODEL.A
    expected = solve([A0, 0 * A1, A1], MODEL.u0, 0.5, (0, 1)).array(0.5, 0.8)
    for A in ([A0, None, A1], {2: A1, 0: A0}, {(0,): A0, (2,): A1}, np.array([A0, 0 * A1, A1])):
        sol = solve(A, MODEL.u0[:, None], np.float32(0.5), np.array([0, 1]))
        assert_allclose(sol.array(0.5, 0.8), expected, 1e-12)


@pytest.mark.parametrize("products", [0, 25])
def test_an_exception_in_a_shell_matrix_is_raised_on_all_ranks(comm, products):
    left = iter(range(products))

    def fail():
        if comm.rank == comm.size - 1 and next(left, None) is None:
            raise ZeroDivisionError("in the user's code")

    with pytest.raises(ComputationError, match="ZeroDivisionError: in the user's code"):
        solve([as_shell(MODEL.A[0], after_product=fail), MODEL.A[1]], MODEL.u0, 1, (0, 1))
    assert_right(MODEL.solve(0.5, (0, 1), tuned=False), MODEL, points=[0.8])
