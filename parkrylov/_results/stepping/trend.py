"""The factor exp(t σ(ε)) between a solution u and the v that a run has stepped in its place."""

from collections.abc import Callable
from math import comb, perm, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.coefficients import Coefficient
from ..._small.ranges import Powers
from ..._small.series import Series

# From the orders in ε and in time to that derivative of v, as times by points by anything.
Derivative = Callable[[Powers, int], NDArray[Any]]


def with_trend(
    rate: Coefficient | None,
    of_v: Derivative,
    times: NDArray[Any],
    points: NDArray[Any],
    orders: tuple[Powers, int],
    size: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray,
) -> NDArray[Any]:
    """A derivative of u, by Leibniz's rule. `size` acts on the weights, to add up errors."""
    order, time_order = orders
    if rate is None:
        return of_v(order, time_order)
    sigma = Series(np.tile(rate.taylor(points, order), len(times)))
    factor: Any = np.exp(sigma * times.repeat(len(points)))
    total: Any = 0
    for j in range(time_order + 1):
        for k in np.ndindex(factor.terms.shape[:-1]):
            weights = factor.terms[k] * float(comb(time_order, j) * prod(map(perm, order, k)))
            part = of_v(tuple(np.subtract(order, k).tolist()), time_order - j)
            total = total + (part.T * size(weights).reshape(len(times), len(points)).T).T
        factor = factor * sigma
    return total
