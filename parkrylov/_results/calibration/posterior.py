"""Samples of the posterior, by sequential Monte Carlo from the normal laws about its minima.

Where the normal law about the least is right, as it is for good data, that is drawn from directly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp, softmax

from .misfit import Misfit
from .search import Minimum

_PILOT, _FEWEST = 64, 512
# The logarithms of a law's density and of the posterior's may differ by this much.
_ALIKE = 0.1
# The degrees of freedom of the heavy-tailed laws to start from, and the share of the uniform one.
_FREEDOM, _UNIFORM_SHARE = 5, 0.2
_MOVES, _MOST_STAGES = 6, 60


def draw(misfit: Misfit, minima: list[Minimum], count: int, rng: Any) -> NDArray[Any]:
    """As rows of x."""

    def log_posterior(x: NDArray[Any]) -> NDArray[Any]:
        logs, inside = np.full(len(x), -np.inf), _inside(x)
        if inside.any():
            logs[inside] = misfit.space.log_volumes(x[inside]) - misfit.costs(x[inside]) / 2
        return logs

    best = minima[0]
    normal = rng.normal(size=(_PILOT, len(best.x)))
    pilot = best.x + normal @ best.root.T
    if len(minima) == 1 and _inside(pilot).all():
        differences = log_posterior(pilot) + (normal**2).sum(axis=1) / 2
        if differences.std() < _ALIKE and np.ptp(differences) < 8 * _ALIKE:
            return _until(count, lambda k: best.x + rng.normal(size=(k, len(best.x))) @ best.root.T)
    start = _Start(minima)
    x = _until(max(count, _FEWEST), lambda k: start.draw(k, rng))
    return rng.permutation(_tempered(x, start.logs, log_posterior, rng))[:count]


class _Start:
    """Student's law about each minimum, and the uniform law on the range."""

    def __init__(self, minima: list[Minimum]) -> None:
        self._minima = minima

    def draw(self, count: int, rng: Any) -> NDArray[Any]:
        shape = count, len(self._minima[0].x)
        steps = rng.normal(size=shape) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        near = np.array([each.x + steps @ each.root.T for each in self._minima])
        near = near[rng.integers(len(near), size=count), np.arange(count)]
        return np.where(rng.random((count, 1)) < _UNIFORM_SHARE, rng.uniform(-1, 1, shape), near)

    def logs(self, x: NDArray[Any]) -> NDArray[Any]:
        count, power = x.shape[1], (_FREEDOM + x.shape[1]) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - count / 2 * np.log(_FREEDOM * np.pi)
        constant += np.log((1 - _UNIFORM_SHARE) / len(self._minima))
        parts = [np.full(len(x), np.log(_UNIFORM_SHARE / 2**count))]
        for each in self._minima:
            squares = (np.linalg.solve(each.root, (x - each.x).T) ** 2).sum(axis=0)
            parts.append(
                constant - np.linalg.slogdet(each.root)[1] - power * np.log1p(squares / _FREEDOM)
            )
        return logsumexp(parts, axis=0)


def _tempered(x: NDArray[Any], start: Any, target: Any, rng: Any) -> NDArray[Any]:
    """Carry samples of one law to another, through the geometric means of their densities."""
    count, done = len(x), 0.0
    logs = np.array([start(x), target(x)])
    for stage in range(_MOST_STAGES, 0, -1):
        step = 1 - done
        # Half of the samples should keep their say.
        while (weights := softmax(step * (logs[1] - logs[0]))) @ weights > 2 / count and stage > 1:
            step /= 1.5
            if step < 1e-30:
                break
        kept = np.cumsum(weights)[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        x, logs, done = x[kept], logs[:, kept], 1.0 if step == 1 - done else done + step
        for _ in range(_MOVES * (1 + (done == 1))):
            # The difference of two samples has the shape of the law, and also joins its modes.
            lengths = np.where(
                rng.random((count, 1)) < 0.2, 1, 10 ** rng.uniform(-1.5, 0.3, (count, 1))
            )
            trial = x + lengths * (rng.permutation(x) - rng.permutation(x))
            found = np.array([start(trial), target(trial)])
            taken = np.log(rng.random(count)) < np.array([1 - done, done]) @ (found - logs)
            x[taken], logs[:, taken] = trial[taken], found[:, taken]
        if done == 1:
            break
    return x


def _inside(x: NDArray[Any]) -> NDArray[Any]:
    return (abs(x) <= 1).all(axis=1)


def _until(count: int, draw: Callable[[int], NDArray[Any]]) -> NDArray[Any]:
    """So many draws that lie in the range."""
    x = draw(count)
    while (outside := ~_inside(x)).any():
        x[outside] = draw(int(outside.sum()))
    return x
