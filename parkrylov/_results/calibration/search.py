"""Find the least misfit in the whole range: sample it, and then descend from the best places."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, spatial

from .misfit import Misfit

_FIRST_SAMPLES, _MOST_SAMPLES = 64, 1 << 14
_STARTS = 8
# The samples resolve the traces once these are this near to linear between neighbours.
_BEND = 0.1
# The precision of a uniform variable on [−1, 1]. The range alone tells that much.
UNIFORM = 3.0


@dataclass(frozen=True)
class Minimum:
    x: NDArray[Any]
    residuals: NDArray[Any]
    jacobian: NDArray[Any]

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @cached_property
    def root(self) -> NDArray[Any]:
        """The R with the covariance R Rᵀ of x, which is nowhere wider than the range."""
        sizes, directions = principal(self.jacobian)
        return directions.T / sizes.clip(np.sqrt(UNIFORM))

    def distance(self, x: NDArray[Any]) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, x - self.x)))


def principal(jacobian: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """A singular value for each parameter, and its direction as a row."""
    square = np.zeros((jacobian.shape[1],) * 2)
    return np.linalg.svd(np.vstack([jacobian, square]), full_matrices=False)[1:]


def minima(misfit: Misfit, is_plausible: Any) -> list[Minimum]:
    """The distinct ones that were found, the least first.

    While `is_plausible` rejects the least, the search goes on for a while with more samples.
    """
    from scipy.stats import qmc  # here, as it takes a while to import

    count = len(misfit.space)
    sequence = qmc.Sobol(count, seed=0)
    x = 2 * sequence.random(_FIRST_SAMPLES << min(count - 1, 2)) - 1
    # In many parameters no affordable number of samples has near neighbours.
    while len(x) < (_MOST_SAMPLES if count <= 3 else 1024) and not _resolves(misfit, x):
        x = np.vstack([x, 2 * sequence.random(len(x)) - 1])
    # A small damping may lie within a hair of the end of its range.
    x = np.vstack([x, np.sign(x[:32]) * (1 - 10 ** (-8 * abs(x[:32][::-1])))])
    costs, found, tried = misfit.costs(x), [], set()
    for _ in range(2):
        for start in _valleys(x, costs)[:_STARTS].tolist():
            if start not in tried:
                tried.add(start)
                found.append(descend(misfit, x[start]))
        found.sort(key=lambda each: each.cost)
        if is_plausible(found[0]) or sequence.num_generated >= _MOST_SAMPLES:
            break
        more = 2 * sequence.random(3 * sequence.num_generated) - 1
        x, costs = np.vstack([x, more]), np.r_[costs, misfit.costs(more)]
    else:
        found.append(descend(misfit, x[np.argmin(costs)]))
        found.sort(key=lambda each: each.cost)
    return [m for k, m in enumerate(found) if all(b.distance(m.x) > 3 for b in found[:k])]


def descend(misfit: Misfit, start: NDArray[Any]) -> Minimum:
    # The first step is as long as the start is far from zero, so zero is moved out of the range.
    unit = np.linalg.norm(misfit.residuals(start[None])) or 1.0
    found = optimize.least_squares(
        lambda z: misfit.residuals(z[None] - 2)[0] / unit,
        start + 2,
        lambda z: misfit.jacobian(z - 2) / unit,
        bounds=(1, 3),
        ftol=1e-10,
        xtol=1e-13,
        gtol=1e-15,
        x_scale=0.05,
        max_nfev=100 + 20 * len(start),
    )
    return Minimum(found.x - 2, found.fun * unit, found.jac * unit)


def _resolves(misfit: Misfit, x: NDArray[Any]) -> bool:
    neighbours = x[spatial.KDTree(x).query(x[:16], 2)[1][:, 1]]
    first, second, middle = (
        misfit.residuals(each)[:, : misfit.count]
        for each in (x[:16], neighbours, (x[:16] + neighbours) / 2)
    )
    bends = np.linalg.norm(middle - (first + second) / 2, axis=1)
    spread = np.linalg.norm(first - first.mean(axis=0), axis=1).mean()
    return bool(np.sort(bends)[-2] <= _BEND * spread + 0.1)


def _valleys(x: NDArray[Any], costs: NDArray[Any]) -> NDArray[Any]:
    """The samples that are lower than their neighbours, the lowest first."""
    best = np.argsort(costs, kind="stable")[:512]
    near = spatial.KDTree(x).query(x[best], 2 * x.shape[1] + 1)[1]
    return best[costs[best] <= costs[near].min(axis=1)]
