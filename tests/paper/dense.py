"""Random problems, and the objects of the paper's theorems as dense matrices."""

import numpy as np
from petsc4py import PETSc
from scipy.linalg import expm

COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


def random_problem(seed, degree, size=7):
    """Nonnormal matrices whose norms are near 1, and a start."""
    rng = np.random.default_rng([seed, degree])

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if COMPLEX else 0)

    A = [draw(size, size) + np.triu(draw(size, size)) for _ in range(degree + 1)]
    return [M * rng.uniform(0.3, 1.5) / np.linalg.norm(M, 2) for M in A], draw(size)


def block_toeplitz(A, blocks, scale=1.0):
    return sum(np.kron(np.eye(blocks, k=-k), M / scale**k) for k, M in enumerate(A))


def exact_coefficients(A, u0, t, blocks):
    return (expm(t * block_toeplitz(A, blocks))[:, : len(u0)] @ u0).reshape(blocks, -1)


def exact(A, u0, t, eps):
    # Some scipy releases lose accuracy on 2×2 matrices.
    matrix = np.pad(sum(eps**k * M for k, M in enumerate(A)), (0, 2))
    return expm(t * matrix)[:-2, :-2] @ u0


def arnoldi(L, u0, steps):
    """Q and H by modified Gram-Schmidt, twice."""
    Q, H = np.zeros((len(L), steps + 1), L.dtype), np.zeros((steps + 1, steps), L.dtype)
    Q[: len(u0), 0] = u0 / np.linalg.norm(u0)
    for j in range(steps):
        y = L @ Q[:, j]
        for i in 2 * list(range(j + 1)):
            h = np.vdot(Q[:, i], y)
            H[i, j] += h
            y -= h * Q[:, i]
        H[j + 1, j] = np.linalg.norm(y)
        Q[:, j + 1] = y / H[j + 1, j]
    return Q, H


def log_norm(matrix):
    return np.linalg.eigvalsh(matrix + matrix.conj().T)[-1] / 2


class _Product:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, shell, x, y):
        _multiply(self.matrix, x, y)


class _BothProducts(_Product):
    def multTranspose(self, shell, x, y):
        _multiply(self.matrix.T, x, y)


def _multiply(matrix, x, y):
    whole = np.concatenate(x.comm.tompi4py().allgather(x.array_r))
    y.array[:] = matrix[slice(*y.getOwnershipRange())] @ whole


def shell(matrix, transpose=True):
    context = (_BothProducts if transpose else _Product)(matrix)
    mat = PETSc.Mat().createPython(matrix.shape, context, comm=PETSc.COMM_WORLD)
    mat.setUp()
    return mat
