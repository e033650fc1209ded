"""Polynomial fits of coefficients, and the choice of the variables that keep their degrees low."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .coefficients import Coefficient, Formula, Monomial, Product
from .enclosures import hidden_peaks
from .expressions import real_parts
from .names import parameter_names
from .polynomials import MOST_DEGREE, Polynomial, Unresolved, interpolant
from .ranges import Disc, Domain, corners_of
from .sampling import break_in
from .variables import Variable, Variables, choices, scattered

Function = Callable[[NDArray[Any]], NDArray[Any]]

# A fit is checked at so many points, evenly spread along each parameter.
TEST_POINTS = 4096
_LINES = 3


def fit(
    coefficient: Coefficient, variables: Variables, accuracy: float, names: Sequence[str] = ()
) -> Polynomial:
    """θ(ε(x)) to `accuracy` times its largest modulus, or as near as rounding allows.

    The polynomial's `error` is absolute: the terms left out, and twice the misfit at test points.
    `names` serve the refusal of a coefficient that no polynomial within the limits fits.
    """
    domain = tuple(each.range for each in variables)
    names = parameter_names(len(domain), names)
    subject = f"the coefficient {coefficient.text(names)}"

    def values(points: NDArray[Any]) -> NDArray[Any]:
        return checked_finite(coefficient.values(points), points, subject, names)

    tests = _test_points(coefficient, domain)
    try:
        found, peak = interpolant(values, variables, coefficient.axes, tests, accuracy)
    except Unresolved as failure:
        raise too_rough(failure, values, domain, subject, names) from None
    error = found.error + coefficient.error * peak
    whole = Polynomial(found.families, found.indices, found.coefficients, error)
    return whole.truncated(accuracy * peak)


def best_variables(
    coefficients: Iterable[Coefficient], domain: Domain, accuracy: float = 1e-12
) -> Variables:
    """For each parameter, the variable in which the highest degree of a fit is lowest."""
    given, variables = list(coefficients), []
    for axis, part in enumerate(domain):
        varying = [each for each in given if axis in each.axes]
        if all(isinstance(each, Monomial) for each in varying):
            variables.append(Variable(part))
        else:
            variables.append(best_variable([c.values for c in varying], domain, axis, accuracy))
    return tuple(variables)


def best_variable(
    functions: Sequence[Function], domain: Domain, axis: int, accuracy: float
) -> Variable:
    """The degrees are measured on a few lines along `axis`. A tie goes to the linear variable."""
    lines = scattered(domain, _LINES if len(domain) > 1 else 1)
    tests = scattered(domain[axis : axis + 1], 64)

    def degree(variable: Variable, function: Function, point: NDArray[Any]) -> float:
        line = partial(_along, function, point, axis)
        try:
            found, peak = interpolant(line, (variable,), [0], tests, accuracy)
        except Unresolved:
            return np.inf
        return found.truncated(accuracy * peak).degrees[0]

    def cost(variable: Variable) -> list[float]:
        return sorted((degree(variable, *pair) for pair in product(functions, lines)), reverse=True)

    candidates = choices(domain[axis])
    return min(candidates, key=cost) if len(candidates) > 1 else candidates[0]


def checked_finite(
    values: NDArray[Any], points: NDArray[Any], subject: str, names: Sequence[str]
) -> NDArray[Any]:
    if not np.isfinite(values).all():
        place = named_point(points[np.argmin(np.isfinite(values))], names)
        raise InputError(
            f"{subject} is NaN or infinite at {place}; split the range there, and leave that out"
        )
    return values


def too_rough(
    failure: Unresolved, function: Function, domain: Domain, subject: str, names: Sequence[str]
) -> InputError:
    axis, point = failure.axis, failure.point.copy()
    if isinstance(domain[axis], Disc):
        return InputError(
            f"{subject} has a pole, a branch cut or a kink for {names[axis]} in or near "
            f"{domain[axis]}; take a smaller Disc, or a real range"
        )
    lo, hi = failure.span.real[:, None]
    line = partial(_along, function, point, axis)
    (place,), (found,) = break_in(lambda eps: line(eps[:, None]), lo, hi, np.zeros(1))
    point[axis] = place if found else point[axis]
    return InputError(
        f"{subject} has a pole or a kink, is noisy, or varies too fast for a polynomial fit (of "
        f"degree up to {MOST_DEGREE}, and less with several parameters) near "
        f"{named_point(point, names)}; split the range of {names[axis]} there"
    )


def named_point(point: NDArray[Any], names: Sequence[str], axes: Iterable[int] = ()) -> str:
    values = [value if value.imag else value.real for value in point]
    return ", ".join(f"{names[k]} = {values[k]:.13g}" for k in axes or range(len(names)))


def _along(function: Function, point: NDArray[Any], axis: int, values: NDArray[Any]) -> Any:
    points = np.repeat(point[None], len(values), axis=0)
    points[:, axis] = values[:, 0]
    return function(points)


@lru_cache(maxsize=32)
def _test_points(coefficient: Coefficient, domain: Domain) -> NDArray[Any]:
    points = [scattered(domain, TEST_POINTS)]
    discs = [axis for axis, part in enumerate(domain) if isinstance(part, Disc)]
    box = corners_of(domain, coefficient.axes)
    for factor in coefficient.factors if isinstance(coefficient, Product) else [coefficient]:
        for part in real_parts(factor.tree, discs) if isinstance(factor, Formula) else []:
            points.append(hidden_peaks(part, *box))
    return np.vstack(points)
