"""Small problems, and the PETSc objects that a user would hold them in."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from tests.conftest import COMPLEX
from tests.solve.truth import Model

ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


def normal(seed, *shape):
    """Random entries, complex on a complex build."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if COMPLEX else real


def laplacian(size):
    return sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size), "csr")


def general(size=9, degree=1):
    """No structure at all."""
    A = normal(size, degree + 1, size, size) / np.sqrt(size)
    return Model([A[0] - np.eye(size), *A[1:] / 2], normal(0, size))


def damped_wave(size=12):
    """A string of 2 · size unknowns, with a damper of strength ε at one end."""
    zero, damper = np.zeros((size, size)), np.diag(np.arange(size) == 0) * size
    A0 = np.block([[zero, np.eye(size)], [size**2 * laplacian(size).toarray(), zero]])
    bump = np.exp(-30 * (np.linspace(0, 1, size) - 0.4) ** 2)
    return Model([A0, np.block([[zero, zero], [zero, -damper]])], np.append(bump, 0 * bump))


def interleaved(model, position=0):
    """With each unknown of the first half next to its partner in the second."""
    order = np.arange(len(model.u0)).reshape(2, -1)[:: 1 - 2 * position].T.ravel()
    terms = model.A if isinstance(model.A, dict) else dict(enumerate(model.A))
    return Model({k: term[np.ix_(order, order)] for k, term in terms.items()}, model.u0[order])


def as_mat(matrix, kind="aij", rows=None, comm=MPI.COMM_WORLD):
    """A distributed Mat. `rows` is this rank's number of rows; PETSc decides if it is None."""
    matrix = sparse.csr_matrix(matrix, dtype=PETSc.ScalarType)
    height, width = matrix.shape
    mat = PETSc.Mat().create(comm)
    mat.setSizes(((rows, height), (rows if height == width else None, width)))
    mat.setType("aij")
    mat.setUp()
    own = matrix[slice(*mat.getOwnershipRange())]
    index = PETSc.IntType
    mat.setPreallocationCSR((own.indptr.astype(index), own.indices.astype(index), own.data))
    mat.assemble()
    return mat if kind == "aij" else mat.convert(kind, PETSc.Mat())


def as_vec(vector, rows=None, comm=MPI.COMM_WORLD):
    vec = PETSc.Vec().createMPI((rows, len(vector)), comm=comm)
    vec.array[:] = vector[slice(*vec.getOwnershipRange())]
    return vec


def as_shell(matrix, rows=None, after_product=lambda: None):
    """A Mat that offers nothing but products."""
    inner = as_mat(matrix, rows=rows)

    class Products:
        def mult(self, mat, x, y):
            inner.mult(x, y)
            after_product()

    shell = PETSc.Mat().createPython(inner.getSizes(), Products(), comm=inner.comm)
    shell.setUp()
    return shell


def all_rows_on(rank, size):
    """This rank's number of rows if one rank, counted as in a list, owns them all."""
    return size if MPI.COMM_WORLD.rank == rank % MPI.COMM_WORLD.size else 0
