"""The 2-norm and the logarithmic norm of a distributed matrix, from SLEPc.

Each is the largest eigenvalue of a Hermitian operator, which Krylov-Schur approaches from below.
The residual is added, so that a result cut short by a tight cluster errs on the large side.
There the bound from the entries of an assembled matrix may be the better one.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from .._errors import ComputationError, InputError
from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import Matrix, as_mat, new_vec, user_code
from .._parallel.threads import one_blas_thread
from .._problem.affine import AffineOperator
from .._small.families import Taylor
from .._small.multipliers import Multiplier
from .bounds import OperatorBounds, Weighting, operator_bounds
from .growth import by_discs

Product = Callable[[NDArray[Any]], NDArray[Any]]

_TOLERANCE = 1e-13
_BASIS = 32
_MOST_RESTARTS = 60
_POWER_STEPS = 16
# PETSC_ERR_SUP
_UNSUPPORTED = 56


def vector_norm(layout: Layout, rows: NDArray[Any]) -> float:
    """The 2-norm, whose square may overflow or underflow. It is inf for NaN. Collective."""
    peak = largest(layout.comm, np.nan_to_num(abs(rows), nan=np.inf, posinf=np.inf))
    if not 0 < peak < np.inf:
        return max(peak, 0.0)
    return peak * float(np.sqrt(summed(layout.comm, np.sum((abs(rows) / peak) ** 2))))


def two_norm(layout: Layout, matrix: Matrix) -> float:
    """The largest singular value. Collective."""
    with _normalised(layout, matrix) as (size, product, adjoint):
        square = size and _largest_eigenvalue(layout, lambda x: adjoint(product(x)))
    return float(min(size * square**0.5, _from_entries(layout, matrix, 1.0).norm))


def log_norm(layout: Layout, matrix: Matrix, sign: float = 1.0) -> float:
    """μ(`sign` · A), the largest eigenvalue of its Hermitian part. Collective."""
    with _normalised(layout, matrix) as (size, product, adjoint):
        twice = size and _largest_eigenvalue(layout, lambda x: sign * (product(x) + adjoint(x)))
    return float(min(size * twice / 2, _from_entries(layout, matrix, sign).growth.log_norm))


def rough_norm(layout: Layout, matrix: Matrix) -> float:
    """A lower bound on the 2-norm by the power method, which needs no transpose. Collective."""
    with _products(layout, matrix) as (product, _):
        return _power_method(layout, product)


def has_transpose(layout: Layout, matrix: Matrix) -> bool:
    """Whether the matrix can multiply by its transpose. Collective."""
    if not isinstance(matrix, PETSc.Mat):
        return True
    found = True
    with _two_vecs(layout) as (x, y), user_code(layout):
        try:
            matrix.multTranspose(x, y)
        except PETSc.Error as error:
            # Recent PETSc wraps the error of a Python matrix in another.
            causes = error, error.__cause__
            if _UNSUPPORTED not in (getattr(cause, "ierr", None) for cause in causes):
                raise
            found = False
    return all(layout.comm.allgather(found))


def _from_entries(layout: Layout, matrix: Matrix, sign: float) -> OperatorBounds:
    if isinstance(matrix, PETSc.Mat):
        return OperatorBounds(norm=np.inf)
    terms = AffineOperator({Multiplier.monomial((Taylor,), (0,)): sign * matrix})
    bounds = operator_bounds(layout, terms, Weighting.NONE)
    return OperatorBounds(norm=bounds.norm, growth=by_discs(layout, terms))


@contextmanager
def _normalised(layout: Layout, matrix: Matrix) -> Iterator[tuple[float, Product, Product]]:
    """The rough size of a matrix, and products with it and its adjoint divided by that."""
    if not has_transpose(layout, matrix):
        raise InputError("the norm of a shell matrix needs its transpose; give it multTranspose")
    with _products(layout, matrix) as (product, adjoint):
        size = _power_method(layout, product)
        yield size, lambda x: product(x) / size, lambda x: adjoint(x) / size


@contextmanager
def _products(layout: Layout, matrix: Matrix) -> Iterator[tuple[Product, Product]]:
    with as_mat(layout, matrix) as mat, _two_vecs(layout) as (x, y):

        def apply(multiply: Callable[..., None], rows: NDArray[Any]) -> NDArray[Any]:
            x.array[:] = rows
            with user_code(layout, mat is matrix):
                multiply(x, y)
            return y.array_r.copy()

        yield (
            lambda rows: apply(mat.mult, rows),
            lambda rows: apply(mat.multTranspose, rows.conj()).conj(),
        )


@contextmanager
def _two_vecs(layout: Layout) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
    x, y = (new_vec(layout, np.zeros(1)) for _ in range(2))
    try:
        yield x, y
    finally:
        x.destroy()
        y.destroy()


def _power_method(layout: Layout, product: Product) -> float:
    x, best = noise(layout, 1)[:, 0], 0.0
    size = vector_norm(layout, x)
    for _ in range(_POWER_STEPS):
        x = product(x / size)
        size = vector_norm(layout, x)
        if size == np.inf:
            raise ComputationError("a product with a matrix gave NaN or overflow")
        if size == 0:
            break
        best = max(best, size)
    return best


@dataclass
class _Shell:
    product: Product

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.product(x.array_r)


def _largest_eigenvalue(layout: Layout, product: Product) -> float:
    """Of a Hermitian operator whose norm is not far above 1."""
    estimates: list[float] = []

    def watch(solver: SLEPc.EPS, restart: int, found: int, values: Any, residuals: Any) -> None:
        top = np.argmax(np.real(values))
        estimates.append(values[top].real + residuals[top])

    with ExitStack() as stack:
        sizes = (layout.local_size, layout.size)
        shell = PETSc.Mat().createPython((sizes, sizes), _Shell(product), comm=layout.comm)
        stack.callback(shell.destroy)
        shell.setUp()
        start = new_vec(layout, noise(layout, 1)[:, 0])
        stack.callback(start.destroy)
        solver = SLEPc.EPS().create(layout.comm)
        stack.callback(solver.destroy)
        solver.setOperators(shell)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(1, min(_BASIS, layout.size))
        # A logarithmic norm is often zero, which no relative test accepts.
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        solver.setTolerances(_TOLERANCE, _MOST_RESTARTS)
        solver.setInitialSpace([start])
        # Only a monitor is told the Ritz value that has not converged.
        solver.setMonitor(watch)
        with one_blas_thread(), user_code(layout):
            solver.solve()
    return layout.comm.bcast(float(estimates[-1]))
