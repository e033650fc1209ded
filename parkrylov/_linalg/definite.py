"""Show that a Hermitian matrix is positive definite, or find where it is not. All is collective."""

from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import SCALAR, as_mat, multiplier, new_vec
from .._small.exponential import EPSILON
from .options import Options, default_options
from .sparse_rows import row_sums
from .spectrum import Spectrum

_PREFIX = "parkrylov_definite_"
_MOST_DENSE, _MOST_ITERATIONS = 400, 80
# Noise of unit variance has less than this of a given direction with about this probability.
_LEAST_OVERLAP = 1e-4
_LANCZOS_STEPS, _MOST_DIRECTIONS = 40, 12


def is_definite(
    layout: Layout, matrix: sparse.csr_matrix, iterative: list[Options], may_factorise: bool
) -> bool:
    """By discs, by eigenvalues, by conjugate gradients with each of these options, or by pivots."""
    own = matrix.diagonal(layout.owned.start).real
    if largest(layout.comm, own <= 0):
        return False
    if not largest(layout.comm, row_sums(matrix) > 2 * own):
        return True
    if layout.size <= _MOST_DENSE:
        return Spectrum(layout, -matrix, own).dense_bound() < 16 * layout.size * EPSILON
    with as_mat(layout, matrix) as mat:
        if any(_iterations_converge(layout, mat, own, options) for options in iterative):
            return True
        return may_factorise and _has_positive_pivots(layout, mat)


def negative_directions(layout: Layout, matrix: sparse.csr_matrix) -> NDArray[Any]:
    """As columns: the rows whose discs reach below 0, if they are few; else Lanczos's vectors."""
    comm, sums = layout.comm, row_sums(matrix)
    doubtful = np.flatnonzero(sums > 2 * matrix.diagonal(layout.owned.start).real)
    if comm.allreduce(len(doubtful)) <= _MOST_DIRECTIONS:
        rows = np.concatenate(comm.allgather(layout.owned.start + doubtful))
        return 1.0 * (np.arange(layout.owned.start, layout.owned.stop)[:, None] == rows)
    scales, steps = 1 / np.sqrt(sums), min(_LANCZOS_STEPS, layout.size)
    basis, projected = np.zeros((steps, len(sums)), SCALAR), np.zeros((steps, steps), SCALAR)
    new = noise(layout, 1)[:, 0]
    with as_mat(layout, matrix) as mat, multiplier(layout, mat) as multiply:
        for k in range(steps):
            basis[k] = new / (np.sqrt(summed(comm, np.vdot(new, new).real)) or 1)
            new = scales * multiply(scales * basis[k])
            for _ in range(2):
                overlaps = summed(comm, basis[: k + 1].conj() @ new)
                new = new - overlaps @ basis[: k + 1]
                projected[: k + 1, k] += overlaps
    values, vectors = np.linalg.eigh(projected, "U")
    return scales[:, None] * (basis.T @ vectors[:, values < 0][:, :_MOST_DIRECTIONS])


def _iterations_converge(layout: Layout, mat: PETSc.Mat, own: Any, options: Options) -> bool:
    """While all curvatures are positive, conjugate gradients shrink no part of the residual that
    belongs to a negative eigenvalue. So a tiny residual from noise shows that there is none.
    """
    limits = {
        "ksp_rtol": 0,
        "ksp_atol": _LEAST_OVERLAP * largest(layout.comm, 1 / own) ** -0.5,
        "ksp_norm_type": "unpreconditioned",
        "ksp_max_it": _MOST_ITERATIONS,
    }
    with ExitStack() as stack, suppress(PETSc.Error):
        ksp = _solver(layout, mat, options | limits, stack)
        right, result = (new_vec(layout, np.sqrt(own) * noise(layout, 1)[:, 0]) for _ in range(2))
        stack.callback(right.destroy)
        stack.callback(result.destroy)
        ksp.solve(right, result)
        return bool(ksp.getConvergedReason() > 0)
    return False


def _has_positive_pivots(layout: Layout, mat: PETSc.Mat) -> bool:
    """MUMPS counts the negative ones of real matrices only."""
    if SCALAR.kind == "c" or not PETSc.Sys.hasExternalPackage("mumps"):
        return False
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    with ExitStack() as stack, suppress(PETSc.Error):
        ksp = _solver(layout, mat, options | {"mat_mumps_icntl_13": 1}, stack)
        ksp.setUp()
        factor = ksp.getPC().getFactorMatrix()
        return factor.getMumpsInfog(1) >= 0 and not factor.getMumpsInfog(12)
    return False


def _solver(layout: Layout, mat: PETSc.Mat, options: Options, stack: ExitStack) -> PETSc.KSP:
    stack.enter_context(default_options(_PREFIX, options))
    ksp = PETSc.KSP().create(layout.comm)
    stack.callback(ksp.destroy)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(mat)
    ksp.setFromOptions()
    return ksp
