"""Estimate the error of the small model at one value of ε, with a few solves.

A residual r(τ) causes an error near (σM − A(ε))⁻¹ r(τ), with σ near 1/τ. For each shift the
sketch names the main directions of the residual, and a factorisation at a nearby ε measures how
much they are amplified.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._results.reduced.estimate import column_norms
from ..._results.reduced.model import Trajectory
from .basis import Basis
from .context import Context
from .system import Site

# Directions of the residual that are followed for one shift, and how weak they may be.
_DIRECTIONS, _WEAKEST = 2, 0.2
# Below this share of the allowed error, a gain from another ε will do.
_HARMLESS = 1e-3
# A Galerkin residual changes its sign in time, so only one part in so many adds up.
_CANCELLING = 4.0


@dataclass(frozen=True)
class Finding:
    """What the residual says of the trajectory for one ε."""

    point: NDArray[Any]
    states: NDArray[Any]
    # By time, the error for a unit of residual.
    gains: NDArray[Any]
    # By shift, the largest error over the allowed one.
    excesses: NDArray[Any]

    @property
    def excess(self) -> float:
        return float(self.excesses.max())


def examine(context: Context, basis: Basis, point: NDArray[Any], gains: NDArray[Any]) -> Finding:
    """`gains` are those of some other ε, or zero. Collective."""
    context.stop_if_asked()
    clock, promise = context.clock, context.promise
    path = context.model(basis).trajectory(context.flow(basis, point), point, clock.times)
    allowed, ramp = promise.allowed(path.states), clock.ramp * promise.served
    shares = np.where(ramp > 0, column_norms(path.residuals) / allowed, 0)
    if not np.isfinite(shares.max() + allowed[-1]):
        return Finding(point, path.states, gains, np.full(len(clock.shifts), np.inf))
    doubtful = (shares > 0) & ((gains == 0) | (gains * shares > _HARMLESS))
    bands = np.unique(clock.bands[doubtful])
    if len(bands):
        weights = ramp / allowed
        mixtures = [_main_directions(path.residuals, weights * (clock.bands == b)) for b in bands]
        whole = residuals(basis, point, path, np.hstack(mixtures))
        cuts = np.cumsum([each.shape[1] for each in mixtures])[:-1]
        shifts = clock.shifts[bands]
        blocks = zip(shifts, np.hsplit(whole, cuts), strict=True)
        found = context.solvers.amplifications([(Site(s, point), b) for s, b in blocks])
        for band, shift, (gain, slowness) in zip(bands, shifts, found, strict=True):
            # A residual that decays slowly adds up for longer than 1/σ.
            lasting = 1 - slowness + slowness * np.minimum(_CANCELLING / (shift * clock.lags), 1)
            gains = np.where(clock.bands == band, gain * ramp / lasting, gains)
    return Finding(point, path.states, gains, clock.by_band(gains * shares))


def _main_directions(sketches: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """Combinations over time, as columns, that give the leading singular vectors."""
    counted = weights > 0
    _, values, rights = np.linalg.svd(sketches[:, counted] * weights[counted], full_matrices=False)
    count = np.count_nonzero(values[:_DIRECTIONS] >= _WEAKEST * values[0])
    mixtures = np.zeros((len(weights), count), rights.dtype)
    mixtures[counted] = (rights[:count].conj() * weights[counted]).T / values[:count]
    return mixtures


def residuals(
    basis: Basis, point: NDArray[Any], path: Trajectory, mixtures: NDArray[Any]
) -> NDArray[Any]:
    """Combinations over the clock's times of what the equation leaves, in full. Collective."""
    system = basis.system
    small = np.hstack([each @ mixtures for each in path.derivatives])
    motion = np.hsplit(basis.expand(small), len(path.derivatives))
    loads = system.loads.sums(len(path.signals), point).T @ (path.signals @ mixtures)
    return loads - system.combination(system.weights(point), motion)
