"""The values of monomials in ε, and their Taylor coefficients."""

from collections.abc import Iterable
from math import comb, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ranges import Powers


def monomials(
    powers: Iterable[Any], point: NDArray[Any], order: Powers | None = None
) -> NDArray[Any]:
    """Each ε^power at `point`, or its Taylor coefficient of this order there."""
    order = order or (0,) * len(point)
    values = [
        prod(comb(p, k) * x ** max(p - k, 0) for x, p, k in zip(point, power, order, strict=True))
        for power in powers
    ]
    return np.array(values, np.result_type(point, float))
