"""Runs that cannot keep the promise, found as early as they show."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from .active_set import MOST_BLOCKS
from .state import State

MOST_STEPS = 10**7
_STEPS_TO_JUDGE = 5000
_BLOCKS_TO_JUDGE = 192
# The solution's size must vary this much over the range for a split to help with rounding.
_UNEVEN = 50.0

TOO_WIDE = (
    "the range of eps is too wide for the Krylov method: the solution would need {blocks} "
    "blocks, which cannot fit; narrow the range, split it with pieces=, or use method='stiff'"
)


class BelowRounding(ComputationError):
    """Rounding alone breaks the promise. If `axis` is given, halving that range would help."""

    axis: int | None = None


def below_rounding(
    rtol: float, t: float, dimension: int, log_size: NDArray[Any], rounding: NDArray[Any]
) -> BelowRounding:
    size = np.exp(log_size)
    if size.all():
        with np.errstate(over="ignore"):
            reachable = (rounding / size).max()
        error = BelowRounding(
            f"rtol={rtol:g} cannot be met: by t = {t:.6g}, rounding errors alone may "
            f"reach {reachable:.1e} of the solution's size; raise rtol or atol, shorten t, or "
            "narrow the range of eps"
        )
    else:
        error = BelowRounding(
            "the solution is zero, or nearly so, at some eps in the range, where no relative "
            "error can be met; give an absolute tolerance, atol"
        )
    if np.ptp(log_size) > np.log(_UNEVEN):
        grid = log_size.reshape((round(len(size) ** (1 / dimension)),) * dimension)
        error.axis = int(np.argmax([np.ptp(grid, axis=axis).mean() for axis in range(dimension)]))
    return error


def check_overflow(t: float, scale: float, largest_norm: float) -> None:
    if not float(scale) * float(largest_norm) < np.finfo(float).max / 64:
        raise ComputationError(
            f"overflow: by t = {t:.6g} the solution nears the largest floating-point number; "
            "shorten t, scale u0 down, or narrow the range of eps"
        )


def check_prospects(state: State, end: float, steps: int, pace: float) -> None:
    """Refuse now what would otherwise run for days, or out of blocks, and fail then."""
    # The degree in ε grows at least like the square root of the time, as on diffusion.
    degree = max(state.expansion.degrees)
    expected = degree * np.sqrt(end / state.tau)
    if degree > _BLOCKS_TO_JUDGE and expected > 2 * MOST_BLOCKS:
        raise ComputationError(TOO_WIDE.format(blocks=f"over {expected:.0f}"))
    check_pace(state.tau, end, steps, pace)


def check_pace(tau: float, end: float, steps: int, pace: float) -> None:
    expected = (end - tau) / pace
    if steps > _STEPS_TO_JUDGE and min(expected, steps * end / tau) > MOST_STEPS:
        raise ComputationError(
            f"the Krylov method would need about {expected:.0e} steps, as t times the norm of A "
            "is so large; use method='stiff', or shorten t"
        )
