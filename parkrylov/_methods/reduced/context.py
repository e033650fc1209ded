"""What all stages of a run share: the scaled system, its solvers, its clock and its tolerance."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._parallel.petsc import logged
from ..._problem.problem import Problem, Settings
from ..._results.reduced.clock import Clock
from ..._results.reduced.estimate import LOOSEST, allowance
from ..._results.reduced.model import Model
from ..._small.centring import monomials
from ..._small.exponential import Flow
from ..._small.ranges import largest_moduli
from ..._small.variables import middle
from ..piece import Stats
from .basis import Basis, sketch
from .solvers import Solvers
from .system import System


class NotReducible(ComputationError):
    """No small basis holds the solution. The Krylov method may still succeed."""


class Stopped(Exception):
    """The caller has asked the run to return what it has."""


class Context:
    """States are held in multiples of `unit`, so that they are near 1. Methods are collective."""

    def __init__(self, problem: Problem, settings: Settings, stats: Stats, stack: ExitStack):
        self.settings = settings
        self.system = system = System(problem, stats, stack)
        self.solvers = Solvers(system, settings, stack)
        with self.solvers.mass_inverse() as solve_mass:
            peak = system.peak(system.source) or 1.0
            # With u(0) and M⁻¹b in a basis, the relative error vanishes as t goes to 0.
            starts = np.hstack([system.initial, solve_mass(system.source / peak) * peak])
            self.stiffness = self._stiffness(solve_mass)
        peaks = np.array([system.peak(column) for column in starts.T])
        sizes = peaks * self._reach([*problem.initial, *problem.source])
        self.unit = float(sizes.max(initial=0)) or 1.0
        if not np.isfinite(self.unit):
            raise ComputationError("overflow in u0 or in t M⁻¹b; scale the problem")
        self.starts = starts / self.unit
        system.initial, system.source = system.initial / self.unit, system.source / self.unit
        self.clock = Clock.of(self.stiffness)
        # The tolerance for a state of size 1.
        self.relative = min(problem.rtol + problem.atol / self.unit, LOOSEST)
        # Whether a stop would leave more to save than the run began with.
        self.has_news = True

    def _reach(self, powers: Iterable[Any]) -> NDArray[Any]:
        """The largest modulus of each monomial."""
        return monomials(powers, np.array(largest_moduli(self.system.problem.domain)))

    def _stiffness(self, solve_mass: Callable[[NDArray[Any]], NDArray[Any]]) -> float:
        """About the largest t_end ‖M⁻¹A(ε)‖, by a few steps of the power method."""
        system, total = self.system, 0.0
        sizes = abs(system.problem.t_end) * self._reach(system.problem.matrices)
        for operator, size in enumerate(sizes, start=1):
            vector, rate = system.random(), 0.0
            for _ in range(3):
                vector = vector / (system.peak(vector) or 1.0)
                vector = solve_mass(size * system.product(operator, vector))
                rate = max(rate, system.peak(vector))
            total += rate
        if not total < 1e30:
            raise ComputationError(f"t ‖M⁻¹A‖ is about {total:.1e}, too large; check the units")
        return total

    def shared_basis(self) -> Basis:
        """Bases have half of the memory, and solvers the other half."""
        system = self.system
        weights = system.weights(self.clock.shifts[0], middle(system.problem.domain))
        return Basis(system, sketch(system, weights), self.settings.memory // 2)

    def basis_at(self, point: NDArray[Any], shared: Basis) -> Basis:
        """A basis for one value of ε. It can grow until the next one is made."""
        self.system.freeze(point)
        return Basis(self.system, None, self.settings.memory // 2, shared.bytes)

    def model(self, basis: Basis) -> Model:
        return basis.model(self.stiffness, self.relative / 100)

    def flow(self, basis: Basis, point: NDArray[Any]) -> Flow:
        """The solution of the small model at one value of ε."""
        model = self.model(basis)
        with logged("StiffSmallModel"):
            return model.flow(point)

    def allowance(self, states: NDArray[Any]) -> NDArray[Any]:
        """The error allowed at each of the clock's times. Not collective."""
        problem = self.system.problem
        return allowance(states, problem.rtol, problem.atol / self.unit)

    def count_bytes(self, bases: int) -> None:
        stats = self.system.stats
        stats.bytes = max(stats.bytes, bases + self.solvers.tally())

    def stop_if_asked(self) -> None:
        if self.settings.should_stop() and self.has_news:
            raise Stopped
