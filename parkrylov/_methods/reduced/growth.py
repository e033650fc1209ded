"""The modes that grow, where their absence is not proven. Methods are collective unless noted.

A mode that starts tiny leaves no residual until it has grown, and it grows only in a basis that
holds it. So such modes are sought from noise, and every basis gets them. With a mode's left
eigenvector in the basis too, no residual excites it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..._parallel.memory import give_back
from ..._parallel.petsc import SCALAR
from ..._small.abscissa import summits
from ..._small.forcing import Forcing
from ..._small.variables import middle
from .basis import Basis
from .clock import Clock
from .pool import Job, Pool
from .sampling import corners
from .stability import SLIGHT, Stability
from .structure import Structure
from .system import Site, System

# After so many of Arnoldi's steps it looks at the rates. A small system may take them all.
_LOOKS, _MOST_STEPS, _SMALL = (30, 60, 90, 180), 90, 400
# A shift σ is trusted with the rates between these multiples of it.
_SLOWEST, _FASTEST = 1 / 30, 60.0
# Relative residuals of a mode: in a cluster that surely grows, worth a closer look, and exact.
_CLUSTERED, _ROUGH, _EXACT = 3e-2, 1e-3, 1e-14
# Of one search; and in the basis on which the whole range is scanned.
_MOST_MODES, _MOST_WATCHED = 12, 48
_MOST_POINTS, _MOST_SEARCHES = 8, 32
# From so many rows on, the proof's work space is worth handing back.
_LARGE = 10_000
# A mode that decays more slowly than this may grow at another ε.
_LASTING = -30.0


class Growth:
    """`starts` are the states that the data cause, as rows."""

    def __init__(
        self, system: System, pool: Pool, stiffness: float, starts: NDArray[Any], room: int
    ) -> None:
        self._system, self._pool, self._starts = system, pool, starts
        self._shifts = Clock.of(stiffness, system.order, Forcing(), 0.0, False).shifts
        self._new_basis = partial(Basis, system, Structure.plain(system), None, room)
        # The growing modes, from the right and from the left.
        self.modes, self.left_modes = self._new_basis(), self._new_basis()
        # The values of ε at which they grow most, and the largest rate in τ.
        self.hazards: list[NDArray[Any]] = []
        self._rate = 0.0
        self._searched: set[bytes] = set()
        # Where the projection on the modes grows, but the system does not.
        self._calm: set[bytes] = set()
        # A second start, for a mode that is lost among many undamped ones.
        self._hint: NDArray[Any] | None = None
        self.is_excluded = self._has_false_modes = False

    def seek(self) -> None:
        stability = Stability(self._system, self._pool)
        self.is_excluded = stability.is_proven()
        if self._system.layout.size > _LARGE:
            give_back()
        if not self.is_excluded:
            self._survey(stability, self._new_basis())

    @property
    def ceiling(self) -> float:
        """A projection's faster growth is its own. Not collective."""
        return self._doubtful_rate if self.is_excluded or self._has_false_modes else np.inf

    def refutes(self, rate: float, point: NDArray[Any]) -> bool:
        """Whether a search has just shown, for the first time, that a projection's rate is false.

        Until then such rates are believed, since one may be of a mode that the survey has missed.
        """
        if self.ceiling < np.inf or not rate > self._doubtful_rate:
            return False
        self.search(point)
        self._has_false_modes = rate > self._doubtful_rate
        return self._has_false_modes

    @property
    def _doubtful_rate(self) -> float:
        return 2 * SLIGHT + 1.1 * self._rate

    def rate_at(self, point: NDArray[Any]) -> float:
        """Of the mode that grows most, or 0."""
        if not self.modes.size or point.tobytes() in self._calm:
            return 0.0
        rates = _rates(self.modes)(point).real
        return float(min(rates[rates <= self.ceiling].max(initial=0), self._rate))

    def search(self, point: NDArray[Any]) -> NDArray[Any]:
        """Keep the modes that grow at `point`. Returns, as columns, some that last."""
        system, has_found = self._system, False
        lasting = [np.zeros((system.layout.local_size, 0))]
        if point.tobytes() in self._searched or len(self._searched) >= _MOST_SEARCHES:
            return lasting[0]
        self._searched.add(point.tobytes())
        for shift in self._shifts:
            site = Site(shift, point)
            rates, vectors = self._ritz(site, system.random())
            lasting.append(_real_span(vectors[:, : 1 + np.sum(rates.real > _LASTING)][:, :4]))
            is_growing = self._keep(rates, vectors)
            if self._hint is not None and not is_growing:
                is_growing = self._keep(*self._ritz(site, self._hint))
            if is_growing:
                has_found = True
                # Noise shows one mode of a repeated rate, and the data may excite another.
                for start in self._starts[:4, :, None]:
                    self._keep(*self._ritz(site, start, _MOST_STEPS))
                if system.assembled and not all(system.hermitian):
                    self._keep(*self._ritz(site, system.random(), adjoint=True), self.left_modes)
        if not has_found and self.rate_at(point) > SLIGHT:
            self._follow(Site(self._shifts[0], point))
        return np.hstack(lasting)

    def _follow(self, site: Site) -> None:
        """Add where the modes of other ε go here, without which they would seem to grow."""
        system, block = self._system, self.modes.vectors[:, :_MOST_WATCHED]
        weights = system.pencil(site) * (system.terms.groups > 0)
        block = block @ np.random.default_rng(0).standard_normal((block.shape[1], 2))
        for _ in range(4):
            (block,) = self._pool.solve([Job(site, system.applied(weights, block))])
            self.modes.include(list(block.T), 1e-8)
        if self.rate_at(site.point) > SLIGHT and not self._keep(*self._ritz(site, block[:, :1])):
            self._calm.add(site.point.tobytes())

    def _survey(self, stability: Stability, watched: Basis) -> None:
        """Search at a few points, and then wherever a small model of what they show is unstable."""
        system, domain = self._system, self._system.problem.domain

        def search_at(points: Any) -> None:
            for point in points:
                watch(self.search(point))

        def watch(block: NDArray[Any]) -> None:
            watched.include(list(block.T)[: max(_MOST_WATCHED - watched.size, 0)], 1e-3)

        watch(stability.suspects.astype(SCALAR)[:, : _MOST_WATCHED // 2])
        rim = corners(domain)
        extremes = [*stability.weakest(), *stability.extremes]
        first = {point.tobytes(): point for point in [rim[0], rim[-1], middle(domain), *extremes]}
        search_at(list(first.values())[:_MOST_POINTS])
        known = [*rim, *extremes]
        if system.peak(stability.suspects):
            self._hint = stability.suspects.sum(axis=1, keepdims=True)
            self._searched.clear()
        search_at(summits(_rates(watched), domain, known, SLIGHT)[:_MOST_POINTS])
        size = 0
        while self.modes.size > size:
            size = self.modes.size
            self.hazards = summits(_rates(self.modes), domain, known, SLIGHT)[:_MOST_POINTS]
            search_at(self.hazards)

    def _keep(self, rates: NDArray[Any], vectors: NDArray[Any], into: Basis | None = None) -> bool:
        growing = np.flatnonzero(rates.real > SLIGHT)[:_MOST_MODES]
        if len(growing):
            self._rate = max(self._rate, rates.real.max())
            (into or self.modes).include(list(_real_span(vectors[:, growing]).T), 1e-12)
        return len(growing) > 0

    def _ritz(
        self, site: Site, start: NDArray[Any], least: int = 0, adjoint: bool = False
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Rates, the rightmost first, and displacements, by Arnoldi's process on σ(σ − G)⁻¹.

        The real part of each rate is lowered by its uncertainty, or is −∞ if it has not settled.
        """
        system, shift, order = self._system, site.shift, self._system.order
        dimension, weights = order * system.layout.size, system.pencil(site)
        most = dimension if dimension <= _SMALL else _MOST_STEPS
        # A state is u, or u and u' / σ.
        states = np.zeros((most + 1, order, len(start)), SCALAR)
        flat, hessenberg = states.reshape(most + 1, -1), np.zeros((most + 1, most), SCALAR)
        states[0] = start.T / (system.norms(start)[0] * np.sqrt(order) or 1)
        for k in range(1, most + 1):
            parts = [None, *np.cumsum(states[k - 1], axis=0)[..., None]]
            right = system.combination(weights, parts, adjoint)
            image = self._pool.solve([Job(site, right, adjoint=adjoint)])[0][:, 0]
            states[k] = [image, image - states[k - 1, 0]][:order]
            for _ in range(2):
                overlaps = system.summed((flat[:k] @ flat[k].conj()).conj())
                flat[k] -= overlaps @ flat[:k]
                hessenberg[:k, k - 1] += overlaps
            hessenberg[k, k - 1] = left = system.norms(flat[k, :, None])[0]
            is_last = k == most or not left > _EXACT * abs(hessenberg).max()
            flat[k] /= left or 1
            if is_last or (k >= least and k in _LOOKS):
                values, mixtures = np.linalg.eig(np.nan_to_num(hessenberg[:k, :k]))
                rates, residuals = shift * (1 - 1 / values), left * abs(mixtures[-1] / values)
                doubts = 3 * shift * (residuals + _EXACT) / abs(values)
                is_near = abs(rates) > _SLOWEST * shift * (shift > self._shifts[0])
                is_near &= abs(rates) < _FASTEST * shift
                is_open = is_near & (rates.real + doubts > SLIGHT) & (residuals > _EXACT)
                # An oscillation that is still rough may hide others. A cluster settles slowly.
                is_sure = rates.real - doubts > SLIGHT
                is_open &= (residuals < _ROUGH) | (abs(rates.imag) > 2 * abs(rates.real)) | is_sure
                if is_last or not is_open.any():
                    break
        # The edge of a cluster stands for all of it, since rough modes only swell the bases.
        is_edge = is_sure & (rates.real >= rates.real[is_sure & is_near].max(initial=0))
        is_settled = residuals < np.where(is_edge, _CLUSTERED, _ROUGH)
        rates = np.where(is_near & is_settled, rates - doubts, -np.inf)
        first = np.lexsort((-abs(values), -rates.real))[:_MOST_MODES]
        return rates[first], states[:k, 0].T @ mixtures[:, first]


def _real_span(vectors: NDArray[Any]) -> NDArray[Any]:
    """Columns of PETSc's scalars. The conjugate of a real matrix's mode is another mode."""
    if SCALAR.kind == "c" or not np.iscomplexobj(vectors):
        return vectors.astype(SCALAR)
    return np.hstack([(vectors * phase).real for phase in np.exp([0.7j, 2.3j])])


def _rates(basis: Basis) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """The finite rates of the projection on a basis, as a function of ε that is not collective."""
    model = basis.model(0.0, 0.0)

    def at(point: NDArray[Any]) -> NDArray[Any]:
        mass, matrix, *_ = model.first_order(point)
        if not len(mass):
            return np.zeros(0)
        try:
            rates = scipy.linalg.eigvals(matrix, mass, check_finite=False)
        except np.linalg.LinAlgError:
            # The QZ iteration can stall on a fast rotation, where QR with balancing does not.
            rates = np.linalg.eigvals(np.linalg.pinv(mass) @ matrix)
        return rates[np.isfinite(rates)]

    return at
