"""The stiff method from top to bottom: seed a basis, enrich it over the range, and check it."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError, InputError
from ..._parallel.petsc import SCALAR, logged
from ..._polynomials.cells import MAX_PARAMETERS
from ..._polynomials.ranges import Disc
from ..piece import Stats
from ..problem import Problem, Settings
from .basis import Basis, sketch
from .enrich import Enricher, Finding, NotReducible, Stopped, describe
from .estimate import Gauge, allowance
from .piece import StiffPiece
from .sampling import Clock, corners, fresh_points, place_of, point_at, varying
from .solvers import Solvers
from .system import System, monomials

__all__ = ["NotReducible", "run"]

# The least factor between an estimate and the error that is reported.
_SAFETY = 4.0
# Shares of the allowed error: what a reported error may reach, and what enrichment aims at.
_ACCEPTED, _AIM = 0.7, 0.15
_MOST_FAILED_CHECKS = 6


def run(
    problem: Problem, settings: Settings, stats: Stats, previous: StiffPiece | None = None
) -> StiffPiece:
    """Solve `problem`, starting from the basis of `previous` if there is one. Collective."""
    _refuse_unsupported(problem)
    stats.path, stats.orthogonalization, stats.error_kind = "plain", "full", "estimate"
    # Overflow in an unstable small model is expected, and is looked for where it matters.
    with ExitStack() as stack, logged("Stiff"), np.errstate(all="ignore"):
        search = _Search(problem, settings, stats, stack)
        if previous is not None:
            for start in range(0, previous.vectors.shape[1], 32):
                search.basis.extend(previous.vectors[:, start : start + 32])
        try:
            gauge = search.finish(seeded=previous is not None)
        except Stopped:
            if previous is not None and previous.t_reached:
                return previous
            gauge = None
        basis = search.basis
        stats.blocks = basis.size
        search.count_bytes()
        return StiffPiece.of(
            problem, search.system, basis, search.enricher.model(basis), search.unit, gauge
        )


def _refuse_unsupported(problem: Problem) -> None:
    if varying(problem.domain) > MAX_PARAMETERS:
        raise InputError(
            f"the stiff method takes at most {MAX_PARAMETERS} parameters, not "
            f"{varying(problem.domain)}; fix some of them"
        )
    if SCALAR.kind != "c" and any(isinstance(part, Disc) for part in problem.domain):
        raise InputError(
            "on a Disc the stiff method solves complex systems, but this PETSc has real scalars; "
            "use a complex build of PETSc, or give eps as (lo, hi)"
        )


class _Search:
    """The state of one run. All methods are collective."""

    def __init__(self, problem: Problem, settings: Settings, stats: Stats, stack: ExitStack):
        self.domain, self.settings, self.stats = problem.domain, settings, stats
        self.system = system = System(problem, stats, stack)
        self.solvers = solvers = Solvers(system, settings, stack)
        self.centre = point_at(self.domain, np.zeros(len(self.domain)))
        self.safety = _SAFETY

        # With u(0) and M⁻¹b in the basis, the relative error vanishes as t goes to 0.
        self.starts = np.hstack([system.initial, solvers.solve_mass(system.source)])
        peaks = np.array([system.peak(column) for column in self.starts.T])
        self.unit = float(np.max(peaks * self._reach([*problem.initial, *problem.source]), initial=0))
        if not np.isfinite(self.unit):
            raise ComputationError("overflow in u0 or in t M⁻¹b; scale the problem")
        self.unit = self.unit or 1.0
        system.initial, system.source = system.initial / self.unit, system.source / self.unit
        stiffness = self._stiffness()
        solvers.release()

        clock = Clock.of(stiffness)
        # A purely absolute tolerance still needs a relative one for the small flows.
        rtol = max(problem.rtol, 1e-15)
        self.enricher = Enricher(
            system, solvers, settings, clock, stiffness, rtol, problem.atol / self.unit
        )
        self.sketch = sketch(system, system.weights(clock.shifts[0], self.centre))
        self.basis = self._new_basis(settings.memory // 2)
        self.basis.extend(self.starts / np.where(peaks > 0, peaks, 1))
        self.starts = self.starts / self.unit

    def _reach(self, powers: list[Any]) -> NDArray[Any]:
        """The largest modulus of each monomial."""
        return monomials(powers, np.array([abs(part.centre) + part.radius for part in self.domain]))

    def _stiffness(self) -> float:
        """About the largest t_end ‖M⁻¹A(ε)‖, by a few steps of the power method."""
        system, total = self.system, 0.0
        sizes = abs(system.problem.t_end) * self._reach(list(system.problem.matrices))
        for operator, size in enumerate(sizes, start=1):
            vector, rate = system.random(), 0.0
            for _ in range(3):
                vector = vector / (system.peak(vector) or 1.0)
                vector = self.solvers.solve_mass(size * system.product(operator, vector))
                rate = max(rate, system.peak(vector))
            total += rate
        if not total < 1e30:
            raise ComputationError(f"t ‖M⁻¹A‖ is about {total:.1e}, too large; check the units")
        return total

    def _new_basis(self, room: int) -> Basis:
        return Basis(self.system, self.sketch, self.solvers.hermitian, room)

    def count_bytes(self, besides: int = 0) -> None:
        self.stats.bytes = max(self.stats.bytes, self.basis.bytes + self.solvers.bytes + besides)

    def finish(self, seeded: bool) -> Gauge:
        """Enrich and check in turn, until the checks pass."""
        enricher, basis = self.enricher, self.basis
        if basis.size == 0 or self.system.problem.t_end == 0:
            return Gauge(np.zeros((1, len(self.domain))), np.zeros((1, len(enricher.clock.shifts))))
        self.settings.progress(0.0, "first factorisations")
        self._improve(enricher.examine(basis, self.centre, exact=True), exact=True)
        points = fresh_points(self.domain)
        for _ in range(_MOST_FAILED_CHECKS):
            passed, unused = self._sweep(points)
            if all(self._check(found) for found in self._worth_checking(unused)):
                worst = max(found.excess for found in passed)
                if worst * self.safety <= 1:
                    places = np.array([place_of(self.domain, found.point) for found in passed])
                    return Gauge(places, self.safety * np.array([found.gains for found in passed]))
        raise NotReducible(
            f"the stiff method failed its own checks by full solves {_MOST_FAILED_CHECKS} times; "
            'loosen rtol, narrow the range, or use method="krylov"'
        )

    def _improve(self, found: Finding, exact: bool = False) -> None:
        found = self.enricher.converge(self.basis, found, _AIM / self.safety, exact)
        if found.excess * self.safety > _ACCEPTED:
            raise self._out_of_reach(found.point, found.excess * self.safety / _ACCEPTED)

    def _out_of_reach(self, point: NDArray[Any], excess: float) -> ComputationError:
        if not np.isfinite(excess):
            return NotReducible(f"overflow in the solution at ε = {describe(point)}; shorten t")
        return (ComputationError if self.safety == _SAFETY else NotReducible)(
            f"rounding keeps the stiff method's error at ε = {describe(point)} above the "
            f"tolerance; loosen rtol and atol by a factor of {2 * excess:.1g} or more"
        )

    def _sweep(self, points: Iterator[NDArray[Any]]) -> tuple[list[Finding], list[Finding]]:
        """Enrich until one basis passes at a run of fresh points and at the corners.

        Returns the findings at all of these, and at the fresh ones alone.
        """
        dimension = varying(self.domain)
        wanted = 10 * dimension**2 if dimension > 1 else 1 + 9 * dimension
        rim, done = corners(self.domain), 0.0
        for point in rim:
            self._passes(point)
        while True:
            fresh: list[Finding] = []
            while len(fresh) < wanted:
                found = self._passes(next(points))
                fresh = [*fresh, found] if found else []
                done = max(done, len(fresh) / wanted)
                self.settings.progress(0.1 + 0.7 * done, f"{self.basis.size} basis vectors")
            ends = [self._passes(point) for point in rim]
            if all(ends):
                return fresh + [found for found in ends if found], fresh

    def _passes(self, point: NDArray[Any]) -> Finding | None:
        """The finding at `point` if it is good enough; otherwise the basis grows."""
        found = self.enricher.examine(self.basis, point)
        size = self.basis.size
        if found.excess * self.safety > _ACCEPTED:
            self._improve(found)
            if self.basis.size > size:
                return None
            found = self.enricher.examine(self.basis, point, exact=True)
        found.corrections.clear()
        return found

    def _worth_checking(self, unused: list[Finding]) -> Iterator[Finding]:
        """The worst finding, then others that are both bad and far from those before."""
        places = np.array([place_of(self.domain, found.point) for found in unused])
        excesses = np.array([found.excess for found in unused]) + 1e-3
        distances = np.full(len(unused), np.inf)
        scores = excesses
        for _ in islice(unused, 1 + varying(self.domain)):
            chosen = int(scores.argmax())
            yield unused[chosen]
            distances = np.minimum(distances, np.linalg.norm(places - places[chosen], axis=1))
            scores = excesses * distances**2

    def _check(self, found: Finding) -> bool:
        """Compare with a full solve. Raise the safety factor and enrich as that demands."""
        self.settings.progress(0.9, f"full solve at ε = {describe(found.point)}")
        with logged("StiffCheck"):
            own, states, doubt = self._full_solve(found.point)
            allowed = allowance(states, self.enricher.rtol, self.enricher.atol)
            excesses, worst = self._differences(own, states, found.trajectory.states, allowed)
        if excesses.max() > 3 * doubt:
            self.safety = max(self.safety, min(2 * excesses.max() / found.excess, 30 * self.safety))
        if excesses.max() + doubt <= _ACCEPTED:
            return True
        self.basis.extend(worst)
        return False

    def _full_solve(self, point: NDArray[Any]) -> tuple[Basis, NDArray[Any], float]:
        """The trajectory by rational Krylov, from nothing and with factorisations of its own.

        Returns its basis, its coordinates, and its error over the allowed one. That error is
        judged from the change between two solutions, so it does not rest on the estimate alone.
        """
        enricher, problem = self.enricher, self.system.problem
        self.solvers.release()
        own = self._new_basis(self.settings.memory // 2 - self.basis.bytes)
        initial, drive = np.hsplit(self.starts, [len(problem.initial)])
        own.extend((initial @ monomials(problem.initial, point))[:, None])
        own.extend((drive @ monomials(problem.source, point))[:, None])
        if own.size == 0:
            return own, np.zeros((0, len(enricher.clock.times))), 0.0
        aim = 0.1
        found = enricher.converge(own, enricher.examine(own, point, exact=True), aim, exact=True)
        while True:
            coarse, aim = found, min(aim, found.excess) / 5
            found = enricher.examine(own, point, exact=True, last=coarse, aim=aim)
            found = enricher.converge(own, found, aim, exact=True)
            change = found.trajectory.states.copy()
            change[: len(coarse.trajectory.states)] -= coarse.trajectory.states
            moved = float(np.max(np.linalg.norm(change, axis=0) / found.allowed))
            self.count_bytes(own.bytes)
            if moved <= 0.5:
                return own, found.trajectory.states, moved / 4
            if not found.excess <= aim:
                raise self._out_of_reach(point, moved)

    def _differences(
        self, own: Basis, exact: NDArray[Any], reduced: NDArray[Any], allowed: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The error over the allowed one at each time, and the worst error for each shift."""
        bands, excesses, worst = self.enricher.clock.bands, [], []
        for band in np.unique(bands)[::-1]:
            within = bands == band
            errors = own.expand(exact[:, within] / allowed[within])
            errors -= self.basis.expand(reduced[:, within] / allowed[within])
            excesses.append(self.system.norms(errors))
            worst.append(errors[:, excesses[-1].argmax()].copy())
        return np.concatenate(excesses), np.array(worst).T
