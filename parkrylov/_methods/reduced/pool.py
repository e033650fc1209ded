"""The factorisations that are kept, and what a nearby one tells of a solve."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._errors import ComputationError
from ..._parallel.collective import largest
from ..._parallel.petsc import SCALAR
from .solver import UNSET, SolveFailed, Solver
from .solver_options import RESTART
from .system import System

# A factorisation serves another ε while no diagonal entry differs by more than this factor.
_MISMATCH = 12.0
_MOST_KEPT = 40


class Pool:
    """The solvers that are set up, the least recently used first. All methods are collective."""

    def __init__(
        self,
        system: System,
        prefix: str,
        choices: list[dict[str, Any]],
        room: int,
        stack: ExitStack,
    ) -> None:
        """The first of `choices` that works gives the options. `room` is in bytes."""
        self.system, self.prefix, self._stack = system, prefix, stack
        self._kept: list[Solver] = []
        self._choices, self._room, self._each = list(choices), room, 0

    @property
    def bytes(self) -> int:
        return self._each * len(self._kept)

    def free_all(self) -> None:
        for solver in self._kept:
            solver.weights = UNSET

    def solve(self, weights: NDArray[Any], block: NDArray[Any]) -> NDArray[Any]:
        return self._exact(weights).solve(block)

    def _exact(self, weights: NDArray[Any]) -> Solver:
        """A solver for just these weights."""
        for solver in self._kept:
            if np.array_equal(solver.weights, weights):
                return self._used(solver)
        solver = self._used(self._preconditioner(weights) or self._free_solver())
        while True:
            try:
                solver.set_up(weights, self._choices[0])
                break
            except (SolveFailed, PETSc.Error) as error:
                solver.weights = UNSET
                if len(self._choices) > 1:
                    del self._choices[0]
                elif isinstance(error, SolveFailed):
                    raise
                else:
                    raise ComputationError(
                        f"PETSc could not set up the solver for σM − A(ε); check -{self.prefix}"
                        f"ksp_type and -{self.prefix}pc_type (a shell matrix cannot be "
                        f"factorised): {error}"
                    ) from error
        self._each = self._each or self._measure(solver)
        return solver

    def amplification(self, weights: NDArray[Any], block: NDArray[Any]) -> tuple[float, float]:
        """What a solve does to these columns, roughly, by a solver for similar weights.

        Returns their largest norm after it, and σ / (σ + λ) for the rate λ at which they decay.
        """
        system, near = self.system, self._preconditioner(weights)
        solver = self._used(near) if near else self._exact(weights)
        solved = solver.solve(block)
        again = solver.solve(weights[0] * system.product(0, solved[:, :1]))
        sizes = system.norms(solved)
        slowness = np.fmin(system.norms(again)[0] / sizes[0], 1)
        if not np.array_equal(solver.weights, weights):
            # A stiffer matrix gives too small a solution, and its energy shows by how much.
            pairs = np.array([block, system.combination(weights, solved)]) * solved.conj()
            held, wanted = abs(system.summed(pairs.sum(axis=1)))
            sizes *= np.fmin(np.fmax(held / wanted, 1), _MISMATCH)
        return float(sizes.max()), float(slowness)

    def _preconditioner(self, weights: NDArray[Any]) -> Solver | None:
        """The nearest solver with the same shift, if its diagonal is near enough."""
        system = self.system
        same_shift = [each for each in self._kept if each.weights[0] == weights[0]]
        if not same_shift or not system.assembled:
            return None
        others = np.array([each.weights for each in same_shift])
        gaps = abs(others - weights) / (abs(others) + abs(weights) + np.finfo(float).tiny)
        nearest = same_shift[gaps.sum(axis=1).argmin()]
        wanted, held = (abs(w @ system.diagonals) for w in (weights, nearest.weights))
        apart = np.maximum(wanted, held) > _MISMATCH * np.minimum(wanted, held)
        return None if system.peak(apart) else nearest

    def _used(self, solver: Solver) -> Solver:
        if solver in self._kept:
            self._kept.remove(solver)
        self._kept.append(solver)
        return solver

    def _free_solver(self) -> Solver:
        for solver in self._kept:
            if solver.weights is UNSET:
                return solver
        if self._kept and (len(self._kept) == _MOST_KEPT or self.bytes + self._each > self._room):
            return self._kept[0]
        solver = Solver(self.system, self.prefix)
        self._stack.callback(solver.destroy)
        return solver

    def _measure(self, solver: Solver) -> int:
        """The bytes of one solver on the fullest rank, roughly."""
        system, pc = self.system, solver.ksp.getPC()
        entries = float(RESTART * system.layout.local_size)
        if pc.getType() in ("lu", "cholesky"):
            total = pc.getFactorMatrix().getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            entries = largest(system.comm, total) / system.comm.size
        elif pc.getType() == "redundant":
            # PETSc does not tell; this is the fill of nested dissection on a plane mesh.
            entries = 8 * system.layout.size * np.log2(system.layout.size + 1)
        if system.assembled:
            entries += solver.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        return int(largest(system.comm, entries * (SCALAR.itemsize + 4.0))) + 1
