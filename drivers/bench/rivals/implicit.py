"""Shift-invert Krylov for a stiff M u' = A(ε) u + b from u = 0, on one rank.

It factorises once for each ε. The ordering and the symbolic factorisation are shared by all.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import expm

from drivers.model import matrix_from_rows, owned, vector_from_rows
from drivers.public_models import System

from ..cases import Setting
from ..systems import Problem
from .rival import Pencil, Rival, Solve, direct, direct_solvers, knob, linear_solver


class ShiftInvert(Rival):
    """Arnoldi's method on S = (M − γA)⁻¹M in the M inner product, from v = (M − γA)⁻¹b.

    u(t) = t φ₁(tB) S⁻¹v with B = (I − S⁻¹)/γ, and H takes the place of S.
    """

    def __init__(self, stack: ExitStack, problem: Problem, comm: Any) -> None:
        super().__init__(stack, problem, comm)
        self._system = without_fixed_columns(problem.system)

    def changes(self) -> list[Setting]:
        terms = [*self._system.matrices, self._system.mass]
        symmetric = all(abs(A - A.T).max() <= 1e-12 * abs(A).max() for A in terms)
        solvers = [s for s in direct_solvers() if symmetric or "cholesky" not in s]
        if self.problem.case.side:
            # In 3D only a supernodal or multifrontal Cholesky factorisation has a chance.
            solvers = [s for s in solvers if s in ("cholmod cholesky", "mumps cholesky")] or solvers
        shifts = knob("shift", 0.2, 0.1, 0.4, 0.05)
        return [*knob("solver", *solvers), *knob("renumbered", True, False), *shifts]

    def dials(self, setting: Setting) -> dict[str, Sequence[Any]]:
        return {"steps": range(2, 81)}

    def prepare(self, stack: ExitStack, setting: Setting) -> tuple[NDArray[Any], Solve]:
        system, rows, steps = self._system, self.order(setting), setting["steps"]
        terms = [A[rows][:, rows] for A in (system.mass, *system.matrices)]
        shifted = Pencil(stack, terms, self.comm)
        mass = owned(stack, matrix_from_rows(terms[0], self.comm))
        source = owned(stack, vector_from_rows(system.source[rows], self.comm))
        # Another PETSc may lack the package of a recorded setting.
        solver = setting["solver"] if setting["solver"] in direct_solvers() else "petsc lu nd"
        ksp = linear_solver(stack, shifted.matrix, direct(solver))
        V, MV = np.zeros((2, steps + 1, len(rows)), PETSc.ScalarType)
        v, Mv = (
            [owned(stack, PETSc.Vec().createWithArray(row, comm=self.comm)) for row in basis]
            for basis in (V, MV)
        )

        def solve(eps: float, times: list[float]) -> NDArray[Any]:
            gamma = setting["shift"] * np.sqrt(times[0] * times[-1])
            shifted.form(1.0, -gamma, -gamma * eps)
            ksp.setOperators(shifted.matrix)
            R = np.zeros((steps + 1, steps + 1), V.dtype)
            for j, right_side in enumerate([source, *Mv[:-1]]):
                ksp.solve(right_side, v[j])
                for _ in range(1 + setting.get("reorthogonalise", False)):
                    R[:j, j] += (parts := MV[:j] @ V[j])
                    V[j] -= parts @ V[:j]
                mass.mult(v[j], Mv[j])
                R[j, j] = np.sqrt(V[j] @ MV[j])
                V[j] /= R[j, j]
                MV[j] /= R[j, j]
            inverse = np.linalg.inv(R[:-1, 1:])
            augmented = np.zeros_like(R)
            augmented[:-1, :-1] = (np.eye(steps) - inverse) / gamma
            augmented[:-1, -1] = inverse[:, 0]
            return R[0, 0] * np.array([expm(t * augmented)[:-1, -1] for t in times]) @ V[:-1]

        return rows, solve


def without_fixed_columns(system: System) -> System:
    """The same solution, with no coupling to unknowns that a Dirichlet condition holds at 0.

    This makes the thermal block symmetric, so that a rival can use Cholesky's factorisation.
    """
    pattern = abs(system.mass) + sum(map(abs, system.matrices))
    fixed = (pattern.getnnz(axis=1) == 1) & (system.source == 0)

    def cut(A: sparse.csr_matrix) -> sparse.csr_matrix:
        return (A @ sparse.diags(1.0 - fixed) + sparse.diags(fixed * A.diagonal())).tocsr()

    return replace(system, matrices=list(map(cut, system.matrices)), mass=cut(system.mass))
