"""The residuals of a fit, in units of their noise, over variables that run from −1 to 1.

So neither the units of the data nor those of the parameters reach the optimiser.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._errors import InputError
from ..._small.names import parameter_names
from ..._small.ranges import Disc, Interval, LogInterval
from ..._small.variables import Variable, from_unit, to_unit
from ..marginals import Law, joint_samples, one_for_each
from ..tiling import Tiling, Traces

# Of a difference quotient. Its error is the square of this, and it amplifies rounding but little.
_STEP = 1e-4
# The logarithm of a density that stands for zero.
_NOWHERE = -1e12


class Space:
    """The parameters that vary, within the support of their prior."""

    def __init__(self, tiling: Tiling, prior: Any) -> None:
        domain: Any = tiling.domain
        if any(isinstance(part, Disc) for part in domain):
            raise InputError("fit needs real parameters; solve on an interval instead of a Disc")
        names = parameter_names(len(domain), tiling.names)
        self.axes = [k for k, part in enumerate(domain) if part.radius > 0]
        if not self.axes:
            raise InputError("each parameter was solved at a single value; solve on a range")
        self.names, self._centre = [names[k] for k in self.axes], [part.centre for part in domain]
        # Each gives residuals whose squares sum to −2 log of a density in ε, but for a constant.
        self._priors: list[Callable[[NDArray[Any]], NDArray[Any]]] = []
        samples = joint_samples(prior, domain, names)
        laws = one_for_each(prior if samples is None else None, names, "prior")
        parts = []
        for k in self.axes:
            parts.append(
                domain[k] if laws[k] is None else self._narrowed(k, domain[k], laws[k], names[k])
            )
        if samples is not None:
            self._priors.append(_normal_like(samples[:, self.axes], self.axes))
        # Data often tells only a product or a quotient, which in logarithms is a straight ridge.
        self.variables = tuple(
            Variable(part, "logarithmic" if part.lo * part.hi > 0 else "linear") for part in parts
        )
        self._is_logarithmic = np.array([each.scale != "linear" for each in self.variables])
        self._is_flat = np.array(
            [isinstance(domain[k], LogInterval) and laws[k] is None is samples for k in self.axes]
        )

    def __len__(self) -> int:
        return len(self.axes)

    def points(self, x: NDArray[Any]) -> NDArray[Any]:
        """All parameters, for rows of x."""
        points = np.tile(np.array(self._centre, float), (len(x), 1))
        points[:, self.axes] = from_unit(self.variables, x)
        return points

    def slopes(self, x: NDArray[Any]) -> NDArray[Any]:
        """dε/dx."""
        lo, hi = from_unit(self.variables, np.outer([-1, 1], np.ones(len(self))))
        with np.errstate(all="ignore"):
            growing = from_unit(self.variables, x) * np.log(hi / lo) / 2
        return np.where(self._is_logarithmic, growing, hi / 2 - lo / 2)

    def log_volumes(self, x: NDArray[Any]) -> NDArray[Any]:
        """What turns the logarithm of a density in ε into that of one in x."""
        return np.log(self.slopes(x)) @ ~self._is_flat

    def prior_residuals(self, points: NDArray[Any]) -> NDArray[Any]:
        return np.hstack([points[:, :0], *(each(points) for each in self._priors)])

    def steps(self, x: NDArray[Any]) -> NDArray[Any]:
        """Shorter where ε is small against its range, since the outputs may vary on its scale."""
        shares = abs(from_unit(self.variables, x)) / self.slopes(x)
        return _STEP * shares.clip(1e-3, 1)

    def _narrowed(self, axis: int, part: Interval, given: Any, name: str) -> Interval:
        law = Law(given, name)
        first, last = law.ppf(0.0), law.ppf(1.0)
        lo, hi = max(part.lo, first), min(part.hi, last)
        if law.discrete or not lo < hi or not law.mass(np.array(lo), np.array(hi)) > 0:
            raise InputError(f"the prior of {name} must have a density with mass in {part}")
        shares = np.linspace(0, 1, 2001)[1:-1]
        grid = np.r_[lo + shares * (hi - lo), law.ppf(shares)].clip(lo, hi)

        def logs(values: NDArray[Any]) -> NDArray[Any]:
            with np.errstate(all="ignore"):
                return np.nan_to_num(given.logpdf(values), nan=_NOWHERE).clip(_NOWHERE, 700)

        grid = np.unique(np.r_[grid, lo, hi])
        best = int(np.argmax(logs(grid)))
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 2001)
        mode, peak = grid[np.argmax(logs(grid))], logs(grid).max()

        def residuals(points: NDArray[Any]) -> NDArray[Any]:
            values = points[:, [axis]]
            return np.copysign(np.sqrt(2 * (peak - logs(values)).clip(0)), values - mode)

        self._priors.append(residuals)
        return type(part)(float(lo), float(hi))


def _normal_like(samples: NDArray[Any], axes: list[int]) -> Callable[..., NDArray[Any]]:
    mean, scale = samples.mean(axis=0), samples.std(axis=0)
    if len(samples) <= len(axes) or np.linalg.matrix_rank(
        (samples - mean) / (scale + 1e-300)
    ) < len(axes):
        raise InputError("the samples of the prior must vary in every direction; give more")
    factor = np.linalg.cholesky(np.atleast_2d(np.corrcoef(samples.T)))
    return lambda points: (
        linalg.solve_triangular(factor, ((points[:, axes] - mean) / scale).T, lower=True).T
    )


@dataclass(frozen=True)
class Misfit:
    space: Space
    traces: Traces
    # Which components were measured, their values, and the standard deviations of their noise.
    measured: NDArray[Any]
    data: NDArray[Any]
    sigma: NDArray[Any]

    @property
    def count(self) -> int:
        """Of the residuals that come from the data. Those of the prior follow them."""
        return len(self.data) * (1 + np.iscomplexobj(self.data))

    def residuals(self, x: NDArray[Any]) -> NDArray[Any]:
        """As rows of x by residuals."""
        points = self.space.points(x)
        found = (self.traces(points)[:, self.measured] - self.data) / self.sigma
        parts = [found.real, found.imag][: 1 + np.iscomplexobj(self.data)]
        return np.hstack([*parts, self.space.prior_residuals(points)])

    def costs(self, x: NDArray[Any]) -> NDArray[Any]:
        """χ², with the share of the prior."""
        with np.errstate(over="ignore"):
            parts = [(self.residuals(batch) ** 2).sum(axis=1) for batch in self.traces.batches(x)]
        return np.concatenate(parts)

    def jacobian(self, x: NDArray[Any]) -> NDArray[Any]:
        """By differences within one piece of the range, since the pieces differ by their errors."""
        space, tiling = self.space, self.traces.tiling
        ((tile, _),) = tiling.by_tile(space.points(x[None]))
        parts: list[Any] = [tiling.results[tile].domain[k] for k in space.axes]
        corners = np.array([[part.lo for part in parts], [part.hi for part in parts]])
        lo, hi = to_unit(space.variables, corners).clip(-1, 1) + [[1e-12], [-1e-12]]
        x = x.clip(lo, hi)
        steps = np.diag(space.steps(x))
        below, above = (x - steps).clip(lo, hi), (x + steps).clip(lo, hi)
        first, second = np.split(self.residuals(np.vstack([below, above])), 2)
        return (second - first).T / np.diag(above - below)
