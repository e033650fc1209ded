"""Find a value of ε at which the solution is zero for all time, as it is for b(ε) = ε b at 0."""

from itertools import product
from typing import Any

import numpy as np

from .._errors import InputError
from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._problem.affine import AffineOperator
from .._problem.problem import Problem
from .._small.ranges import Disc, Range

# A sum this small against its terms is zero but for rounding.
_CANCELLED = 1e-14


class Vanishing(InputError):
    """The solution is zero somewhere in the range, which only the stiff method can bear."""


def check_not_vanishing(problem: Problem) -> None:
    """A polynomial in ε has no relative accuracy near its zeros. Collective."""
    layout = problem.layout
    data = [problem.initial, problem.velocity, problem.source, *(i.vector for i in problem.inputs)]
    if problem.atol or not any(terms.varies for terms in data):
        return
    data = [terms for terms in data if _size(layout, sum(map(abs, terms.values()), np.zeros(1)))]
    if not data or not any(part.radius for part in problem.domain):
        return
    # With several parameters or other coefficients, only the corners and the axes are looked at.
    roots = _roots(layout, data[0]) if len(problem.domain) == 1 and data[0].is_polynomial else []
    suspects = [_nearest(part, [0, *roots]) for part in problem.domain]
    for point in product(*layout.comm.bcast(suspects)):
        if all(_is_zero(layout, terms, point) for terms in data):
            raise Vanishing(
                f"the solution is zero at eps = {', '.join(f'{x:.6g}' for x in point)}, near "
                "which the Krylov method can meet no relative tolerance; give an absolute one, "
                "atol, or use method='stiff'"
            )


def _roots(layout: Layout, terms: AffineOperator) -> list[complex]:
    """Those of a random sum of the entries, which has every root that they share."""
    weights = noise(layout, 1)[:, 0]
    coefficients = np.zeros(max(terms)[0] + 1, complex)
    for (power,), rows in terms.items():
        coefficients[power] = weights @ rows
    return np.roots(summed(layout.comm, coefficients)[::-1]).tolist()


def _nearest(part: Range, values: list[complex]) -> list[complex]:
    if isinstance(part, Disc):
        return [part.centre, *(x for x in values if abs(x - part.centre) <= part.radius)]
    return [*(min(max(x.real, part.lo), part.hi) for x in values), part.lo, part.hi]


def _is_zero(layout: Layout, terms: AffineOperator, point: tuple[complex, ...]) -> bool:
    parts = terms.parts_at(point)
    return _size(layout, sum(parts)) <= _CANCELLED * _size(layout, sum(map(abs, parts)))


def _size(layout: Layout, rows: Any) -> float:
    return largest(layout.comm, abs(rows))
