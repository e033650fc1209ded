"""Grow a basis at one value of ε, by corrections for the residual of its trajectory.

The residual r(τ) causes an error near (σM − A(ε))⁻¹ r(τ), with σ near 1/τ. So one solve both
measures the error and gives the vector that the basis lacks. With exact factorisations this
spans a rational Krylov space; with those of a nearby ε it is a Davidson iteration.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..problem import Settings
from .basis import Basis
from .estimate import allowance, column_norms, errors_from
from .model import Model, Trajectory
from .sampling import Clock
from .solvers import Solvers
from .system import System, monomials

LARGEST_BASIS = 1500
# The most vectors that one value of ε may take, and how many may pass without progress.
_MOST_AT_A_POINT, _PATIENCE = 400, 80
# Directions of the residual that are corrected for one shift, and how weak they may be.
_DIRECTIONS, _WEAKEST = 2, 0.1
# After this many rounds, the factorisations of other values of ε are given up.
_BORROWED_ROUNDS = 8
# A relative error that stalls below this is put down to rounding.
_ROUNDING = 1e-8


class NotReducible(ComputationError):
    """No small basis holds the solution. The Krylov method may still succeed."""


class Stopped(Exception):
    """The caller has asked the run to return what it has."""


@dataclass(frozen=True)
class Finding:
    """What one look at the trajectory for one ε has shown."""

    point: NDArray[Any]
    trajectory: Trajectory
    allowed: NDArray[Any]
    # By shift: the error for a unit of residual, and the largest error over the allowed one.
    gains: NDArray[Any]
    excesses: NDArray[Any]
    # The shift, the size over the allowed error, and the local rows of each correction.
    corrections: list[tuple[int, float, NDArray[Any]]]
    overflows: bool

    @property
    def excess(self) -> float:
        return np.inf if self.overflows else float(self.excesses.max())


@dataclass(frozen=True)
class Enricher:
    """All methods are collective. An aim is a share of the allowed error."""

    system: System
    solvers: Solvers
    settings: Settings
    clock: Clock
    stiffness: float
    rtol: float
    atol: float

    def model(self, basis: Basis) -> Model:
        return basis.model(self.stiffness, self.rtol / 100)

    def examine(
        self,
        basis: Basis,
        point: NDArray[Any],
        *,
        exact: bool = False,
        last: Finding | None = None,
        aim: float = 0.0,
    ) -> Finding:
        """Estimate the error. Shifts that meet `aim` by the gains of `last` cost no solve."""
        if self.settings.should_stop():
            raise Stopped
        clock, system = self.clock, self.system
        path = self.model(basis).trajectory(point, clock.times)
        allowed = allowance(path.states, self.rtol, self.atol)
        # An unstable model is mended by the residual from just before it overflows.
        finite = np.isfinite(allowed + column_norms(path.residuals) + column_norms(path.slopes))
        weights = np.where(finite, clock.ramp / allowed, 0)
        weighted = np.where(finite, path.residuals, 0) * weights
        gains = last.gains.copy() if last else np.zeros(len(clock.shifts))
        mixtures, strengths, bands = [], [], []
        for band in range(len(clock.shifts)):
            within = (clock.bands == band) & finite
            size = column_norms(weighted[:, within]).max(initial=0)
            if size == 0 or 0 < gains[band] * size <= aim:
                continue
            gains[band] = 0
            _, values, rights = np.linalg.svd(weighted[:, within], full_matrices=False)
            for value, right in zip(values[:_DIRECTIONS], rights, strict=False):
                if value >= _WEAKEST * values[0]:
                    mixtures.append(np.zeros(len(weights), right.dtype))
                    mixtures[-1][within] = right.conj() * weights[within] / value
                    strengths.append(size * value / values[0])
                    bands.append(band)
        corrections = []
        if bands:
            residuals = self._residuals(basis, point, path, np.array(mixtures).T, finite)
            for column, band in enumerate(bands):
                residuals[:, [column]] = self._solve(band, point, exact, residuals[:, [column]])
            norms = system.norms(residuals)
            np.maximum.at(gains, bands, norms)
            corrections = list(zip(bands, norms * strengths, residuals.T, strict=True))
        excesses = np.zeros(len(gains))
        shares = errors_from(clock, gains, path.residuals) / allowed
        np.maximum.at(excesses, clock.bands[finite], shares[finite])
        return Finding(point, path, allowed, gains, excesses, corrections, not finite.all())

    def converge(self, basis: Basis, found: Finding, aim: float, exact: bool = False) -> Finding:
        """Enrich until the estimate meets `aim`, or until rounding stops it short."""
        first_size = mark = basis.size
        best, rounds = np.inf, 0
        while found.excess > aim:
            if found.overflows and found.excesses.max() <= aim:
                raise NotReducible(
                    f"the solution grows towards overflow at ε = {describe(found.point)}; "
                    "shorten t or narrow the range"
                )
            if found.excess < best / 2:
                best, mark = found.excess, basis.size
            rounding = best * self.rtol < _ROUNDING
            if basis.size - mark > (_PATIENCE // 4 if rounding else _PATIENCE) and rounding:
                break
            self._refuse_if_hopeless(basis, found, basis.size - first_size, basis.size - mark)
            exact = exact or rounds >= _BORROWED_ROUNDS
            depth = min(1 + (basis.size - first_size) // 40, 4)
            if not basis.extend(self._directions(found, aim, exact, depth)):
                if exact:
                    break
                exact = True
            rounds += 1
            self.system.stats.steps += 1
            found = self.examine(basis, found.point, exact=exact, last=found, aim=aim)
        return found

    def _refuse_if_hopeless(self, basis: Basis, found: Finding, added: int, idle: int) -> None:
        if basis.size > LARGEST_BASIS:
            raise NotReducible(
                f"the stiff method needs more than {LARGEST_BASIS} basis vectors; narrow the "
                'range, vary fewer parameters, loosen rtol, or use method="krylov"'
            )
        nearly_complete = self.system.layout.size <= min(basis.size + _PATIENCE, _MOST_AT_A_POINT)
        if (added > _MOST_AT_A_POINT or idle > _PATIENCE) and not nearly_complete:
            raise NotReducible(
                f"the model is too oscillatory to reduce, or its projection is unstable: at ε = "
                f"{describe(found.point)}, {basis.size} basis vectors leave an error "
                f'{found.excess:.1e} times the tolerance; use method="krylov"'
            )

    def _directions(self, found: Finding, aim: float, exact: bool, depth: int) -> NDArray[Any]:
        """The corrections that matter, each followed by its next moments in σ."""
        columns = [np.empty((self.system.layout.local_size, 0))]
        for band, size, correction in found.corrections:
            if size > aim / 2 and found.excesses[band] > aim / 2 or found.excesses[band] > aim:
                columns.append(correction[:, None])
                for _ in range(depth - 1):
                    image = self.clock.shifts[band] * self.system.product(0, columns[-1])
                    columns.append(self._solve(band, found.point, exact, image))
        return np.hstack(columns)

    def _residuals(
        self,
        basis: Basis,
        point: NDArray[Any],
        path: Trajectory,
        mixtures: NDArray[Any],
        finite: NDArray[Any],
    ) -> NDArray[Any]:
        """Combinations over time of A u + b − M u', in full."""
        system, mixtures = self.system, mixtures[finite]
        small = np.hstack([path.states[:, finite] @ mixtures, path.slopes[:, finite] @ mixtures])
        states, slopes = np.hsplit(basis.expand(small), 2)
        source = system.source @ monomials(system.problem.source, point)
        total = -system.combination(system.weights(0.0, point), states) - system.product(0, slopes)
        return total + np.outer(mixtures.sum(axis=0), source).T

    def _solve(self, band: int, point: NDArray[Any], exact: bool, block: Any) -> NDArray[Any]:
        choose = self.solvers.exact if exact else self.solvers.near
        return choose(self.system.weights(self.clock.shifts[band], point)).solve(block)


def describe(point: NDArray[Any]) -> str:
    text = ", ".join(f"{value:.6g}" for value in point)
    return text if len(point) == 1 else f"({text})"
