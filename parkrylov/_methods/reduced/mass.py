"""Solves with M alone, and the rates that they reveal. All methods are collective."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ..._linalg.solver import SolveFailed
from .pool import Job, Pool
from .structure import scales_of
from .system import Site, System

# The rates of a consistent mass matrix exceed those of its diagonal by less than this.
_CONSISTENT = 10.0
# A solve that recovers a known vector with a larger error has met a singular matrix.
_SINGULAR = 1e-3


class Mass:
    """M, which is tested at `point`."""

    def __init__(self, system: System, pool: Pool, point: NDArray[Any]) -> None:
        self._system, self._pool, self._point, self._is_diagonal = system, pool, point, False
        probe, masses = system.random(), np.flatnonzero(system.terms.groups == system.order)
        if system.assembled:
            images = ((system.product(k, probe), system.diagonals[k, :, None]) for k in masses)
            gaps = (abs(image - own * probe) > 1e-15 * abs(image) for image, own in images)
            self._is_diagonal = not any(map(system.peak, gaps))
        has_empty_rows = system.assembled and system.peak(~system.has_mass) > 0
        self.is_singular = has_empty_rows or not self._is_regular(np.inf)
        if self.is_singular and not system.assembled:
            raise InputError(
                "the mass matrix is singular, or its solver does not converge; the stiff method "
                "solves with a singular one only if all matrices are assembled, not shells"
            )

    def solve(self, point: NDArray[Any], block: NDArray[Any], rtol: float = 0.0) -> NDArray[Any]:
        system, site = self._system, Site(np.inf, point)
        if not system.problem.mass or not block.shape[1]:
            return block
        if self._is_diagonal:
            return block / (system.pencil(site) @ system.diagonals)[:, None]
        return self._pool.solve([Job(site, block, rtol)])[0]

    def check_pencil(self, shifts: NDArray[Any]) -> None:
        """Refuse a system with no solution, or many. One regular shift proves that it has one."""
        if self.is_singular and not any(map(self._is_regular, shifts[[0, -1]])):
            raise InputError(
                "the pencil σM − A(ε) is singular for every σ, so the equations do not determine "
                "the unknowns; look for a pressure or a potential that is known only up to a "
                "constant, and hold one of its values with fixed=, or for a constraint that is "
                "empty or stated twice"
            )

    def stiffness(self, sizes: NDArray[Any], points: list[NDArray[Any]]) -> float:
        """About the fastest finite rate in τ, if the terms have these weights at most."""
        system, groups = self._system, self._system.terms.groups
        norms = np.zeros(system.order)
        for term in np.flatnonzero(groups < system.order):
            norms[groups[term]] += sizes[term] * self._norm(term)
        if system.problem.mass.varies and system.assembled:
            usual, *others = (self._diagonal(point) for point in [self._point, *points])
            norms *= max(system.peak(np.where(usual > 0, usual / each, 1)) for each in others)
        rate = float(sum(norms ** (1 / (system.order - np.arange(system.order)))))
        return rate + self._eliminated_rate(rate) if self.is_singular else rate

    def _norm(self, term: int) -> float:
        """Of M⁻¹ times a term, by the power method; or from the rows that have a mass."""
        system = self._system
        if self.is_singular:
            masses = self._diagonal(self._point)
            rates = np.where(masses > 0, abs(system.diagonals[term]) / masses, 0)
            return _CONSISTENT * system.peak(rates)
        vector, rate = system.random(), 0.0
        for _ in range(3):
            vector = system.product(term, vector / (system.peak(vector) or 1.0))
            vector = self.solve(self._point, vector, 1e-2)
            rate = max(rate, system.peak(vector))
        return rate

    def _eliminated_rate(self, rate: float) -> float:
        """What the diagonals miss: couplings, and rates that pass through algebraic unknowns.

        For a shift far above all finite rates, σ^p P⁻¹M leaves a vector that meets the
        constraints as it is, but for a share rate / σ.
        """
        system, shift = self._system, 1e3 * max(rate, 10.0)
        masses = system.pencil(Site(np.inf, self._point))
        scales = np.sqrt(self._diagonal(self._point))[:, None]
        for _ in range(8):
            vectors = [np.where(scales > 0, system.random() / scales, 0)]
            try:
                for _ in range(3):
                    right = shift**system.order * system.applied(masses, vectors[-1])
                    vectors += self._pool.solve([Job(Site(shift, self._point), right)])
            except SolveFailed:
                break
            size, change = (system.peak(scales * x) for x in (vectors[2], vectors[3] - vectors[2]))
            if change <= 0.1 * size:
                return _CONSISTENT * shift * (change / size if size else 0.0)
            shift *= 1e3
        return 0.0

    def _diagonal(self, point: NDArray[Any]) -> NDArray[Any]:
        return abs(self._system.pencil(Site(np.inf, point)) @ self._system.diagonals)

    def _is_regular(self, shift: float) -> bool:
        system, site = self._system, Site(shift, self._point)
        weights = system.pencil(site)
        # So that the units of the unknowns do not matter.
        scales = np.sqrt(scales_of(system, weights))[:, None]
        probe = system.random()
        image = system.applied(weights, probe / scales)
        try:
            if np.isinf(shift):
                found = self.solve(self._point, image)
            else:
                (found,) = self._pool.solve([Job(site, image)])
        except SolveFailed:
            # Iterations that fail say nothing of the pencil.
            if np.isfinite(shift) and not self._pool.is_direct:
                raise
            return False
        return system.peak(found * scales - probe) <= _SINGULAR
