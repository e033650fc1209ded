"""A rival's solvers for a consistent mass."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import eigsh

from drivers.model import matrix_from_rows, owned

from ..cases import Setting
from .rival import direct, direct_solvers, linear_solver

# The mass has a unit diagonal, so Jacobi's preconditioner is in it already.
ITERATIVE: dict[str, Setting] = {
    "chebyshev jacobi": {"ksp_type": "chebyshev", "pc_type": "none", "ksp_norm_type": "none"},
    "cg jacobi": {"ksp_type": "cg", "pc_type": "none", "ksp_norm_type": "natural"},
    "cg icc": {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"},
    "cg ssor": {"ksp_type": "cg", "pc_type": "eisenstat"},
}
# Neighbours differ by about one Chebyshev sweep.
TOLERANCES = [float(f"{digit}e-{power}") for power in range(4, 14) for digit in (5, 2, 1)]


def solvers() -> list[str]:
    return [*ITERATIVE, *(s for s in direct_solvers() if "cholesky" in s and "amd" not in s)]


class Mass:
    """A symmetric matrix with a unit diagonal, on the last rows of each rank. Collective."""

    def __init__(
        self, stack: ExitStack, whole: sparse.csr_matrix, rows: sparse.csr_matrix, comm: Any
    ) -> None:
        self._whole, self._matrix = whole, owned(stack, matrix_from_rows(rows, comm))
        self._stack = stack
        self._factors: dict[str, PETSc.KSP] = {}

    def inverse_times(self, stack: ExitStack, A: PETSc.Mat, setting: Setting) -> PETSc.Mat:
        """M⁻¹A as a shell."""
        vectors = [owned(stack, vec) for vec in self._matrix.createVecs()]
        context = _Shell(A, self._solver(stack, setting), *vectors)
        shell = owned(stack, PETSc.Mat().createPython(A.getSizes(), context, comm=A.comm))
        shell.setUp()
        return shell

    def _solver(self, stack: ExitStack, setting: Setting) -> PETSc.KSP:
        name, tolerance = setting["mass"], setting["mass_tolerance"]
        if name not in ITERATIVE:
            if name not in self._factors:
                self._factors[name] = linear_solver(self._stack, self._matrix, direct(name))
            return self._factors[name]
        options = ITERATIVE[name] | {"ksp_rtol": tolerance}
        if name == "cg ssor" and self._matrix.comm.size > 1:
            # Eisenstat's form of it crashes PETSc 3.18 on a split matrix.
            options["pc_type"] = "sor"
        if options["ksp_type"] == "chebyshev":
            lo, hi = self._interval
            sweeps = np.arccosh(1 / tolerance) / np.arccosh((hi + lo) / (hi - lo))
            options |= {"ksp_chebyshev_eigenvalues": f"{lo},{hi}", "ksp_max_it": round(sweeps)}
        return linear_solver(stack, self._matrix, options)

    @cached_property
    def _interval(self) -> tuple[float, float]:
        start = np.random.default_rng(0).random(self._whole.shape[0])
        lo, hi = (
            eigsh(self._whole, 1, which=end, v0=start, tol=1e-3)[0][0] for end in ("SA", "LA")
        )
        return float(lo), float(hi)


@dataclass
class _Shell:
    A: PETSc.Mat
    solver: PETSc.KSP
    right_side: PETSc.Vec
    solution: PETSc.Vec

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        first = y.local_size - self.solution.local_size
        self.A.mult(x, y)
        self.right_side.array[:] = y.array_r[first:]
        self.solver.solve(self.right_side, self.solution)
        y.array[first:] = self.solution.array_r

    def norm(self, shell: PETSc.Mat, kind: PETSc.NormType) -> float:
        """A rough value: Expokit chooses its first step by it."""
        return self.A.norm(kind)
