"""What all stages of a run share: the scaled system, its solvers, its clock and its tolerance."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._parallel.petsc import logged
from ..._problem.problem import Problem, Settings
from ..._results.reduced.estimate import LOOSEST, Promise
from ..._results.reduced.model import Flow, Model
from ..._results.reduced.terms import Terms
from ..._small.variables import middle, scattered
from ..piece import Stats
from .basis import Basis, sketch
from .clock import Clock
from .sampling import corners
from .solvers import Solvers
from .system import Site, System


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
        self.middle = middle(problem.domain)
        self._points = [*corners(problem.domain), *scattered(problem.domain, 16)]
        # With inputs, each jump starts a new transient, so no time can be left out.
        earliest = 0.0 if problem.inputs else problem.earliest / (problem.t_end or 1.0)
        self.solvers.check_mass(self.middle)
        self.stiffness = self._stiffness()
        if not self.stiffness < 1e60:
            raise ComputationError(
                f"t ‖M⁻¹A‖ is about {self.stiffness:.1e}, too large; check the units"
            )
        drives = self._drives(self.middle)
        if not problem.mass.varies:
            self.solvers.free_all()
        sizes = [self._largest(terms) for terms in (system.initial, drives)]
        self.unit = max(sizes) or 1.0
        if not np.isfinite(self.unit):
            raise ComputationError("overflow in u0 or in t M⁻¹b; scale the problem")
        system.initial, system.loads, self._middle_drives = (
            each.holding(each.values / self.unit) for each in (system.initial, system.loads, drives)
        )
        # With these in a basis, the relative error vanishes as t goes to 0.
        self.starts = np.vstack([system.initial.values, self._middle_drives.values])
        self.clock = Clock.of(self.stiffness, system.order, system.forcing, earliest)
        tolerances = problem.rtol, problem.atol / self.unit
        self.promise = Promise(self.clock.times, *tolerances, earliest, bool(problem.inputs))
        # The tolerance for a state of size 1.
        self.relative = min(sum(tolerances), LOOSEST)
        # Whether a stop would leave more to save than the run began with.
        self.has_news = True

    def drives(self, point: NDArray[Any]) -> NDArray[Any]:
        """M⁻¹ times each load, as rows."""
        terms = self._drives(point) if self.system.problem.mass.varies else self._middle_drives
        return terms.sums(len(self.system.forcing) + 1, point)

    def shared_basis(self) -> Basis:
        """Bases have half of the memory, and solvers the other half."""
        weights = self.system.pencil(Site(self.clock.shifts[0], self.middle))
        return Basis(self.system, sketch(self.system, weights), self.settings.memory // 2)

    def local_basis(self, shared: Basis) -> Basis:
        return Basis(self.system, None, self.settings.memory // 2, shared.bytes)

    def model(self, basis: Basis) -> Model:
        return basis.model(self.stiffness, self.relative / 100)

    def flow(self, basis: Basis, point: NDArray[Any]) -> Flow:
        """The solution of the small model at one value of ε."""
        model = self.model(basis)
        with logged("StiffSmallModel"):
            return model.flow(point)

    def states(self, basis: Basis, point: NDArray[Any]) -> NDArray[Any]:
        """Its values at the clock's times."""
        return self.model(basis).motion(self.flow(basis, point), point, self.clock.times, 0)[0]

    def count_bytes(self, bases: int) -> None:
        stats = self.system.stats
        stats.bytes = max(stats.bytes, bases + self.solvers.tally())

    def stop_if_asked(self) -> None:
        if self.settings.should_stop() and self.has_news:
            raise Stopped

    def _drives(self, point: NDArray[Any]) -> Terms:
        loads = self.system.loads
        peak = self.system.peak(loads.values) or 1.0
        return loads.holding(self.solvers.solve_mass(point, loads.values.T / peak).T * peak)

    def reach(self, terms: Terms) -> NDArray[Any]:
        """About the largest modulus of each coefficient."""
        return np.max([abs(terms.weights(point)) for point in self._points], axis=0)

    def _largest(self, terms: Terms) -> float:
        peaks = np.array([self.system.peak(row) for row in terms.values])
        return float((peaks * self.reach(terms)).max(initial=0))

    def _stiffness(self) -> float:
        """About the fastest rate in τ over the range, by a few steps of the power method."""
        system, terms = self.system, self.system.terms
        norms, sizes = np.zeros(system.order), abs(terms.values) * self.reach(terms)
        for term in np.flatnonzero(terms.groups < system.order):
            vector, rate = system.random(), 0.0
            for _ in range(3):
                vector = sizes[term] * system.product(term, vector / (system.peak(vector) or 1.0))
                vector = self.solvers.solve_mass(self.middle, vector)
                rate = max(rate, system.peak(vector))
            norms[terms.groups[term]] += rate
        if system.problem.mass.varies and system.assembled:
            masses = (system.pencil(Site(np.inf, point)) for point in [self.middle, *self._points])
            usual, *others = (abs(weights @ system.diagonals) for weights in masses)
            norms *= max(system.peak(np.where(usual > 0, usual / each, 1)) for each in others)
        return float(sum(norms ** (1 / (system.order - np.arange(system.order)))))
