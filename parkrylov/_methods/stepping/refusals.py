"""Runs that cannot keep the promise, found as early as they show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._problem.problem import Problem
from ..._results.stepping.result import Mark, SteppingResult
from ..._small.ranges import Domain
from .active_set import MOST_BLOCKS

MOST_STEPS = 10**7
_STEPS_TO_JUDGE = 5000
_BLOCKS_TO_JUDGE, _SURELY = 192, 1.2
# The solution's size must vary this much over the range for a split to help with rounding.
_UNEVEN = 50.0
_CURE_MARGIN, _FEWEST_ROWS = 1.5, 50

TOO_WIDE = (
    "the range of eps is too wide for the Krylov method: the solution would need {blocks} "
    "blocks, which cannot fit; narrow the range, split it with pieces=, or use method='stiff'"
)
TOO_MIXED = (
    "the term with the exponents {powers} needs more than the {blocks} blocks of the Krylov "
    "method; make that product a parameter of its own, or use method='stiff'"
)


class BelowRounding(ComputationError):
    """Rounding alone breaks the promise. If `axis` is given, splitting that range would help."""

    axis: int | None = None
    parts: Sequence[Domain] = ()
    # The time, and the rounding's share of the solution by then.
    figures: tuple[float, float] | None = None


def below_rounding(
    rtol: float, t: float, dimension: int, log_size: NDArray[Any], rounding: NDArray[Any]
) -> BelowRounding:
    size = np.exp(log_size)
    if size.all():
        with np.errstate(over="ignore"):
            reachable = (rounding / size).max()
        cure = "raise rtol or atol" if reachable < 0.1 else "scale the unknowns to similar sizes"
        error = BelowRounding(
            f"rtol={rtol:g} cannot be met: by t = {t:.6g}, rounding errors alone may "
            f"reach {reachable:.1e} of the solution's size; {cure}, shorten t, or narrow the "
            "range of eps"
        )
        error.figures = t, float(reachable)
    else:
        error = BelowRounding(
            "the solution is zero, or nearly so, at some eps in the range, where no relative "
            "error can be met; give an absolute tolerance, atol"
        )
    if np.ptp(log_size) > np.log(_UNEVEN):
        grid = log_size.reshape((round(len(size) ** (1 / dimension)),) * dimension)
        error.axis = int(np.argmax([np.ptp(grid, axis=axis).mean() for axis in range(dimension)]))
    return error


def with_cure(errors: Sequence[BelowRounding], t_end: float) -> ComputationError:
    """Of several attempts, the one that rounds least, with a tolerance that would last for it."""

    def at_the_end(error: BelowRounding) -> float:
        t, share = error.figures or (0.0, 0.0)
        return share * t_end / t if t and share else np.inf

    error = min(errors, key=at_the_end)
    rtol = 10 ** np.ceil(np.log10(_CURE_MARGIN * at_the_end(error)))
    return ComputationError(f"{error}; try rtol={rtol:.0e}" if rtol < 0.1 else str(error))


def rounding_ahead(
    problem: Problem, result: SteppingResult, end: float, steps: int
) -> BelowRounding | None:
    """The refusal of a long run whose rounding is on the way to break the tolerance.

    Without a source the rounding grows with the solution, so no later growth can make up for it.
    """
    errors, tau = result.errors, result.marks[-1].tau
    if steps <= _STEPS_TO_JUDGE // 5 or not errors.is_unforced or len(errors.starts) < _FEWEST_ROWS:
        return None
    edges = np.append(errors.starts[1:], tau)
    sums = np.interp(tau * np.array([1, 2, 3]) / 3, edges, np.cumsum(errors.rounding))
    earlier, later = np.diff(sums)
    if not earlier > 0:
        return None
    # It fades as fast as it has, with a solution that decays.
    thirds, fading = 3 * (end / tau - 1), np.clip(later / earlier, 1e-9, 1 - 1e-9)
    to_come = later * fading * (1 - fading**thirds) / (1 - fading)
    rounding, log_size = errors.at(tau)[1] * (1 + to_come / sums[-1]), errors.log_size
    is_even = np.ptp(log_size) <= np.log(_UNEVEN)
    if is_even and not problem.atol and np.any(rounding > 2 * problem.rtol * np.exp(log_size)):
        return below_rounding(problem.rtol, problem.t_end, len(problem.domain), log_size, rounding)
    return None


def check_overflow(t: float, scale: float, largest_norm: float) -> None:
    if not float(scale) * float(largest_norm) < np.finfo(float).max / 64:
        raise ComputationError(
            f"overflow: by t = {t:.6g} the solution nears the largest floating-point number; "
            "shorten t, scale u0 down, or narrow the range of eps"
        )


def check_prospects(marks: Sequence[Mark], end: float, steps: int, pace: float) -> None:
    """Refuse now what would otherwise run for days, or out of blocks, and fail then."""
    whole = [mark for mark in marks if not mark.error]
    last, earlier = whole[-1], [mark for mark in whole if mark.tau <= whole[-1].tau / 2][-1]
    degree = max(last.degrees)
    if degree > _BLOCKS_TO_JUDGE and earlier.tau:
        # The degree in ε grows like the root of the time on diffusion, and like the time on waves.
        power = np.log(degree / max(*earlier.degrees, 1)) / np.log(last.tau / earlier.tau)
        expected = degree * (end / last.tau) ** min(power, 1)
        if expected > _SURELY * MOST_BLOCKS:
            raise ComputationError(TOO_WIDE.format(blocks=f"about {expected:.0f}"))
    check_pace(last.tau, end, steps, pace)


def check_pace(tau: float, end: float, steps: int, pace: float) -> None:
    expected = (end - tau) / pace
    if steps > _STEPS_TO_JUDGE and min(expected, steps * end / tau) > MOST_STEPS:
        raise ComputationError(
            f"the Krylov method would need about {expected:.0e} steps, as t times the norm of A "
            "is so large; use method='stiff', or shorten t"
        )
