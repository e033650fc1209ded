"""Mats that are made of others give their entries, and shells get the Vecs that they make."""

import ctypes

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import expm

from parkrylov import bounds, infinite_arnoldi, load, solve, solve_second_order
from parkrylov._parallel.entries import entries_of
from tests.solve.models import as_mat, as_shell, general
from tests.solve.truth import Model, assert_right

MODEL = general(6)
A, B = MODEL.A[:2]


def nest(a, cut=2, corner=as_mat):
    """Its blocks interleave the unknowns, so that on any ranks it is the matrix `a`."""
    own = np.arange(*as_mat(a).getOwnershipRange(), dtype=PETSc.IntType)
    fields = np.arange(len(a)) % 3 == cut
    mine = [own[fields[own] == which] for which in (True, False)]

    def block(i, j):
        part = a[fields == (i == 0)][:, fields == (j == 0)]
        if i == j == 0:
            return corner(part, rows=len(mine[0]))
        if not part.any():
            return None
        mat = PETSc.Mat().createDense([(len(mine[i]), None), (len(mine[j]), None)])
        mat.setUp()
        if mat.comm.rank == 0:
            mat[:, :] = np.ascontiguousarray(part)
        mat.assemble()
        return mat

    sets = [PETSc.IS().createGeneral(each) for each in mine]
    mat = PETSc.Mat().createNest([[block(i, j) for j in (0, 1)] for i in (0, 1)], sets, sets)
    mat.assemble()
    return mat


def transposed(mat):
    return PETSc.Mat().createTranspose(mat)


def composite(*parts, multiplies=False):
    """As a host program in C would make it."""
    library, mat = ctypes.PyDLL(PETSc.__file__), PETSc.Mat().create()
    mat.setSizes(parts[0].getSizes())
    mat.setType("composite")
    handle = ctypes.c_void_p(mat.handle)
    assert not library.MatCompositeSetType(handle, int(multiplies))
    for part in parts:
        assert not library.MatCompositeAddMat(handle, ctypes.c_void_p(part.handle))
    mat.assemble()
    return mat


def constant_diagonal(value):
    mat = PETSc.Mat().create()
    mat.setSizes(as_mat(A).getSizes())
    mat.setType("constantdiagonal")
    mat.assemble()
    mat.shift(value)
    return mat


def unassembled(a):
    """Each rank holds an equal share of every entry."""
    everything = PETSc.LGMap().create(range(len(a)))
    mat = PETSc.Mat().create()
    mat.setSizes(a.shape)
    mat.setType("is")
    mat.setLGMap(everything, everything)
    mat.setISLocalMat(as_mat(a / MPI.COMM_WORLD.size, comm=MPI.COMM_SELF))
    mat.assemble()
    return mat


ONE_WAY = A * ((np.arange(6) % 3 != 2)[:, None] | (np.arange(6) % 3 == 2))
MADE_OF_OTHERS = {
    "nest": (lambda: nest(A), A),
    "nest with a gap": (lambda: nest(ONE_WAY), ONE_WAY),
    "nest of a transpose": (
        lambda: nest(A, 0, lambda a, rows: transposed(as_mat(a.T, rows=rows))),
        A,
    ),
    "transpose": (lambda: transposed(as_mat(A)), A.T),
    "transposed nest": (lambda: transposed(nest(A)), A.T),
    "adjoint": (lambda: PETSc.Mat().createHermitianTranspose(as_mat(A)), A.conj().T),
    "adjoint nest": (lambda: PETSc.Mat().createHermitianTranspose(nest(A)), A.conj().T),
    "sum": (lambda: composite(as_mat(A), transposed(as_mat(B))), A + B.T),
    "product": (lambda: composite(as_mat(A), as_mat(B), multiplies=True), B @ A),
    "diagonal": (lambda: constant_diagonal(3), 3 * np.eye(6)),
    "subdomains": (lambda: unassembled(A), A),
}


@pytest.mark.parametrize("name", MADE_OF_OTHERS)
def test_entries_are_read_and_the_mat_is_left_alone(name):
    make, expected = MADE_OF_OTHERS[name]
    mat = make()
    kind, own = mat.getType(), slice(*as_mat(A).getOwnershipRange())
    for _ in range(2):
        assert_allclose(entries_of(mat).toarray(), expected[own], atol=1e-14)
    assert (mat.getType(), mat.getRefCount()) == (kind, 1)


def test_a_nest_with_a_stiff_block_takes_the_stiff_method():
    model = Model([A - np.diag([0, 0, 1e8, 0, 0, 1e8]), B], MODEL.u0)
    sol = solve(list(map(nest, model.A)), model.u0, 0.5, (0, 1), rtol=1e-6)
    assert sol.stats.method == "stiff"
    assert_right(sol, model, points=[0.8])


def test_a_product_that_may_be_full_is_not_formed():
    arrow = np.eye(200)
    arrow[0] = 1
    assert entries_of(composite(as_mat(arrow), as_mat(arrow.T), multiplies=True)) is None


def scaled_sum():
    mat = composite(as_mat(B), as_mat(B))
    mat.scale(0.5)
    return mat


@pytest.mark.parametrize(
    "make", [lambda: nest(B, 2, as_shell), scaled_sum], ids=["shell in a nest", "hidden factor"]
)
def test_what_cannot_be_read_serves_through_its_products(make):
    sol = solve([A, make()], MODEL.u0, 0.5, (0, 1))
    assert sol.stats.path == "plain"
    assert_right(sol, Model([A, B], MODEL.u0), points=[0.8])


def particular_shell(matrix, mark):
    """It refuses any Vec but its own, which have blocks of two, ghosts, a DM or an attribute."""
    grid = PETSc.DMDA().create([len(matrix)], stencil_width=0)
    rows = 2 * len(range(MPI.COMM_WORLD.rank, len(matrix) // 2, MPI.COMM_WORLD.size))
    inner = as_mat(matrix, rows=rows if mark == "blocks" else None)

    def new():
        if mark == "grid":
            return grid.createGlobalVec()
        if mark == "ghosts":
            return PETSc.Vec().createGhost([], inner.getSizes()[0])
        vec = PETSc.Vec().createMPI(inner.getSizes()[0], 2 if mark == "blocks" else 1)
        if mark == "attribute":
            vec.setAttr("mine", True)
        return vec

    def own(*vecs):
        for vec in vecs:
            assert vec.getBlockSize() == 2 or vec.getLGMap() or vec.getAttr("mine")
        return vecs

    class Products:
        def createVecs(self, mat):
            return new(), new()

        def mult(self, mat, x, y):
            inner.mult(*own(x, y))

        def multTranspose(self, mat, x, y):
            inner.multTranspose(*own(x, y))

    shell = PETSc.Mat().createPython(inner.getSizes(), Products())
    shell.setUp()
    return shell


@pytest.mark.parametrize("mark", ["blocks", "ghosts", "grid", "attribute"])
def test_a_shell_gets_its_own_vecs_in_every_role(mark, shared_path):
    M = np.eye(6) + 0.1 * np.ones((6, 6))
    shell, mass = particular_shell(A, mark), particular_shell(M, mark)
    exact = expm(0.2 * np.linalg.solve(M, A + 0.5 * B)) @ MODEL.u0
    sol = solve([shell, B], MODEL.u0, 0.2, (0, 1), mass=mass, rtol=1e-6)
    sol.save(shared_path / "run.h5")
    for each in (sol, load(shared_path / "run.h5")):
        assert_allclose(each.array(0.2, 0.5), exact, atol=1e-5)
    assert bounds.two_norm(shell) == pytest.approx(np.linalg.norm(A, 2), rel=0.01)


def test_the_other_methods_hand_a_shell_its_own_vecs():
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (6, 6)).toarray()
    shell, u0 = particular_shell(K, "attribute"), MODEL.u0
    sol = solve([shell, B], u0, 0.2, (0, 1), method="stiff", rtol=1e-5)
    assert_allclose(sol.array(0.2, 0.5), expm(0.2 * (K + 0.5 * B)) @ u0, atol=1e-4)
    with infinite_arnoldi([shell, B], u0, steps=20) as run:
        assert_allclose(run.array(0.2, 0.5), expm(0.2 * (K + 0.5 * B)) @ u0, atol=1e-7)
    sol = solve_second_order(np.eye(6), None, [shell, K], u0, 0.2, (0, 1), rtol=1e-6)
    first_order = np.block([[0 * K, np.eye(6)], [-1.5 * K, 0 * K]])
    assert_allclose(sol.array(0.2, 0.5), expm(0.2 * first_order)[:6, :6] @ u0, atol=1e-5)
