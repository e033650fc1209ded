"""Estimate the error of the small model at one value of ε, with a few solves.

A residual r(τ) causes an error near (σM − A(ε))⁻¹ r(τ), with σ near 1/τ. For each shift the
sketch names the main directions of the residual, and a factorisation at a nearby ε measures how
much they are amplified.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._results.reduced.estimate import column_norms, peaks
from ..._results.reduced.model import Trajectory
from ..._small.centring import monomials
from ..._small.exponential import EPSILON
from .basis import Basis
from .context import Context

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
    clock, system = context.clock, context.system
    path = context.model(basis).trajectory(point, clock.times, context.flow(basis, point))
    allowed = context.allowance(path.states)
    shares = column_norms(path.residuals) / allowed
    if not np.isfinite(shares.max() + allowed[-1]):
        return Finding(point, path.states, gains, np.full(len(clock.shifts), np.inf))
    doubtful = (shares > 0) & ((gains == 0) | (gains * shares > _HARMLESS))
    bands = np.unique(clock.bands[doubtful])
    if len(bands):
        weights = clock.ramp / allowed
        mixtures = [_main_directions(path.residuals, weights * (clock.bands == b)) for b in bands]
        residuals = _residuals(basis, point, path, np.hstack(mixtures))
        cuts = np.cumsum([each.shape[1] for each in mixtures])[:-1]
        shifts = clock.shifts[bands]
        blocks = zip(shifts, np.hsplit(residuals, cuts), strict=True)
        found = context.solvers.amplifications([(system.weights(s, point), b) for s, b in blocks])
        for band, shift, (gain, slowness) in zip(bands, shifts, found, strict=True):
            # A residual that decays slowly adds up for longer than 1/σ.
            lasting = 1 - slowness + slowness * np.minimum(_CANCELLING / (shift * clock.times), 1)
            gains = np.where(clock.bands == band, gain * clock.ramp / lasting, gains)
    return Finding(point, path.states, gains, clock.by_band(gains * shares))


def rounding_at(context: Context, basis: Basis, point: NDArray[Any]) -> tuple[float, float]:
    """The error from rounding, over the solution's peak and over the allowed error. Collective.

    It can reach the roundoff times the stiffness, but is far less where the fast modes are local.
    Without rounding, the residual would have no part in the basis; so that part measures it.
    """
    worst = EPSILON * (context.stiffness + 64)
    if worst < 0.02 * context.relative:
        return worst, worst / context.relative
    model, times = context.model(basis), context.clock.times
    path = model.trajectory(point, times, context.flow(basis, point))
    chosen = np.unique([*range(len(times) - 1, 0, -12), *range(len(times))[-3:]])
    inside = basis.coordinates(_residuals(basis, point, path, np.eye(len(times))[:, chosen]))
    mass, matrix, _, _ = model.at(point)
    # A shift off the real axis is no rate of a mode that grows.
    errors = [
        np.linalg.norm(np.linalg.solve((1 + 0.5j) / tau * mass - matrix, residual))
        for tau, residual in zip(times[chosen], inside.T, strict=True)
    ]
    sizes = peaks(path.states)
    relative = 4 * (errors / sizes[chosen]).max() + 64 * EPSILON
    return float(relative), float(relative * sizes[-1] / context.allowance(path.states)[-1])


def _main_directions(sketches: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """Combinations over time, as columns, that give the leading singular vectors."""
    counted = weights > 0
    _, values, rights = np.linalg.svd(sketches[:, counted] * weights[counted], full_matrices=False)
    count = np.count_nonzero(values[:_DIRECTIONS] >= _WEAKEST * values[0])
    mixtures = np.zeros((len(weights), count), rights.dtype)
    mixtures[counted] = (rights[:count].conj() * weights[counted]).T / values[:count]
    return mixtures


def _residuals(
    basis: Basis, point: NDArray[Any], path: Trajectory, mixtures: NDArray[Any]
) -> NDArray[Any]:
    """Combinations over time of A u + b − M u', in full."""
    system = basis.system
    small = np.hstack([path.states @ mixtures, path.slopes @ mixtures])
    states, slopes = np.hsplit(basis.expand(small), 2)
    source = system.source @ monomials(system.problem.source, point)
    total = -system.combination(system.weights(0.0, point), states) - system.product(0, slopes)
    return total + np.outer(mixtures.sum(axis=0), source).T
