"""Statistics over independent random parameters, of the outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._small.gram import TINY, safe_norms
from .arguments import checked_levels
from .quantiles import quantiles
from .segments import Segment
from .surrogate import Function, Surrogate, fit


@dataclass(frozen=True, repr=False)
class OutputStatistics:
    """Statistics of y = C u. The axes of t come first, the outputs last. Not collective."""

    _surrogate: Surrogate
    _tolerances: NDArray[Any]
    _shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"<statistics of outputs of shape {self._shape}>"

    @property
    def mean(self) -> NDArray[Any]:
        return self._surrogate.mean().reshape(self._shape)

    @property
    def std(self) -> NDArray[Any]:
        """The standard deviation."""
        return safe_norms(self._surrogate.deviations()).reshape(self._shape)

    @property
    def variance(self) -> NDArray[Any]:
        """The mean of |y - mean|²."""
        return self.std**2

    def quantile(self, q: ArrayLike) -> NDArray[Any]:
        """The values below which the outputs lie with probability q, whose axes come first."""
        levels = checked_levels(q)
        found = quantiles(self._surrogate, levels.ravel(), self._tolerances)
        return found.reshape(levels.shape + self._shape)

    @property
    def sobol_first(self) -> NDArray[Any]:
        """The share of the variance that each parameter explains alone; parameters come first.

        NaN where an output varies by less than its tolerance.
        """
        return self._shares(_explained_alone)

    @property
    def sobol_total(self) -> NDArray[Any]:
        """Like `sobol_first`, but with all the interactions of each parameter."""
        return self._shares(_unexplained_without)

    def _shares(self, deviations: Callable[[Surrogate, int], NDArray[Any]]) -> NDArray[Any]:
        std = self.std.ravel()
        std = np.where(std > self._tolerances, std, np.nan)
        axes = range(len(self._surrogate.axes))
        parts = np.array([safe_norms(deviations(self._surrogate, axis)) for axis in axes])
        return ((parts / std) ** 2).reshape(-1, *self._shape)


def output_statistics(
    outputs: Function,
    axes: list[list[Segment]],
    rtol: float,
    floors: NDArray[Any],
    most: int | None = None,
) -> OutputStatistics:
    """`outputs` gives points by components; `floors` are absolute tolerances, shaped like y.

    `most` limits the points at which it is evaluated.
    """
    shape, floors = floors.shape, floors.ravel() + TINY

    def tolerance(values: NDArray[Any]) -> Function:
        allowed = rtol * safe_norms(values) + floors
        return lambda errors: np.max(abs(errors) / allowed, axis=1)

    surrogate = fit(outputs, tolerance, axes, most)
    tolerances = rtol * np.hypot(abs(surrogate.mean()), safe_norms(surrogate.deviations())) + floors
    return OutputStatistics(surrogate, tolerances, shape)


def _explained_alone(surrogate: Surrogate, axis: int) -> NDArray[Any]:
    """Rows whose squares sum to the variance of the mean over all the other parameters."""
    others = [k for k in range(len(surrogate.axes)) if k != axis]
    kept = ~surrogate.degrees[:, others].any(axis=1)
    places, degrees = surrogate.places[kept, axis], surrogate.degrees[kept, axis]
    terms = (surrogate.weights(others)[:, None] * surrogate.coefficients)[kept]
    table = np.zeros((places.max() + 1, degrees.max() + 1, terms.shape[1]), terms.dtype)
    np.add.at(table, (places, degrees), terms)
    table[:, 0] -= surrogate.mean()
    return np.vstack(np.sqrt(surrogate.masses(axis))[:, None, None] * table)


def _unexplained_without(surrogate: Surrogate, axis: int) -> NDArray[Any]:
    """Rows whose squares sum to the mean of the variance along this parameter."""
    others = [k for k in range(len(surrogate.axes)) if k != axis]
    flat = surrogate.degrees[:, axis] == 0
    within = (np.sqrt(surrogate.weights())[:, None] * surrogate.coefficients)[~flat]
    # Terms that are flat along the axis may still differ between its segments.
    labels = np.c_[surrogate.places[:, others], surrogate.degrees[:, others], flat][flat]
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    masses = surrogate.masses(axis)
    table = np.zeros((groups.max() + 1, len(masses), within.shape[1]), within.dtype)
    terms = np.sqrt(surrogate.weights(others))[:, None] * surrogate.coefficients
    table[groups, surrogate.places[flat, axis]] = terms[flat]
    table -= (masses @ table)[:, None]
    return np.vstack([within, *(np.sqrt(masses)[:, None] * table)])
