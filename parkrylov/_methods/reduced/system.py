"""The full system, in the scaled time τ = t / t_end.

Its operators are numbered: 0 is M, and the rest are the A_ℓ. Weights combine them. The number
`FROZEN` stands for A(ε) at the value last given to `freeze`.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ..._linalg.columns import Columns
from ..._parallel.collective import largest, summed
from ..._parallel.petsc import SCALAR, as_mat
from ..._problem.affine import AffineOperator
from ..._problem.problem import Problem
from ..._small.centring import monomials
from ..piece import Stats
from .sums import AssembledSums, ShellSums

FROZEN = -1


class System:
    """M u' = t_end (A(ε) u + b(ε)). All methods are collective; `stack` destroys its objects."""

    def __init__(self, problem: Problem, stats: Stats, stack: ExitStack) -> None:
        self.problem, self.stats = problem, stats
        self.layout, self.comm = problem.layout, problem.layout.comm
        rows, start = self.layout.local_size, self.layout.owned.start
        self.identity = sparse.csr_matrix(
            (np.ones(rows, SCALAR), start + np.arange(rows), np.arange(rows + 1)),
            (rows, self.layout.size),
        )
        mass: Any = problem.constant_mass if problem.mass else self.identity
        self.rows = [mass, *problem.matrices.values()]
        self.assembled = all(sparse.issparse(each) for each in self.rows)
        self.initial = self._columns(problem.initial)
        self.source = self._columns(problem.source) * problem.t_end
        self.columns = Columns(self.layout, not self.assembled, stack)
        self._random = np.random.default_rng(self.comm.rank)
        if self.assembled:
            self.rows = [each.copy() for each in self.rows]
            for each in self.rows:
                each.eliminate_zeros()
            self.diagonals = np.array([each.diagonal(start) for each in self.rows])
            held = self._held_at_zero()
            self.diagonals[:, held] = np.eye(len(self.rows), 1)
        self.mats = [stack.enter_context(as_mat(self.layout, each)) for each in self.rows]
        if self.assembled and self.peak(held):
            scales, ones = self.columns.right, self.columns.image
            scales.array[:], ones.array[:] = ~held, held
            for mat in self.mats:
                mat.diagonalScale(R=scales)
            self.mats[0].setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self.mats[0].setDiagonal(ones, PETSc.InsertMode.ADD_VALUES)
        self.sums: AssembledSums | ShellSums
        if self.assembled:
            with as_mat(self.layout, self.identity) as identity:
                self.sums = AssembledSums(self.mats, identity, stack)
        else:
            self.sums = ShellSums(self.mats, stack)
        self._frozen = self.sums.new()
        self.hermitian = self._hermitian_operators()

    @property
    def bytes(self) -> int:
        """Of this rank's copies of assembled matrices, roughly. Not collective."""
        entries = [each.nnz for each in self.rows]
        # Each as rows, as a Mat and padded; then the pattern and the frozen sum.
        return (2 * sum(entries) + (len(entries) + 2) * max(entries)) * (SCALAR.itemsize + 4)

    def _held_at_zero(self) -> NDArray[Any]:
        """The rows that say no more than u_i = 0. Without their columns, symmetry returns."""
        lengths = np.array([np.diff(each.indptr) for each in self.rows])
        alone = np.all(lengths == (self.diagonals != 0), axis=0) & lengths.any(axis=0)
        return alone & ~self.initial.any(axis=1) & ~self.source.any(axis=1)

    def _columns(self, polynomial: AffineOperator) -> NDArray[Any]:
        columns = np.array(list(polynomial.values()), SCALAR)
        return columns.reshape(len(polynomial), self.layout.local_size).T

    def weights(self, shift: float, point: NDArray[Any]) -> NDArray[Any]:
        """The weights of σM − t_end A(ε). Not collective."""
        return np.append(shift, -self.problem.t_end * monomials(self.problem.matrices, point))

    def random(self, columns: int = 1) -> NDArray[Any]:
        """Local rows of normal deviates, the same in each run. Not collective."""
        return self._random.standard_normal((columns, self.layout.local_size)).astype(SCALAR).T

    def freeze(self, point: NDArray[Any]) -> None:
        self.sums.set(self._frozen, np.append(0, monomials(self.problem.matrices, point)))
        self.hermitian[FROZEN] = not np.any(point.imag) and all(
            self.hermitian[operator] for operator in range(1, len(self.mats))
        )

    def product(self, operator: int, block: NDArray[Any], adjoint: bool = False) -> NDArray[Any]:
        if operator == 0 and not self.problem.mass:
            return block
        self.stats.products += block.shape[1] * (operator != 0)
        mat = self._frozen if operator == FROZEN else self.mats[operator]
        if adjoint:
            return self.columns.map(mat.multTranspose, block.conj()).conj()
        return self.columns.map(mat.mult, block)

    def combination(self, weights: NDArray[Any], block: NDArray[Any]) -> NDArray[Any]:
        """Σ weight · operator · block."""
        total = np.zeros(block.shape, SCALAR, order="F")
        for operator in np.flatnonzero(weights):
            total += weights[operator] * self.product(operator, block)
        return total

    def summed(self, local: NDArray[Any]) -> NDArray[Any]:
        self.stats.reductions += 1
        return summed(self.comm, local)

    def norms(self, block: NDArray[Any]) -> NDArray[Any]:
        return np.sqrt(self.summed(np.einsum("ij,ij->j", block.conj(), block).real))

    def peak(self, block: NDArray[Any]) -> float:
        """The largest modulus, or infinity if an entry is not a number."""
        self.stats.reductions += 1
        local = float(np.max(abs(block) * 1.0, initial=0.0))
        return largest(self.comm, np.inf if np.isnan(local) else local)

    def _hermitian_operators(self) -> dict[int, bool]:
        """Which operators equal their adjoints, by a random probe. A shell never does."""
        answers = dict.fromkeys(range(len(self.mats)), False)
        probe = self.random()
        for operator, rows in enumerate(self.rows if self.assembled else []):
            gap = self.product(operator, probe) - self.product(operator, probe, adjoint=True)
            sizes = np.asarray(abs(rows).sum(axis=1))
            answers[operator] = self.peak(abs(gap) > 2e-14 * sizes) == 0
        return answers
