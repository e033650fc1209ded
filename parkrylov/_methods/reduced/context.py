"""What all stages of a run share: the scaled system, its solvers, its clock and its tolerance."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._parallel.petsc import logged
from ..._problem.problem import Problem, Settings
from ..._results.reduced.estimate import LOOSEST, Promise
from ..._results.reduced.model import Flow, Model
from ..._results.reduced.terms import Terms
from ..._small.exponential import EPSILON
from ..._small.modes import Modes
from ..._small.variables import describe, middle, scattered
from ..piece import Stats
from .basis import Basis, sketch
from .clock import Clock
from .growth import Growth
from .mass import Mass
from .pool import Job, Pool
from .sampling import corners
from .structure import Constraints, structure_of
from .system import Site, System
from .units import Units


class NotReducible(ComputationError):
    """No small basis holds the solution. The Krylov method may still succeed."""


class Unseen(ComputationError):
    """The start is below the rounding of what it soon causes in unknowns of a larger unit."""

    def __init__(self, share: float) -> None:
        super().__init__(
            f"the units of the unknowns lie so far apart that the solution starts {1 / share:.0e} "
            "times below what it soon becomes, and rounding in the stiff method exceeds rtol "
            'there; give an atol, scale the unknowns to like sizes, or use method="krylov"'
        )


class Stopped(Exception):
    """The caller has asked the run to return what it has."""


class Context:
    """States are held in multiples of `unit`, so that they are near 1. Methods are collective."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        stats: Stats,
        stack: ExitStack,
        is_whole: bool = False,
        units: Units | None = None,
    ):
        """`is_whole` says that the system will not be projected."""
        self.settings, self.is_whole = settings, is_whole
        self.system = system = System(problem, stats, stack, units)
        problem = system.problem
        # Solvers have one half of what the matrices leave, and bases the other.
        self._fixed_bytes = system.bytes
        self.room = max(settings.memory - self._fixed_bytes, settings.memory // 4) // 2
        self.pool = Pool(system, settings.options_prefix, self.room, stack)
        self.middle = middle(problem.domain)
        self._points = [*corners(problem.domain), *scattered(problem.domain, 16)]
        # With inputs, each jump starts a new transient, so no time can be left out.
        earliest = 0.0 if problem.inputs else problem.earliest / (problem.t_end or 1.0)
        self.mass = Mass(system, self.pool, self.middle)
        weights = abs(system.terms.values) * self.reach(system.terms)
        self.stiffness = self.mass.stiffness(weights, self._points)
        if not self.stiffness < 1e60:
            raise ComputationError(
                f"t ‖M⁻¹A‖ is about {self.stiffness:.1e}, too large; check the units"
            )
        timing = system.order, system.forcing, earliest, self.mass.is_singular
        self.clock = Clock.of(self.stiffness, *timing)
        self.mass.check_pencil(self.clock.shifts)
        drives = self._drives(self.middle)
        if not problem.mass.varies and not self.mass.is_singular:
            self.pool.free_all()
        self.unit = max(self._largest(terms) for terms in (system.initial, drives)) or 1.0
        if not np.isfinite(self.unit):
            raise ComputationError("overflow in u0 or in t M⁻¹b; scale the problem")
        system.initial, system.loads, self._middle_drives = (
            each.holding(each.values / self.unit) for each in (system.initial, system.loads, drives)
        )
        # With these in a basis, the relative error vanishes as t goes to 0.
        self.starts = np.vstack([system.initial.values, self._middle_drives.values])
        tolerances = problem.rtol, problem.atol / self.unit
        share = self._share_of_start()
        # The tolerance for a state of size 1.
        self.relative = min(share * problem.rtol + tolerances[1], LOOSEST)
        if units:
            if self.relative < 200 * EPSILON < problem.rtol:
                raise Unseen(share)
            self.clock = Clock.of(self.stiffness, *timing, max(share, EPSILON))
        self.promise = Promise(self.clock.times, *tolerances, earliest, bool(problem.inputs))
        self.structure = structure_of(system, weights, self.stiffness, self.relative)
        if system.has_multipliers:
            constraints = Constraints(system, self.pool, Site(self.clock.shifts[0], self.middle))
            self.structure = replace(self.structure, constraints=constraints)
        self.growth = Growth(system, self.pool, self.stiffness, self.starts, self.room)
        if not is_whole:
            self.growth.seek()
        # Whether a stop would leave more to save than the run began with.
        self.has_news = True

    def drives(self, point: NDArray[Any]) -> NDArray[Any]:
        """M⁻¹ times each load, as rows; for a singular M, the state that it first causes."""
        terms = self._drives(point) if self.system.problem.mass.varies else self._middle_drives
        return terms.sums(len(self.system.forcing) + 1, point)

    def shared_basis(self) -> Basis:
        weights = self.system.pencil(Site(self.clock.shifts[0], self.middle))
        rows = sketch(self.system, weights)
        return Basis(self.system, self.structure, rows, self.room)

    def local_basis(self, shared: Basis) -> Basis:
        basis = Basis(self.system, self.structure, None, self.room, shared.bytes)
        self.add_modes(basis)
        return basis

    def add_modes(self, basis: Basis) -> None:
        """Give a basis the modes that grow."""
        for modes in self.growth.modes, self.growth.left_modes:
            if modes.size:
                basis.extend(modes.vectors, 1e-13)

    def excess_growth(self, point: NDArray[Any], states: NDArray[Any]) -> float:
        """By what factor an error can outgrow these states, at the clock's times."""
        if not (rate := self.growth.rate_at(point)):
            return 1.0
        peaks = replace(self.promise, is_uniform=False).peaks(states)
        gaps = (rate * self.clock.times - np.log(peaks))[self.promise.served & (peaks > 1e-140)]
        return float(np.exp(np.max(gaps - np.minimum.accumulate(gaps), initial=0)))

    def model(self, basis: Basis) -> Model:
        accuracy, earliest = self.relative / 100, self.promise.earliest
        ceiling = np.inf if basis.is_whole else self.growth.ceiling
        facts = self.mass.is_singular, earliest, self.is_whole, ceiling
        return basis.model(self.stiffness, accuracy, *facts)

    def flow(self, basis: Basis, point: NDArray[Any]) -> Flow:
        """The solution of the small model at one value of ε."""
        model = self.model(basis)
        with logged("StiffSmallModel"):
            flow = model.flow(point)
        rate = flow.rates.real.max(initial=0) if isinstance(flow, Modes) else 0.0
        is_false = not basis.is_whole and self.growth.refutes(rate, point)
        return self.flow(basis, point) if is_false else flow

    def states(self, basis: Basis, point: NDArray[Any]) -> NDArray[Any]:
        """Its values at the clock's times."""
        return self.model(basis).motion(self.flow(basis, point), point, self.clock.times, 0)[0]

    def check_overflow(self, point: NDArray[Any], states: NDArray[Any]) -> None:
        if not np.isfinite(self.promise.peaks(states)[-1] * self.unit):
            raise ComputationError(
                f"overflow: at ε = {describe(point)} the solution grows past the largest "
                "double; scale u0 down, shorten t or narrow the range"
            )

    def count_bytes(self, bases: int) -> None:
        stats = self.system.stats
        stats.bytes = max(stats.bytes, bases + self.pool.bytes + self._fixed_bytes)

    def stop_if_asked(self) -> None:
        if self.settings.should_stop() and self.has_news:
            raise Stopped

    def _drives(self, point: NDArray[Any]) -> Terms:
        loads = self.system.loads
        peak = self.system.peak(loads.values) or 1.0
        block = loads.values.T / peak
        if not self.mass.is_singular:
            block = self.mass.solve(point, block)
        elif block.shape[1]:
            (block,) = self.pool.solve([Job(Site(self.clock.shifts[-1], point), block)])
        return loads.holding(block.T * peak)

    def _share_of_start(self) -> float:
        """What the user's norm sees of the first state that is not zero."""
        system = self.system
        if system.units is None or system.problem.inputs:
            return 1.0
        is_initial = np.pad(system.initial.groups == 0, (0, len(self._middle_drives.groups)))
        sizes, seen = (system.norms(x) for x in (self.starts.T, system.to_user(self.starts.T)))
        counted = (sizes > 0) & (is_initial | ~sizes[is_initial].any())
        return float(np.min(seen[counted] / sizes[counted], initial=1))

    def reach(self, terms: Terms) -> NDArray[Any]:
        """About the largest modulus of each coefficient."""
        return np.max([abs(terms.weights(point)) for point in self._points], axis=0)

    def _largest(self, terms: Terms) -> float:
        peaks = np.array([self.system.peak(row) for row in terms.values])
        return float((peaks * self.reach(terms)).max(initial=0))
