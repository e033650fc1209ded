"""Solve linear systems with one matrix, by a KSP that is tested before it is trusted."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import ComputationError, ParkrylovError
from .._parallel.collective import largest, summed
from .._parallel.memory import allocated, give_back, resident
from .._parallel.petsc import SCALAR, as_mat, local_rows, user_code
from .columns import Columns
from .options import ITERATIVE, Options, default_options, needs_own_communicator

# The largest relative residual that passes the test, for a direct solver and for any other.
_DIRECT_RESIDUAL, _ITERATIVE_RESIDUAL = 1e-8, 0.1
# Less work space is not worth handing back to the system.
_LARGE = 1 << 24
# These packages read their factors once for a whole block of right-hand sides.
_BLOCK_SOLVERS = "cholmod", "mumps", "superlu_dist"
# MUMPS's codes for a lack of memory.
_SHORT_OF_MEMORY = -5, -7, -8, -9, -11, -13, -14, -17, -19, -20
# PETSc's code for the same.
_NO_MEMORY = 55
# The options that say when iterations stop.
_STOPPING = "ksp_rtol", "ksp_atol", "ksp_convergence_test", "ksp_norm_type"
# Rounding does not keep a relative residual above this.
_STALLED, _DIVERGED = 1e-8, PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN


class SolveFailed(ComputationError):
    """A factorisation or an iterative solve failed."""


class ShortOfMemory(ComputationError):
    """The factors do not fit."""


class LinearSolver:
    """The inverse of `matrix`, direct or iterative. All methods are collective."""

    # What messages call the matrix.
    name = "the matrix"
    # The tolerance at which iterations may stop in the test.
    _tested_to = 0.0
    # Of the unknowns, as a column, in the norm that the test measures the error in.
    weights: Any = 1.0

    def __init__(self, matrix: PETSc.Mat, columns: Columns, prefix: str) -> None:
        self.matrix, self._columns, self._prefix = matrix, columns, prefix
        self._layout, self._ksp = columns.layout, PETSc.KSP()
        self._options: Options = {}
        # The relative error of the solve that tested it.
        self.error = np.inf
        # What the factors, the preconditioner and the work vectors take on the fullest rank.
        self.bytes = 0
        # The same with the work space of the set-up, as far as that shows.
        self.peak_bytes = 0
        # The tolerance that iterations must reach, and whether the user says when they stop.
        self._rtol, self._is_tuned = 0.0, False
        self._owned = ExitStack()

    def destroy(self) -> None:
        self._ksp.destroy()
        self._owned.close()
        self._options = {}

    @property
    def is_direct(self) -> bool:
        return bool(self._ksp.getType() == "preonly")

    def prepare(self, options: Options, probe: NDArray[Any]) -> None:
        """Factorise the matrix as it now stands, and test that on the random column `probe`.

        With the same options as last time, the symbolic work is reused.
        """
        self._is_tuned = any(map(PETSc.Options(self._prefix or None).hasName, _STOPPING))
        with default_options(self._prefix, options):
            is_isolated = needs_own_communicator(self._prefix, self._layout.comm.size)
            if is_new := options != self._options or is_isolated:
                self.destroy()
                if self.peak_bytes > _LARGE:
                    give_back()
            self._options, before = {}, (allocated(), resident()) if is_new else (0, 0)
            if is_new:
                matrix = self._isolated() if is_isolated else self.matrix
                self._ksp = PETSc.KSP().create(matrix.comm)
                self._ksp.setOptionsPrefix(self._prefix or None)
                self._ksp.setOperators(matrix)
                self._ksp.setFromOptions()
                self._rtol = (ITERATIVE | options)["ksp_rtol"]
            try:
                self._ksp.setUp()
                # Some preconditioners read their options only in the first solve.
                self._test(probe)
            except (ParkrylovError, PETSc.Error) as error:
                self._check_memory(error)
                raise
            self._options = options
        if is_new:
            # PETSc counts no entries for some packages, and no work space for any.
            self.bytes = int(largest(self._layout.comm, max(allocated() - before[0], 1)))
            touched = max(resident() - before[1], self.bytes)
            self.peak_bytes = int(largest(self._layout.comm, touched))
        if self.peak_bytes > _LARGE:
            give_back()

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
            reason = self._solve(right, result, 0.0, False)
        if reason < 0:
            raise self._failure(reason)

    def solve_block(
        self, block: NDArray[Any], rtol: float = 0.0, adjoint: bool = False
    ) -> NDArray[Any]:
        """The solution for each column of this rank's rows. Iterations may stop at `rtol`."""
        is_many = block.shape[1] > 1 and not adjoint
        if is_many and self._options and self._package() in _BLOCK_SOLVERS:
            return self._solve_at_once(block)
        reasons = [0]

        def one(right: PETSc.Vec, result: PETSc.Vec) -> None:
            reasons.append(self._solve(right, result, rtol, adjoint))

        solved = (
            self._columns.map(one, block.conj()).conj()
            if adjoint
            else self._columns.map(one, block)
        )
        if worst := -int(largest(self._layout.comm, -min(reasons))):
            raise self._failure(worst)
        return solved

    def _solve(self, right: PETSc.Vec, result: PETSc.Vec, rtol: float, transposed: bool) -> int:
        """Returns the KSP's reason.

        The user's tolerances may have been meant for another solver of the program. They govern
        each run of the iterations, which is repeated on the residual until that is small enough.
        """
        ksp, rtol = self._ksp, max(rtol, self._rtol)
        solve = ksp.solveTranspose if transposed else ksp.solve
        if self.is_direct or not self._is_tuned:
            ksp.setTolerances(rtol=rtol)
            solve(right, result)
            return int(ksp.getConvergedReason())
        multiply = self.matrix.multTranspose if transposed else self.matrix.mult
        residual, change, reason = right.copy(), result.duplicate(), 0
        result.set(0)
        size = first = right.norm()
        before = np.inf
        while reason >= 0 and rtol * first < size < before / 2:
            # So that an absolute tolerance means the same each time.
            residual.scale(1 / size)
            change.set(0)
            solve(residual, change)
            result.axpy(size, change)
            multiply(result, residual)
            residual.aypx(-1, right)
            before, size, reason = size, residual.norm(), ksp.getConvergedReason()
        residual.destroy()
        change.destroy()
        return reason if reason < 0 or size <= max(rtol, _STALLED) * first else _DIVERGED

    def _isolated(self) -> PETSc.Mat:
        """A copy of the matrix on a communicator of its own."""
        comm = MPI.Intracomm(self._layout.comm.Dup())
        self._owned.callback(comm.Free)
        self._owned.callback(PETSc.garbage_cleanup, comm)
        return self._owned.enter_context(
            as_mat(replace(self._layout, comm=comm), local_rows(self.matrix))
        )

    def _package(self) -> str | None:
        """That of a direct solver."""
        pc = self._ksp.getPC()
        is_factorised = self.is_direct and pc.getType() in ("lu", "cholesky")
        return pc.getFactorSolverType() if is_factorised else None

    def _solve_at_once(self, block: NDArray[Any]) -> NDArray[Any]:
        layout, solved = self._layout, np.empty(block.shape, SCALAR, order="F")
        sizes = (layout.local_size, layout.size), (PETSc.DECIDE, block.shape[1])
        with ExitStack() as stack:
            mats = []
            for rows in np.asfortranarray(block, SCALAR), solved:
                mats.append(PETSc.Mat().createDense(sizes, array=rows, comm=layout.comm))
                stack.callback(mats[-1].destroy)
                mats[-1].assemble()
            self._ksp.getPC().getFactorMatrix().matSolve(*mats)
        return solved

    def _test(self, probe: NDArray[Any]) -> None:
        """A factorisation without pivoting can be wrong without a word."""
        comm, right = self._layout.comm, self._columns.map(self.matrix.mult, probe)
        found = self.solve_block(right, self._tested_to)
        residual = self._columns.map(self.matrix.mult, found) - right
        peaks = comm.allgather([abs(each).max(initial=0) for each in (residual, right)])
        gap, size = np.max(peaks, axis=0)
        if not gap <= (_DIRECT_RESIDUAL if self.is_direct else _ITERATIVE_RESIDUAL) * size:
            raise self._failure(0)
        pair = self.weights * np.array([found - probe, probe])
        error, size = summed(comm, np.linalg.norm(pair, axis=(1, 2)) ** 2)
        self.error = float(np.sqrt(error / size))

    def _check_memory(self, error: Exception) -> None:
        """Raise if that is why the set-up has failed."""
        pc, cure = self._ksp.getPC(), "use more ranks, or choose an iterative solver"
        if self._package() == "mumps":
            code = 0
            with suppress(PETSc.Error):
                code = pc.getFactorMatrix().getMumpsInfog(1)
            if code in _SHORT_OF_MEMORY:
                raise ShortOfMemory(
                    f"MUMPS has too little memory to factorise {self.name} (INFOG(1) = {code}); "
                    f"raise -{self._prefix}mat_mumps_icntl_23 or "
                    f"-{self._prefix}mat_mumps_icntl_14, {cure}"
                ) from error
        if isinstance(error, PETSc.Error) and error.ierr == _NO_MEMORY:
            raise ShortOfMemory(
                f"{self._package() or pc.getType()} has too little memory for {self.name}; {cure}"
            ) from error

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
