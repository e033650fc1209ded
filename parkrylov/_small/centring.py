"""Monomials in ε about a point, and in the x of ε = centre + radius · x, on the unit set."""

from collections.abc import Iterable
from itertools import product
from math import comb, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ranges import Domain, Powers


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


def monomial_in_x(domain: Domain, powers: Powers) -> dict[Powers, complex]:
    """The nonzero coefficients of ε^powers as a polynomial in x."""
    coefficients = {
        lower: prod(
            comb(p, k) * part.centre ** (p - k) * part.radius**k
            for part, p, k in zip(domain, powers, lower, strict=True)
        )
        for lower in product(*(range(p + 1) for p in powers))
    }
    return {lower: value for lower, value in coefficients.items() if value != 0}
