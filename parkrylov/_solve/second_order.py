"""`solve_second_order`."""

from typing import Any

from .._solution.solution import Solution
from .api import solve
from .inputs import SecondOrder


def solve_second_order(
    mass: Any,
    damping: Any,
    stiffness: Any,
    u0: Any = None,
    t: float | None = None,
    eps: Any = None,
    v0: Any = None,
    **keywords: Any,
) -> Solution:
    """Solve M u'' + C u' + K u = f, u(0) = u0, u'(0) = v0, for all times and all ε. Collective.

    The promise on the error, the outputs and the statistics are those of u.

    Args:
        mass, damping, stiffness: M, C and K, each given like the `A` of `solve`, so that a list is
            a polynomial. None is the identity for `mass`, and zero for `damping`.
        u0, v0: Given like the `u0` of `solve`; None for zero.
        t, eps, keywords: As for `solve`. Its `source` and `inputs` make up f.
    """
    return solve(SecondOrder(stiffness, damping, v0), u0, t, eps, mass=mass, **keywords)
