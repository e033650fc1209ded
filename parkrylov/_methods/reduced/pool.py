"""The factorisations that are kept, and what a nearby one tells of a solve."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._linalg.options import Options
from ..._linalg.solver import LinearSolver
from ..._parallel.petsc import logged
from .system import Site, System

# A factorisation serves another ε while no diagonal entry differs by more than this factor.
_MISMATCH = 12.0
_MOST_KEPT = 40
# The weights of a solver that is free for any use.
_UNSET = np.zeros(1)


class Solver(LinearSolver):
    """The solver for one weighted sum of the operators, which counts its work."""

    name = "σM − A(ε)"

    def __init__(self, system: System, prefix: str) -> None:
        super().__init__(system.sums.new(), system.columns, prefix)
        self.system, self.weights, self.shift = system, _UNSET, np.nan

    def set_up(self, site: Site, options: Options) -> None:
        system, self.weights, self.shift = self.system, _UNSET, np.nan
        weights = system.pencil(site)
        system.sums.set(self.matrix, weights)
        system.stats.factorizations += system.assembled
        with logged("StiffFactor"):
            self.prepare(options, system.random())
        # Those of the test.
        system.stats.reductions += 2
        self.weights, self.shift = weights, site.shift

    def solve_block(self, block: NDArray[Any]) -> NDArray[Any]:
        self.system.stats.solves += block.shape[1]
        with logged("StiffSolve"):
            return super().solve_block(block)


class Pool:
    """The solvers that are set up, the least recently used first. All methods are collective."""

    def __init__(
        self, system: System, prefix: str, choices: list[Options], room: int, stack: ExitStack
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
            solver.weights, solver.shift = _UNSET, np.nan

    def solve(self, site: Site, block: NDArray[Any]) -> NDArray[Any]:
        return self._exact(site).solve_block(block)

    def _exact(self, site: Site) -> Solver:
        """A solver for just this site."""
        weights = self.system.pencil(site)
        for solver in self._kept:
            if np.array_equal(solver.weights, weights):
                return self._used(solver)
        solver = self._used(self._preconditioner(site) or self._free_solver())
        solver.choose(self._choices, partial(solver.set_up, site))
        self._each = self._each or solver.bytes()
        return solver

    def amplification(self, site: Site, block: NDArray[Any]) -> tuple[float, float]:
        """What a solve does to these columns, roughly, by a solver for a similar pencil.

        Returns their largest norm after it, and σ / (σ + λ) for the rate λ at which they decay.
        """
        system, near = self.system, self._preconditioner(site)
        solver = self._used(near) if near else self._exact(site)
        solved = solver.solve_block(block)
        weights = system.pencil(site)
        inertia = weights * (system.terms.groups > 0)
        again = solver.solve_block(system.applied(inertia, solved[:, :1]))
        sizes = system.norms(solved)
        slowness = np.fmin(system.norms(again)[0] / sizes[0], 1)
        if not np.array_equal(solver.weights, weights):
            # A stiffer matrix gives too small a solution, and its energy shows by how much.
            pairs = np.array([block, system.applied(weights, solved)]) * solved.conj()
            held, wanted = abs(system.summed(pairs.sum(axis=1)))
            sizes *= np.fmin(np.fmax(held / wanted, 1), _MISMATCH)
        return float(sizes.max()), float(slowness)

    def _preconditioner(self, site: Site) -> Solver | None:
        """The nearest solver with the same shift, if its diagonal is near enough."""
        system, weights = self.system, self.system.pencil(site)
        same_shift = [each for each in self._kept if each.shift == site.shift]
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
            if solver.weights is _UNSET:
                return solver
        if self._kept and (len(self._kept) == _MOST_KEPT or self.bytes + self._each > self._room):
            return self._kept[0]
        solver = Solver(self.system, self.prefix)
        self._stack.callback(solver.destroy)
        return solver
