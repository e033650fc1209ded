"""One KSP for σM − A(ε), which is tested before it is trusted."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._errors import ComputationError
from ..._parallel.collective import largest
from ..._parallel.petsc import logged
from .system import System

# The weights of a solver that is free for any use.
UNSET = np.zeros(1)


class SolveFailed(ComputationError):
    """A factorisation or an iterative solve failed."""


class Solver:
    """A KSP for one weighted sum of the operators. New weights reuse its symbolic work."""

    def __init__(self, system: System, prefix: str) -> None:
        self.system, self.matrix, self.prefix = system, system.sums.new(), prefix
        self.ksp = PETSc.KSP()
        self.options: dict[str, Any] = {}
        self.weights = UNSET

    def destroy(self) -> None:
        self.ksp.destroy()

    def set_up(self, weights: NDArray[Any], options: dict[str, Any]) -> None:
        system, self.weights = self.system, weights
        system.sums.set(self.matrix, weights)
        system.stats.factorizations += system.assembled
        with logged("StiffFactor"), _default_options(self.prefix, options):
            if options != self.options:
                self.ksp.destroy()
                self.ksp = PETSc.KSP().create(system.comm)
                self.ksp.setOptionsPrefix(self.prefix or None)
                self.ksp.setOperators(self.matrix)
                self.options = options
                self.ksp.setFromOptions()
            self.options = {}
            self.ksp.setUp()
            # Some preconditioners read their options only in the first solve.
            self._verify()
            self.options = options

    def _verify(self) -> None:
        """A factorisation without pivoting can be wrong without a word."""
        right = self.system.map_columns(self.matrix.mult, self.system.random())
        back = self.system.map_columns(self.matrix.mult, self.solve(right))
        limit = 1e-8 if self.ksp.getType() == "preonly" else 0.1
        if not self.system.peak(back - right) <= limit * self.system.peak(right):
            raise SolveFailed(self._complaint("left a large residual"))

    def solve(self, block: NDArray[Any]) -> NDArray[Any]:
        reasons = []

        def one(right: PETSc.Vec, solution: PETSc.Vec) -> None:
            self.ksp.solve(right, solution)
            reasons.append(self.ksp.getConvergedReason())

        with logged("StiffSolve"):
            result = self.system.map_columns(one, block)
        self.system.stats.solves += block.shape[1]
        worst = -int(largest(self.system.comm, -min(reasons, default=0) * 1.0))
        if worst < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()
                     if isinstance(code, int)}  # fmt: skip
            raise SolveFailed(self._complaint(f"stopped with {names.get(worst, worst)}"))
        return result

    def _complaint(self, what: str) -> str:
        return (
            f"the linear solver for σM − A(ε) ({self.ksp.getType()} with "
            f"{self.ksp.getPC().getType()}) {what}; choose another with -{self.prefix}ksp_type "
            f"and -{self.prefix}pc_type, or raise -{self.prefix}ksp_max_it"
        )


@contextmanager
def _default_options(prefix: str, defaults: dict[str, Any]) -> Iterator[None]:
    """Put into PETSc's database, for the length of the block, the options that it lacks."""
    options = PETSc.Options(prefix or None)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
