"""Carry a distribution of ε through a tiling: where to fit, and how closely. Not collective."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._small.ranges import Disc
from .arguments import clipped
from .marginals import Marginal, marginals
from .segments import Segment, segments
from .statistics import OutputStatistics, output_statistics
from .tiling import Tiling, Traces

# Where the solution is far smaller than its own error, a fit this much better than that is enough.
# That takes a polynomial in ε: other solutions are rough at the size of their error.
_SHARE_OF_ERROR = 0.01
_DRAWS = 64


def propagated(traces: Traces, laws: list[Marginal], rtol: float) -> OutputStatistics:
    """The statistics of the traces, from a polynomial fit."""
    tiling = traces.tiling
    polynomial = tiling.polynomial and all(isinstance(c, tuple) for c in tiling.coefficients)
    axes = axes_of(replace(tiling, polynomial=polynomial and not traces.added), laws)
    draws = clipped(_draws(axes), tiling.domain)
    gains = tiling.gains(draws).mean(axis=0)
    floors = np.outer(floors_of(tiling, traces.times.ravel(), axes), gains)
    floors = sum((each.errors(draws[:3]).mean(axis=1) for each in traces.added), floors)
    return output_statistics(traces, axes, rtol, floors.reshape(traces.shape))


def laws_of(tiling: Tiling, distribution: Any, rtol: float) -> list[Marginal]:
    """The distribution of each parameter."""
    return marginals(distribution, tiling.domain, max(rtol, tiling.rtol), tiling.names)


def axes_of(tiling: Tiling, laws: list[Marginal]) -> list[list[Segment]]:
    """The segments of each parameter in the part of the domain that the results cover."""
    axes = []
    for axis, (law, whole) in enumerate(zip(laws, tiling.domain, strict=True)):
        cuts = [-np.inf, np.inf]
        if not isinstance(whole, Disc) and whole.radius > 0:
            parts: list[Any] = [result.domain[axis] for result in tiling.results]
            outer = {whole.lo: -np.inf, whole.hi: np.inf}
            cuts = [outer.get(end, end) for part in parts for end in (part.lo, part.hi)]
        spans_zero = isinstance(whole, Disc) or whole.lo * whole.hi <= 0
        axes.append(segments(law, cuts, graded=not (tiling.polynomial or spans_zero)))
    return axes


def floors_of(tiling: Tiling, times: NDArray[Any], axes: list[list[Segment]]) -> NDArray[Any]:
    """For each time, an error of the state that is not worth going below."""
    likely = [max(row, key=lambda segment: segment.mass) for row in axes]
    point = np.array([[segment.nodes[np.argmax(segment.weights)] for segment in likely]])
    ((tile, _),) = tiling.by_tile(point)
    result = tiling.results[tile]
    point, order = clipped(point, result.domain)[0], (0,) * len(axes)
    errors = np.array([result.error(t, point, order) for t in times.tolist()])
    return tiling.atol + (_SHARE_OF_ERROR if tiling.polynomial else 1) * errors


def _draws(axes: list[list[Segment]]) -> NDArray[Any]:
    """Some values of ε from its distribution, the same in each call."""
    rng, columns = np.random.default_rng(0), []
    for row in axes:
        chances = np.concatenate([segment.mass * segment.weights for segment in row])
        nodes = np.concatenate([segment.nodes for segment in row])
        columns.append(rng.choice(nodes, _DRAWS, p=chances / chances.sum()))
    return np.stack(columns, axis=1)
