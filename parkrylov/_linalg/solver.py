"""Solve linear systems with one matrix, by a KSP that is tested before it is trusted."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import ComputationError, ParkrylovError
from .._parallel.collective import largest, summed
from .._parallel.petsc import SCALAR, user_code
from .columns import Columns
from .options import RESTART, Options, default_options

# The largest relative residual that passes the test, for a direct solver and for any other.
_DIRECT_RESIDUAL, _ITERATIVE_RESIDUAL = 1e-8, 0.1


class SolveFailed(ComputationError):
    """A factorisation or an iterative solve failed."""


class LinearSolver:
    """The inverse of `matrix`, direct or iterative. All methods are collective."""

    # What messages call the matrix.
    name = "the matrix"

    def __init__(self, matrix: PETSc.Mat, columns: Columns, prefix: str) -> None:
        self.matrix, self._columns, self._prefix = matrix, columns, prefix
        self._layout, self._ksp = columns.layout, PETSc.KSP()
        self._options: Options = {}
        # The relative error in the 2-norm of the solve that tested it.
        self.error = np.inf

    def destroy(self) -> None:
        self._ksp.destroy()

    @property
    def is_direct(self) -> bool:
        return bool(self._ksp.getType() == "preonly")

    def prepare(self, options: Options, probe: NDArray[Any]) -> None:
        """Factorise the matrix as it now stands, and test that on the random column `probe`.

        With the same options as last time, the symbolic work is reused.
        """
        with default_options(self._prefix, options):
            is_new, self._options = options != self._options, {}
            if is_new:
                self._ksp.destroy()
                self._ksp = PETSc.KSP().create(self._layout.comm)
                self._ksp.setOptionsPrefix(self._prefix or None)
                self._ksp.setOperators(self.matrix)
                self._ksp.setFromOptions()
            self._ksp.setUp()
            # Some preconditioners read their options only in the first solve.
            self._test(probe)
            self._options = options

    def choose(
        self, choices: list[Options], attempt: Callable[[Options], None], aim: float = np.inf
    ) -> None:
        """Drop choices from the front, until `attempt` prepares one with an error within `aim`.

        The last one is kept whatever its error, and its failure is raised.
        """
        while len(choices) > 1:
            with suppress(ParkrylovError, PETSc.Error):
                attempt(choices[0])
                if self.error <= aim:
                    return
            del choices[0]
        try:
            attempt(choices[0])
        except PETSc.Error as error:
            raise ComputationError(
                f"PETSc could not set up the solver for {self.name}; check -{self._prefix}ksp_type "
                f"and -{self._prefix}pc_type (a shell matrix cannot be factorised): {error}"
            ) from error

    def solve(self, right: PETSc.Vec, result: PETSc.Vec) -> None:
        with user_code(self._layout, self._columns.shell):
            self._ksp.solve(right, result)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise self._failure(reason)

    def solve_block(self, block: NDArray[Any]) -> NDArray[Any]:
        """The solution for each column of this rank's rows."""
        reasons = [0]

        def one(right: PETSc.Vec, result: PETSc.Vec) -> None:
            self._ksp.solve(right, result)
            reasons.append(self._ksp.getConvergedReason())

        solved = self._columns.map(one, block)
        if worst := -int(largest(self._layout.comm, -min(reasons))):
            raise self._failure(worst)
        return solved

    def bytes(self) -> int:
        """Of the matrix and its factors or work vectors on the fullest rank, roughly."""
        layout, pc = self._layout, self._ksp.getPC()
        entries = float(RESTART * layout.local_size)
        if pc.getType() in ("lu", "cholesky"):
            total = pc.getFactorMatrix().getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            entries = largest(layout.comm, total) / layout.comm.size
        elif pc.getType() == "redundant":
            # PETSc does not tell; this is the fill of nested dissection on a plane mesh.
            entries = 8 * layout.size * np.log2(layout.size + 1)
        if not self._columns.shell:
            entries += self.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        return int(largest(layout.comm, entries * (SCALAR.itemsize + 4.0))) + 1

    def _test(self, probe: NDArray[Any]) -> None:
        """A factorisation without pivoting can be wrong without a word."""
        comm, right = self._layout.comm, self._columns.map(self.matrix.mult, probe)
        found = self.solve_block(right)
        residual = self._columns.map(self.matrix.mult, found) - right
        peaks = comm.allgather([abs(each).max(initial=0) for each in (residual, right)])
        gap, size = np.max(peaks, axis=0)
        is_direct = self._ksp.getType() == "preonly"
        if not gap <= (_DIRECT_RESIDUAL if is_direct else _ITERATIVE_RESIDUAL) * size:
            raise self._failure(0)
        error, size = summed(comm, np.linalg.norm([found - probe, probe], axis=(1, 2)) ** 2)
        self.error = float(np.sqrt(error / size))

    def _failure(self, reason: int) -> ParkrylovError:
        """The error for a KSP's negative reason, or with 0 for a solve that failed its test."""
        names = [name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason]
        what = (
            f"did not converge ({names[-1] if names else reason})"
            if reason
            else "left a large residual"
        )
        return SolveFailed(
            f"the linear solver for {self.name} ({self._ksp.getType()} with "
            f"{self._ksp.getPC().getType()}) {what}; choose another with -{self._prefix}ksp_type "
            f"and -{self._prefix}pc_type, or raise -{self._prefix}ksp_max_it"
        )
