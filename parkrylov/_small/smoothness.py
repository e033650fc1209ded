"""From an expression or a callable to a coefficient that is shown to be smooth on the domain."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .coefficients import Coefficient, Fitted, Formula
from .enclosures import KINK, SINGULAR, enclose, halved
from .expressions import SWITCHES, Tree, evaluate, is_real, operands, parse, real_parts
from .fits import TEST_POINTS, best_variable, checked_finite, fit, named_point, too_rough
from .polynomials import Unresolved, interpolant
from .ranges import Disc, Domain, corners_of
from .variables import Variable, scattered

# A kink this near an end of the range counts as lying at that end, so a printed place can be one.
_MARGIN = 1e-12
_BOXES, _MOST_ROUNDS, _HALVINGS = 512, 3000, 60
_MOST_CALLS = 200_000
# A callable whose values differ by more than this factor is fitted by its logarithm.
_WIDE = 100.0
# One that changes sign cannot be. It must keep this relative accuracy on most of its range.
_LEAST_ACCURACY = 1e-11


def of_expression(text: str, domain: Domain, names: Sequence[str], real: bool) -> Coefficient:
    """Refuses poles and kinks, and complex values if the scalars are `real`."""
    tree, subject = parse(text, names), f"the coefficient {text!r}"
    discs = [axis for axis, part in enumerate(domain) if isinstance(part, Disc)]
    for part in real_parts(tree, discs):
        _check_smooth(part, domain, subject, names)
    coefficient = Formula(_on_branch(tree, scattered(domain, 1)[0].real, discs, subject))
    if not is_real(tree, discs):
        # Intervals cannot hold complex values, but only an analytic function has a fit.
        fit(coefficient, tuple(_best([coefficient.values], domain, coefficient.axes)), 1e-10, names)
    return _checked_real(coefficient, domain, subject, names) if real else coefficient


def of_callable(
    function: Callable[..., Any], domain: Domain, names: Sequence[str], real: bool
) -> Coefficient:
    """Its fit, to rounding. It is called with one number for each parameter that it names."""
    name = str(getattr(function, "__name__", "callable")).strip("<>")[:80]
    axes = _axes_of(function, name, names)
    subject = f"the coefficient {name}({', '.join(names[axis] for axis in axes)})"

    @cache
    def call(*point: complex) -> complex:
        values = [
            point[k] if isinstance(domain[a], Disc) else point[k].real for k, a in enumerate(axes)
        ]
        try:
            return complex(function(**{names[a]: x for a, x in zip(axes, values, strict=True)}))
        except Exception as error:
            place = named_point(np.array(point), [names[axis] for axis in axes])
            raise InputError(
                f"{subject} gives no number at {place} ({type(error).__name__}: {error}); "
                "correct it, or split the range there and leave that out"
            ) from error

    @np.errstate(all="ignore")
    def values(points: NDArray[Any]) -> NDArray[Any]:
        found = np.array([call(*point) for point in points[:, axes].tolist()])
        return checked_finite(found if found.imag.any() else found.real, points, subject, names)

    tests = scattered(domain, TEST_POINTS)
    seen = values(tests)
    # The fit of a logarithm keeps the digits of values far below the largest.
    wide = np.isrealobj(seen) and abs(seen).max() > _WIDE * abs(seen).min()
    for sign in (int(np.sign(seen[0])), 0) if wide else (0,):

        def target(points: NDArray[Any], sign: int = sign) -> NDArray[Any]:
            found = values(points)
            if sign and (np.iscomplexobj(found) or np.any(sign * found <= 0)):
                raise Unresolved(0, points[0], points[0])
            return np.log(sign * found) if sign else found

        variables = tuple(_best([target], domain, axes))
        try:
            polynomial, peak = interpolant(target, variables, axes, tests, 0.0, _MOST_CALLS)
        except Unresolved as failure:
            if sign:
                continue
            raise too_rough(failure, values, domain, subject, names) from None
        misfit = polynomial.error / (1 if sign else peak or 1)
        coefficient = Fitted(variables, polynomial, sign, misfit, name)
        break
    ends = abs(np.vstack(corners_of(domain, axes)))
    decades = np.any((ends.min(axis=0) > 0) & (ends.max(axis=0) > _WIDE * ends.min(axis=0)))
    if decades and not sign and polynomial.error > _LEAST_ACCURACY * np.quantile(abs(seen), 0.25):
        raise InputError(
            f"{subject} spans too many decades for a fit to keep the digits of its small values; "
            "give it as an expression, or split the range"
        )
    return _checked_real(coefficient, domain, subject, names) if real else coefficient


def _best(functions: list[Any], domain: Domain, axes: Sequence[int]) -> list[Variable]:
    return [
        best_variable(functions, domain, axis, 1e-13) if axis in axes else Variable(part)
        for axis, part in enumerate(domain)
    ]


def _axes_of(function: Callable[..., Any], name: str, names: Sequence[str]) -> list[int]:
    try:
        signature = inspect.signature(function)
        takes_all = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
        axes = [k for k, each in enumerate(names) if takes_all or each in signature.parameters]
        signature.bind(**{names[axis]: 0 for axis in axes})
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the coefficient {name} must take its arguments by name, from among "
            f"{', '.join(names)}, as in lambda {names[0]}: … ({error})"
        ) from None
    if not axes:
        raise InputError(
            f"the coefficient {name} names none of the parameters {', '.join(names)}; write it as "
            f"lambda {names[0]}: …, or give a constant as an expression"
        )
    return axes


def _checked_real(
    coefficient: Coefficient, domain: Domain, subject: str, names: Sequence[str]
) -> Coefficient:
    if not coefficient.is_real:
        points = scattered(domain, 64).real
        point = points[np.argmax(abs(coefficient.values(points).imag))]
        raise InputError(
            f"{subject} is complex at {named_point(point, names, coefficient.axes)}, but this "
            "PETSc has real scalars; split the range and leave that out, or use a complex build"
        )
    return coefficient


def _check_smooth(tree: Tree, domain: Domain, subject: str, names: Sequence[str]) -> None:
    axes = [axis for axis in Formula(tree).axes if domain[axis].radius > 0]
    lo, hi = corners_of(domain, axes)
    ends = np.array([lo, hi])
    margins = np.minimum(_MARGIN * np.where(ends, abs(ends), hi - lo), (hi - lo) / 4)
    for fault, first, last in (SINGULAR, lo, hi), (KINK, lo + margins[0], hi - margins[1]):
        if (point := _faulty_point(tree, first, last, axes, fault)) is not None:
            place = named_point(point, names, Formula(tree).axes)
            if fault == KINK:
                slanted = ", after a change of parameters if the kink is slanted" * (len(axes) > 1)
                raise InputError(f"{subject} has a kink at {place}; split the range there{slanted}")
            raise InputError(
                f"{subject} has a pole, a branch point or no finite real value at {place}; split "
                "the range there, and leave out the values around it"
            )


def _faulty_point(
    tree: Tree, lo: NDArray[Any], hi: NDArray[Any], axes: list[int], fault: int
) -> NDArray[Any] | None:
    """A point near which bisection, depth first, cannot rule out the fault."""
    stack, rounds = [(lo, hi, 0)], 0
    while stack:
        lo, hi, depth = stack.pop()
        bounds, rounds = enclose(tree, lo, hi), rounds + 1
        doubtful = (bounds.fault >= fault) | ~np.isfinite(bounds.lo) | ~np.isfinite(bounds.hi)
        lo, hi = lo[doubtful], hi[doubtful]
        if not len(lo):
            continue
        if depth == _HALVINGS * len(axes) or rounds > _MOST_ROUNDS:
            return np.where((lo[0] <= 0) & (hi[0] >= 0), 0, lo[0] / 2 + hi[0] / 2)
        # A box between neighbouring numbers has itself as a half, and so stays doubtful.
        lo, hi = halved(lo, hi, axes[depth % len(axes)])
        starts = reversed(range(0, len(lo), _BOXES))
        stack += [(lo[k : k + _BOXES], hi[k : k + _BOXES], depth + 1) for k in starts]
    return None


def _on_branch(tree: Tree, point: NDArray[Any], discs: list[int], subject: str) -> Tree:
    """The tree with each switch replaced by the branch that it takes at an inner point.

    Derivatives at an end of the range are then those from inside, even if a kink lies there.
    """
    if not operands(tree):
        return tree
    name, parts = tree[0], [_on_branch(part, point, discs, subject) for part in operands(tree)]
    if name in SWITCHES:
        if not is_real(tree, discs):
            raise InputError(f"{subject} takes {name} of a complex value; give a real range")
        branches = [parts[0], ("negative", parts[0])] if name == "abs" else parts
        return (min if name == "min" else max)(branches, key=lambda part: evaluate(part, point))
    node = (name, *parts)
    return node if Formula(node).axes else np.asarray(evaluate(node, ())).item()
