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
from .pool import Job
from .system import Site, System

# Directions of the residual that are followed for one shift, and how weak they may be.
_DIRECTIONS, _WEAKEST = 2, 0.2
# Below this share of the allowed error, a gain from another ε will do.
_HARMLESS = 1e-3
# A Galerkin residual changes its sign in time, so only one part in so many adds up.
_CANCELLING = 4.0
# A factorisation serves another ε while no diagonal entry differs by more than this factor.
_MISMATCH = 20.0
# Where iterations may stop, since a gain needs one digit.
_ROUGH = 3e-2
# The rate of a transform, the terms of its series that are computed, and by what factor an error
# that rises until the end exceeds its transform.
_LOW_RATE, _TERMS, _LATE = 2.01, 3, 3.0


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
    allowed, ramp = promise.allowed(path.states, path.measured), clock.ramp * promise.served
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
        parts = np.hsplit(whole, cuts)
        if context.system.has_multipliers:
            # A multiplier feels the rate of its constraint's residual, which no mode can exceed.
            for shift, part in zip(shifts, parts, strict=True):
                part[context.system.is_multiplier] *= min((context.stiffness / 30 + 1) / shift, 1)
        blocks = zip(shifts, parts, strict=True)
        found = _amplifications(context, [Job(Site(s, point), b, _ROUGH) for s, b in blocks])
        for band, shift, (gain, slowness) in zip(bands, shifts, found, strict=True):
            # A residual that decays slowly adds up for longer than 1/σ.
            lasting = 1 - slowness + slowness * np.minimum(_CANCELLING / (shift * clock.lags), 1)
            gains = np.where(clock.bands == band, gain * ramp / lasting, gains)
    if promise.earliest and not all(context.system.hermitian) and context.system.order == 1:
        deposit, late = _deposit(context, basis, point) / allowed[-1], (gains * shares).max()
        gains = gains * (deposit / late if deposit > max(late, _HARMLESS) and late > 0 else 1)
    return Finding(point, path.states, gains, clock.by_band(gains * shares))


def _deposit(context: Context, basis: Basis, point: NDArray[Any]) -> float:
    """The error that the residual leaves in the slow modes, also at times that are not served.

    A Hermitian projection leaves none, but any other may: it can make a Markov chain lose mass.
    That shows in the Laplace transform at a low rate s, which is a series in the solves with σ.
    """
    system, shift = context.system, context.clock.shifts[0]
    site, rate = Site(shift, point), _LOW_RATE * (1 + context.growth.rate_at(point))
    try:
        state = basis.expand(context.model(basis).transforms(point, np.array([rate])))
    except np.linalg.LinAlgError:
        return np.inf
    masses = system.pencil(Site(np.inf, point))
    right = system.loads.sums(1, point).T - system.applied(system.pencil(Site(rate, point)), state)
    right += rate * system.applied(masses, system.initial.sums(1, point).T)
    nearest, mismatch = context.pool.nearest(site)
    sizes = []
    for _ in range(_TERMS):
        (image,) = context.pool.solve(
            [Job(nearest if mismatch <= _MISMATCH else site, right, _ROUGH)]
        )
        sizes.append(system.norms(image)[0])
        right = max(shift - rate, 0) * system.applied(masses, image)
    ratio = np.fmin(sizes[-1] / sizes[-2], 1 - rate / shift)
    return float(_LATE * (sum(sizes[:-1]) + sizes[-1] / (1 - ratio)))


def _amplifications(context: Context, jobs: list[Job]) -> list[tuple[float, float]]:
    """What each solve does to its columns, roughly, by a solver for a similar pencil.

    That is their largest norm after it, and σ / (σ + λ) for the rate λ at which they decay.
    """
    system, pool, found = context.system, context.pool, []
    for start in range(0, len(jobs), pool.groups):
        wanted = jobs[start : start + pool.groups]
        nearest = [pool.nearest(job.site) for job in wanted]
        held = [
            job._replace(site=site) if mismatch <= _MISMATCH else job
            for job, (site, mismatch) in zip(wanted, nearest, strict=True)
        ]
        images, seconds = pool.solve(held), []
        for job, own, image in zip(held, wanted, images, strict=True):
            weights = system.pencil(own.site)
            columns = [system.applied(weights * (system.terms.groups > 0), image[:, :1])]
            if not np.array_equal(system.pencil(job.site), weights):
                columns.append(system.applied(weights, image))
            seconds.append(job._replace(block=np.hstack(columns)))
        for own, image, second, again in zip(
            wanted, images, seconds, pool.solve(seconds), strict=True
        ):
            sizes = system.norms(image)
            slowness = np.fmin(system.norms(again[:, :1])[0] / sizes[0], 1)
            if again.shape[1] > 1:
                further = system.applied(system.pencil(own.site), again[:, 1:])
                pairs = np.array([[image, again[:, 1:]], [second.block[:, 1:], further]])
                factors = _corrected(system, own.block, *pairs) / sizes
                sizes *= np.fmax(np.fmin(factors, _MISMATCH), 1 / _MISMATCH)
            found.append((float(sizes.max()), float(slowness)))
    return found


def _corrected(
    system: System, rights: NDArray[Any], vectors: NDArray[Any], images: NDArray[Any]
) -> NDArray[Any]:
    """The norm of each solution after one or two steps of conjugate gradients, whichever is larger.

    Two steps suit a pencil that has changed by one factor in a part of the body. `vectors` span
    them, and `images` are the true pencil's, both as steps by rows by columns.
    """
    others = np.concatenate([images, vectors, rights[None]])
    sums = system.summed(np.einsum("irc,jrc->cij", vectors.conj(), others))
    energies, gram, loads = sums[..., :2], sums[..., 2:4], sums[..., 4:]
    if not np.isfinite(sums).all():
        return np.full(len(sums), np.inf)
    first = abs(loads[:, 0, 0] / energies[:, 0, 0]) * np.sqrt(abs(gram[:, 0, 0]))
    steps = np.linalg.pinv(energies, 1e-10) @ loads
    return np.maximum(first, np.sqrt(abs(np.sum(steps.conj() * (gram @ steps), axis=(1, 2)))))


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
    motion = [each @ mixtures for each in path.derivatives]
    loads = system.loads.sums(len(path.signals), point).T @ (path.signals @ mixtures)
    return loads - basis.applied(system.weights(point), motion)
