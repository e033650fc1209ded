"""Apply M⁻¹ through a PETSc KSP, and measure how well that works."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import ComputationError, InputError, ParkrylovError
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import Matrix, as_mat, logged, new_vec, pivoting_packages, user_code

# A mass matrix is well conditioned, so past this size iterating beats factorising.
_LARGEST_FACTORISED = 200_000
_SMALL = 20_000
_GOOD_ERROR, _USELESS_ERROR = 1e-13, 1e-5

SINGULAR_MASS = (
    "the mass matrix is singular, or too ill conditioned to solve with; eliminate the unknowns "
    "that it leaves without a derivative (Dirichlet rows, constraints)"
)


@dataclass
class MassSolver:
    layout: Layout
    ksp: PETSc.KSP
    shell: bool
    # Relative, of one solve.
    error: float = np.inf

    def solve(self, right: PETSc.Vec, result: PETSc.Vec) -> None:
        """Collective."""
        with logged("Mass"), user_code(self.layout, self.shell):
            self.ksp.solve(right, result)
        reason = self.ksp.getConvergedReason()
        if reason < 0 and self.ksp.getType() == "preonly":
            raise InputError(SINGULAR_MASS)
        if reason < 0:
            raise ComputationError(
                f"the solve with the mass matrix did not converge (KSP reason {reason}); the "
                "matrix may be singular, or need another -ksp_type or -pc_type"
            )


@contextmanager
def mass_solver(layout: Layout, mass: Matrix, prefix: str) -> Iterator[MassSolver]:
    """A solver for `mass`, which PETSc's options under `prefix` may change. Collective."""
    shell = isinstance(mass, PETSc.Mat)
    with as_mat(layout, mass) as mat, ExitStack() as stack:
        kinds = _kinds_to_try(layout.size, shell)
        for kind in kinds:
            solver = MassSolver(layout, PETSc.KSP().create(layout.comm), shell)
            stack.callback(solver.ksp.destroy)
            solver.ksp.setOperators(mat)
            _set_defaults(solver, kind)
            solver.ksp.setOptionsPrefix(prefix or None)
            solver.ksp.setFromOptions()
            try:
                solver.error = _measured_error(solver, mat)
            except (ParkrylovError, PETSc.Error):
                if kind == kinds[-1]:
                    raise
            if solver.error < _GOOD_ERROR:
                break
        if not solver.error < _USELESS_ERROR:
            raise InputError(f"{SINGULAR_MASS}; or, with an iterative solver, lower -ksp_rtol")
        yield solver


def _kinds_to_try(size: int, shell: bool) -> list[str]:
    """On a small matrix PETSc's own LU solves far more quickly, but it does not pivot."""
    if shell or size > _LARGEST_FACTORISED:
        return ["iterative"]
    return ["petsc"] * (size <= _SMALL) + (pivoting_packages()[:1] or ["iterative"])


def _set_defaults(solver: MassSolver, kind: str) -> None:
    ksp, pc = solver.ksp, solver.ksp.getPC()
    ksp.setTolerances(rtol=1e-14, atol=0, max_it=2000)
    ksp.setType("gmres" if kind == "iterative" else "preonly")
    if kind == "iterative":
        pc.setType("none" if solver.shell else "jacobi")
    elif kind == "petsc":
        pc.setType("lu" if solver.layout.comm.size == 1 else "redundant")
    else:
        pc.setType("lu")
        pc.setFactorSolverType(kind)


def _measured_error(solver: MassSolver, mat: PETSc.Mat) -> float:
    layout = solver.layout
    with ExitStack() as stack:
        known, right, found = (new_vec(layout, noise(layout, 1)[:, 0]) for _ in range(3))
        for vec in (known, right, found):
            stack.callback(vec.destroy)
        with user_code(layout, solver.shell):
            mat.mult(known, right)
        solver.solve(right, found)
        found.axpy(-1, known)
        return float(found.norm() / known.norm())


def diagonal_of(layout: Layout, mass: Any) -> tuple[NDArray[Any], bool]:
    """This rank's part of an assembled matrix's diagonal, and whether it has nothing else.

    Collective.
    """
    diagonal = mass.diagonal(layout.owned.start)
    alone = np.count_nonzero(mass.data) == np.count_nonzero(diagonal)
    return diagonal, all(layout.comm.allgather(bool(alone)))
