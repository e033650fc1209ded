"""Many values of one parameter from few flows of the small model. Nothing is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct

# Each degree reuses the nodes of the one before.
_DEGREES = (12, 24, 48, 96)
_HOPELESS = 0.3
MOST_NODES = _DEGREES[-1] + 1


def chebyshev_series(
    values_at: Callable[[float], NDArray[Any]], allowed: Callable[..., NDArray[Any]]
) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """The Chebyshev series on [-1, 1] of a function whose values are unknowns by times.

    `allowed` gives the error allowed at each time from the nodes and their values. Returns the
    coefficients and the error at each time, or None if no degree suffices.
    """
    known: dict[int, NDArray[Any]] = {}
    x = np.cos(np.linspace(0, np.pi, MOST_NODES))
    for degree in _DEGREES:
        nodes = range(0, MOST_NODES, _DEGREES[-1] // degree)
        known |= {k: values_at(x[k]) for k in nodes if k not in known}
        values = np.array([known[k] for k in nodes])
        series = dct(values, type=1, axis=0) / degree
        series[[0, -1]] /= 2
        tail = _tail(np.linalg.norm(series, axis=1))
        if np.all(tail <= allowed(x[nodes], values)):
            return series, tail
        # Terms that have hardly begun to fall will not reach the goal in two more doublings.
        if degree > _DEGREES[0] and tail.max() > _HOPELESS * np.linalg.norm(values, axis=1).max():
            break
    return None


def _tail(sizes: NDArray[Any]) -> NDArray[Any]:
    """The error of a series with terms of these sizes, if they go on falling at their last rate.

    Terms that do not fall come from a layer narrower than the nodes, whose height they share.
    """
    degree = len(sizes) - 1
    # In pairs, since an even or an odd function lacks every other term.
    pairs, back = sizes[1:] + sizes[:-1], degree // 3
    rate = (pairs[-1] / (pairs[-1 - back] + np.finfo(float).tiny)) ** (2 / back)
    return 2 * pairs[-1] / np.maximum(1 - rate, 2 / degree)


def evaluate(series: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """The series at each x, along the first axis."""
    polynomials = np.cos(np.outer(np.arccos(np.clip(x, -1, 1)), np.arange(len(series))))
    return (polynomials @ series.reshape(len(series), -1)).reshape(len(x), *series.shape[1:])
