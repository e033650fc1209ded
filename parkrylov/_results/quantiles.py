"""Quantiles of a surrogate's components. Not collective."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from .._errors import ComputationError, InputError
from .marginals import Area, Atoms
from .segments import Segment
from .surrogate import Surrogate

_SAMPLES = 1 << 16
_GRID_SIZES = [1 << power for power in range(8, 21, 2)]
_MOST_VALUES = 1 << 24


def quantiles(surrogate: Surrogate, levels: NDArray[Any], tolerances: NDArray[Any]) -> NDArray[Any]:
    """Levels by components. Within the tolerances if one parameter varies; else from samples."""
    marginals: list[Any] = [row[0].marginal for row in surrogate.axes]
    imaginary = abs(surrogate.coefficients.imag) * np.sqrt(surrogate.weights())[:, None]
    if any(isinstance(m, Area) for m in marginals) or np.any(imaginary.max(axis=0) > tolerances):
        raise InputError("quantiles need real outputs and a real eps; these are complex")
    counts = [len(m.values) if isinstance(m, Atoms) else np.inf for m in marginals]
    if np.prod(counts, dtype=float) <= _MOST_VALUES / 64:
        grids = np.meshgrid(*(m.values for m in marginals))
        masses = np.prod(np.meshgrid(*(m.masses for m in marginals)), axis=0).ravel()
        return _of_samples(surrogate, np.stack([g.ravel() for g in grids], 1), masses, levels)
    if sum(count > 1 for count in counts) == 1:
        return _along_one(surrogate, levels, tolerances)

    from scipy.stats import qmc  # here, as it takes a while to import

    shares = qmc.Sobol(len(marginals), seed=0).random(_SAMPLES)
    return _of_samples(surrogate, points_of(surrogate.axes, shares), None, levels)


def _of_samples(
    surrogate: Surrogate, points: NDArray[Any], masses: NDArray[Any] | None, levels: NDArray[Any]
) -> NDArray[Any]:
    return np.transpose(
        [
            np.quantile(row, levels, method="hazen")
            if masses is None
            else _weighted(row, masses, levels)
            for row in _rows(surrogate, points, np.arange(surrogate.coefficients.shape[1]))
        ]
    )


def _along_one(surrogate: Surrogate, levels: NDArray[Any], tolerances: NDArray[Any]) -> Any:
    """Exact for a broken line through the function, on finer grids until two agree."""
    result = np.full((len(levels), len(tolerances)), np.inf)
    waiting = np.arange(len(tolerances))
    for size in _GRID_SIZES:
        # Graded towards the tails. The levels are nodes, which makes monotone functions exact.
        ends = np.sin(np.linspace(0, np.pi / 2, size + 1)) ** 2
        shares = np.unique(np.r_[np.sin(ends * np.pi / 2) ** 2, levels, 1 - levels])
        shares, points = _closing_gaps(surrogate, shares, size)
        found = np.transpose(
            [_of_line(row, np.diff(shares), levels) for row in _rows(surrogate, points, waiting)]
        )
        unsettled = np.any(abs(found - result[:, waiting]) > tolerances[waiting], axis=0)
        result[:, waiting] = found
        waiting = waiting[unsettled]
        if not len(waiting):
            return result
    raise ComputationError("the quantiles did not reach their tolerance; give a larger rtol")


def _closing_gaps(surrogate: Surrogate, shares: NDArray[Any], size: int) -> Any:
    """The shares and their points, refined until a long step in ε has next to no probability.

    A step across a gap in the distribution would give its mass to values that are never taken.
    """

    def points_at(shares: NDArray[Any]) -> NDArray[Any]:
        inner = np.clip(shares, 1e-12, 1 - 1e-12)
        return points_of(surrogate.axes, np.repeat(inner[:, None], len(surrogate.axes), axis=1))

    points = points_at(shares)
    longest = 8 * np.ptp(points, axis=0).max() / size
    cells = np.flatnonzero(np.diff(points, axis=0).max(axis=1) > longest)
    ends, places = shares[[cells, cells + 1]], points[[cells, cells + 1]]
    found = [(shares, points)]
    while (
        is_open := (np.ptp(places, axis=0).max(axis=1) > longest) & (ends[1] > ends[0] + 1e-15)
    ).any():
        ends, places = ends[:, is_open], places[:, is_open]
        middles = ends.mean(axis=0)
        found.append((middles, inner := points_at(middles)))
        ends = np.hstack([[ends[0], middles], [middles, ends[1]]])
        places = np.hstack([[places[0], inner], [inner, places[1]]])
    shares, order = np.unique(np.concatenate([each for each, _ in found]), return_index=True)
    return shares, np.vstack([each for _, each in found])[order]


def _of_line(values: NDArray[Any], masses: NDArray[Any], levels: NDArray[Any]) -> list[float]:
    lows, highs = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    brackets = zip(_weighted(lows, masses, levels), _weighted(highs, masses, levels), strict=True)

    def solve(level: float, least: float, most: float) -> float:
        near = (highs > least) & (lows < most)
        low, rise, mass = lows[near], (highs - lows)[near], masses[near]
        missing = level - masses[highs <= least].sum()

        def excess(share: float) -> float:
            above = least + share * (most - least) - low
            return (
                mass @ np.divide(above.clip(0, rise), rise, 1.0 * (above >= 0), where=rise > 0)
                - missing
            )

        if excess(0) >= 0 or excess(1) <= 0:
            return least if excess(0) >= 0 else most
        return least + brentq(excess, 0, 1, disp=False) * (most - least)

    return [solve(level, *bracket) for level, bracket in zip(levels, brackets, strict=True)]


def _weighted(values: NDArray[Any], masses: NDArray[Any], levels: NDArray[Any]) -> NDArray[Any]:
    """The least values at which the cumulative mass reaches the levels, give or take rounding."""
    order = np.argsort(values, kind="stable")
    return values[order[np.cumsum(masses[order])[:-1].searchsorted(levels * (1 - 1e-13))]]


def points_of(axes: list[list[Segment]], shares: NDArray[Any]) -> NDArray[Any]:
    """The values of ε at these cumulative probabilities."""
    columns = []
    for row, column in zip(axes, shares.T, strict=True):
        marginal: Any = row[0].marginal
        least = np.nextafter(row[0].lo, np.inf)
        columns.append(np.clip(marginal.quantile(column), least, row[-1].hi))
    return np.stack(columns, axis=1)


def _rows(surrogate: Surrogate, points: NDArray[Any], components: NDArray[Any]) -> Any:
    """The values of each component at the points, a bounded number at a time."""
    step = _MOST_VALUES // len(points)
    for start in range(0, len(components), step):
        chosen = components[start : start + step]
        yield from surrogate.values(points, surrogate.coefficients.real[:, chosen])
