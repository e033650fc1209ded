"""The part Σ θ_j(ε) g_j(t) ℓ_j of u that fixed rows prescribe, and its share of the outputs.

Nothing here is collective.
"""

from dataclasses import dataclass
from functools import cached_property
from math import factorial, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._small.coefficients import Coefficient
from .._small.exponential import EPSILON
from .._small.gram import safe_norms
from .._small.ranges import Disc, Domain, Powers
from .._small.signals import Signal
from .._small.variables import from_unit, graded
from .result import Result

# The search for the least norm: samples in each round, rounds, and how fast the box shrinks.
_SAMPLES, _ROUNDS, _SHRINKING = 256, 60, 0.6
_TIMES = 65
# A norm this small against the largest is zero but for rounding.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Weights:
    """The θ_j(ε) g_j(t). With no signal, g_j is 1."""

    terms: tuple[tuple[Coefficient, Signal | None], ...]
    # The name of each one's wall.
    walls: tuple[str, ...]

    def in_eps(self, points: NDArray[Any], order: Powers) -> NDArray[Any]:
        """A derivative of the θ_j, as points by terms."""
        if not any(order):
            return np.stack([key.values(points) for key, _ in self.terms], axis=-1)
        series = np.stack([key.taylor(points, order)[order] for key, _ in self.terms], axis=-1)
        return series * float(prod(map(factorial, order)))

    def in_time(self, times: NDArray[Any], time_order: int = 0) -> NDArray[Any]:
        """A derivative of the g_j, as times by terms. At a jump they are the limits from 0's side.

        The free rows answer a jump just after its time, so the two agree.
        """
        columns = [np.full(len(times), float(not time_order))] * len(self.terms)
        for j, chain in self._derivatives.items():
            side: Any = "left" if chain[0].end > 0 else "right"
            columns[j] = chain[time_order].values(chain[1].snapped(times), side)
        return np.stack(columns, axis=-1)

    def errors(self, times: NDArray[Any], time_order: int) -> NDArray[Any]:
        """How far each of `in_time` may be off, with the share of its θ_j."""
        doubts = np.array([key.error + 4 * EPSILON for key, _ in self.terms])
        found = abs(self.in_time(times, time_order)) * doubts
        for j, chain in self._derivatives.items():
            signal = chain[time_order]
            found[:, j] += signal.misfits[np.searchsorted(signal.edges[1:-1], times)]
        return found

    @cached_property
    def _derivatives(self) -> dict[int, list[Signal]]:
        return {j: [g, g.slope, g.slope.slope] for j, (_, g) in enumerate(self.terms) if g}


@dataclass(frozen=True)
class LiftedResult:
    """Implements `Result` for u, given that of the free rows."""

    free: Result
    weights: Weights
    # C ℓ_j as terms by outputs, and the R for which ‖Σ c_j ℓ_j‖ is ‖R c‖.
    observed: NDArray[Any]
    factor: NDArray[Any]

    @cached_property
    def norms(self) -> NDArray[Any]:
        return safe_norms(self.factor)

    @property
    def domain(self) -> Domain:
        return self.free.domain

    @property
    def t_reached(self) -> float:
        return self.free.t_reached

    def outputs(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        weights = self.weights.in_time(times, time_order)[:, None]
        feedthrough = (weights * self.weights.in_eps(points, order)) @ self.observed
        return self.free.outputs(times, points, order, time_order) + feedthrough

    def error(self, t: float, point: NDArray[Any], order: Powers, time_order: int = 0) -> float:
        own = self._own_errors(np.array([t]), point[None], order, time_order).item()
        return float(np.hypot(self.free.error(t, point, order, time_order), own))

    def error_table(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        own = self._own_errors(times, points, (0,) * points.shape[1], 0)
        return np.hypot(self.free.error_table(times, points), own)

    def _own_errors(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int
    ) -> NDArray[Any]:
        sizes = abs(self.weights.in_eps(points, order)) * self.norms
        return self.weights.errors(times, time_order) @ sizes.T

    def largest_norms(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        weights, zero = self.weights, (0,) * points.shape[1]
        factors = self.factor * weights.in_time(_telling_times(weights))[:, None]
        own = safe_norms((factors @ weights.in_eps(points, zero).T).swapaxes(0, 1)).max(axis=0)
        return np.hypot(self.free.largest_norms(times, points), own)


def _telling_times(weights: Weights) -> NDArray[Any]:
    """Those at which to look for the largest norm of the lift."""
    signals = [signal for _, signal in weights.terms if signal]
    peaks = [each.edges[np.argmax(abs(each.values(each.edges)))] for each in signals]
    return np.r_[np.linspace(0, signals[0].end, _TIMES), peaks] if signals else np.zeros(1)


def least_norm(weights: Weights, factor: NDArray[Any], domain: Domain) -> float:
    """The least over ε of the lift's largest norm in time. ‖Σ c_j ℓ_j‖ is ‖`factor` c‖."""
    factors = factor * weights.in_time(_telling_times(weights))[:, None]
    variables, zero = tuple(map(graded, domain)), (0,) * len(domain)
    discs = np.array([isinstance(part, Disc) for part in domain])
    rng, best, least, most = np.random.default_rng(0), np.zeros(len(domain)), np.inf, 0.0
    for width in 1.5 * _SHRINKING ** np.arange(_ROUNDS):
        real, imaginary = rng.uniform(-width, width, (2, _SAMPLES, len(domain)))
        x = best + real + (1j * imaginary * discs if discs.any() else 0)
        x /= np.maximum(abs(x), 1)
        images = factors @ weights.in_eps(from_unit(variables, x), zero).T
        norms = safe_norms(images.swapaxes(0, 1)).max(axis=0)
        most = max(most, norms.max())
        if norms.min() < least:
            best, least = x[np.argmin(norms)], norms.min()
    return float(least) if least > _CANCELLED * most else 0.0
