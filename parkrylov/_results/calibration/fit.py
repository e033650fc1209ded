"""Fit the parameters to measured outputs, and say what is doubtful about the answer."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc

from ..._errors import InputError
from ..._small.names import parameter_names
from ..arguments import as_numbers
from ..tiling import Driven, Tiling, Traces
from .misfit import Misfit, Space
from .posterior import draw
from .search import UNIFORM, Minimum, descend, minima, principal

_MOST_SAMPLES = 10**7
# A misfit that noise would exceed less often than this is not noise.
_UNLIKELY = 1e-6
# Other minima within so much of χ² are rivals, and within so much more are sampled.
_RIVAL, _SAMPLED = 9.0, 30.0
# Along a direction in which the data does not halve the spread of the range, it tells nothing.
_TELLING = 2 * np.sqrt(UNIFORM)


@dataclass(frozen=True, repr=False)
class Fit:
    """The most probable parameters, and how well the data determines them. Not collective."""

    _misfit: Misfit
    _minima: list[Minimum]
    # The noise, as it was given or estimated, shaped like the data.
    sigma: NDArray[Any]

    def __repr__(self) -> str:
        names = parameter_names(len(self._point), self._misfit.traces.tiling.names)
        parts = zip(names, self._point, self.std, strict=True)
        return f"<fit: {', '.join(f'{name} = {eps:.6g} ± {std:.2g}' for name, eps, std in parts)}>"

    @property
    def eps(self) -> Any:
        """A number, an array for several parameters, or a dictionary if they are named."""
        point, names = self._point, self._misfit.traces.tiling.names
        if names:
            return dict(zip(names, point.tolist(), strict=True))
        return point if len(point) > 1 else point.item()

    @property
    def covariance(self) -> NDArray[Any]:
        """Of the parameters in their order, from the model's slopes at `eps`."""
        return self._root @ self._root.T

    @property
    def std(self) -> NDArray[Any]:
        """The standard deviation of each parameter."""
        return np.hypot.reduce(abs(self._root), axis=1)

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals over `sigma`². It should be near their number."""
        return float(np.sum(self._minima[0].residuals[: self._misfit.count] ** 2))

    def samples(self, count: int, seed: int = 0) -> NDArray[Any]:
        """Draws from the posterior, as samples by parameters. They lie in the range."""
        if not isinstance(count, Integral) or not 0 < count <= _MOST_SAMPLES:
            raise InputError(f"count must be a whole number from 1 to {_MOST_SAMPLES}")
        x = draw(self._misfit, self._minima, int(count), np.random.default_rng(seed))
        return self._misfit.space.points(x)

    @property
    def _point(self) -> NDArray[Any]:
        return self._misfit.space.points(self._minima[0].x[None])[0]

    @property
    def _root(self) -> NDArray[Any]:
        space, best = self._misfit.space, self._minima[0]
        root = np.zeros((len(self._point), len(space)))
        root[space.axes] = space.slopes(best.x)[:, None] * best.root
        return root


def fit(
    tiling: Tiling, t: ArrayLike, data: ArrayLike, sigma: Any, driven: Driven, prior: Any
) -> Fit:
    traces, space = tiling.traces(t, driven), Space(tiling, prior)
    values = _checked_data(data, traces, space)
    measured = ~np.isnan(values)
    noise = _checked_sigma(sigma, values, traces.shape)
    misfit = Misfit(space, traces, measured, values[measured], noise[measured])
    freedom = misfit.count - len(space)
    if sigma is None and freedom < 1:
        raise InputError("the data is too short to estimate its noise from; give sigma")

    def chance(found: Minimum) -> float:
        """That noise alone gives a larger misfit."""
        squares = np.sum(found.residuals[: misfit.count] ** 2)
        return 1.0 if sigma is None else float(chdtrc(max(freedom, 1), squares))

    found = minima(misfit, lambda best: chance(best) > _UNLIKELY)
    for _ in range(2 * (sigma is None)):
        # The noise weighs the data against the prior, which so moves the minimum a little.
        scale = max(np.linalg.norm(found[0].residuals[: misfit.count]) / np.sqrt(freedom), 1e-12)
        noise, misfit = noise * scale, replace(misfit, sigma=misfit.sigma * scale)
        found = sorted((descend(misfit, each.x) for each in found), key=lambda each: each.cost)
    found = [each for each in found if each.cost <= found[0].cost + _SAMPLED]
    for doubt in _doubts(misfit, found, chance(found[0])):
        warnings.warn(doubt, stacklevel=3)
    return Fit(misfit, found, noise.reshape(traces.shape))


def _checked_data(data: ArrayLike, traces: Traces, space: Space) -> NDArray[Any]:
    values = _numbers(data, "data")
    if values.shape != traces.shape and (*values.shape, 1) != traces.shape:
        raise InputError(
            f"data has the shape {values.shape}, but the times and outputs have {traces.shape}; "
            "give a row for each time and a column for each output, with NaN where nothing was "
            "measured"
        )
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError("data holds Inf, or no value; write NaN only where nothing was measured")
    if not np.iscomplexobj(values):
        model = traces(space.points(np.full((1, len(space)), 0.3)))[:, ~np.isnan(values.ravel())]
        if abs(model.imag).max() > 1e-3 * abs(model).max():
            raise InputError("the outputs are complex, and the data is real; give complex data")
    return values.ravel()


def _checked_sigma(sigma: Any, values: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if sigma is None:
        # To start from. It is small, so that a prior does not drown the data.
        return np.full(values.shape, 1e-3 * np.nanmax(abs(values)) or 1.0)
    noise = _numbers(sigma, "sigma")
    try:
        noise = np.broadcast_to(noise[..., None] if (*noise.shape, 1) == shape else noise, shape)
    except ValueError:
        raise InputError(
            f"sigma has the shape {noise.shape}; give one number, one for each of the "
            f"{shape[-1]} output(s), or an array of the shape {shape}"
        ) from None
    used = noise.ravel()[~np.isnan(values)]
    if np.iscomplexobj(used) or not np.all((used > 0) & (used < np.inf)):
        raise InputError("sigma must be positive and finite; it is the deviation of the noise")
    return noise.ravel()


def _numbers(given: Any, name: str) -> NDArray[Any]:
    values = as_numbers(given, name)
    return values if np.nan_to_num(values).imag.any() else values.real


def _doubts(misfit: Misfit, found: list[Minimum], chance: float) -> Iterator[str]:
    space, best, count = misfit.space, found[0], misfit.count
    point = space.points(best.x[None])[0]
    errors = misfit.traces.errors(point)[misfit.measured] / misfit.sigma
    sizes, directions = principal(best.jacobian[:count])
    # The solver's error alone can make the outputs vary along a direction.
    spurious = min(np.linalg.norm(errors), 30 * misfit.traces.tiling.rtol * sizes[0])
    shares = (directions[sizes < max(_TELLING, spurious)] ** 2).sum(axis=0)
    untold = [name for name, share in zip(space.names, shares, strict=True) if share > 0.01]
    if untold:
        apart = " apart" * (len(untold) > round(shares.sum()))
        yield (
            f"the data cannot tell {' and '.join(untold)}{apart}: the outputs hardly change over "
            "the range; measure other outputs or times, or give a prior"
        )
    stds = np.hypot.reduce(abs(best.root), axis=1)
    for name, x, std, value in zip(space.names, best.x, stds, point[space.axes], strict=True):
        if 1 - abs(x) < 0.01 * std + 1e-9:
            yield (
                f"{name} = {value:.6g} sits at the {'upper' if x > 0 else 'lower'} end of its "
                "range, where the covariance does not hold; solve on a wider range"
            )
    if not untold and len(found) > 1 and found[1].cost < best.cost + _RIVAL:
        other = space.points(found[1].x[None])[0, space.axes]
        where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(space.names, other, strict=True))
        yield f"the data cannot tell this fit from another at {where}; samples() draws from both"
    if chance < _UNLIKELY:
        ratio = np.sqrt(np.mean(best.residuals[:count] ** 2))
        yield (
            f"the residuals are {ratio:.3g} times sigma, so the model does not explain the data "
            "and the covariance is too small; check sigma, the units and the range"
        )
    if np.mean(errors**2) > 1:
        yield (
            f"the error of the outputs may be {np.sqrt(np.mean(errors**2)):.3g} times sigma; "
            "solve with a smaller rtol"
        )
