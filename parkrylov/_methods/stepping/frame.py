"""The variables and the units in which a run works. A run that goes on keeps them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._krylov.residual import ROUNDOFF
from ..._linalg.bounds import Weighting
from ..._parallel.collective import on_root
from ..._problem.problem import Problem
from ..._problem.scales import power_of_two
from ..._small.coefficients import Fitted
from ..._small.fits import best_variables
from ..._small.variables import Variables

# The tolerance that a second-order problem needs, in units of its rounding as forecast here.
_ABOVE_ROUNDING = 2000.0
_FASTER = 32.0
MOST_TRENDS = 4


@dataclass(frozen=True)
class Frame:
    variables: Variables
    # τ = t / `time_unit` ends between 1 and 2, whatever the sign and the size of t.
    time_unit: float
    # The kind of norm that errors are measured in.
    weighting: Weighting = Weighting.ENERGY
    # The state of a second-order problem holds u' divided by this. It is 0 for the first order.
    velocity_unit: float = 0.0
    # The state is divided by exp(t · `trend`).
    trend: Fitted | None = None
    # How many have been tried.
    trends: int = 0

    @classmethod
    def of(cls, problem: Problem, tolerance: float, frequency: float) -> "Frame":
        """For a relative tolerance, and in the second order the highest frequency. Collective.

        An error in u' moves u by at most t times as much, so 1/t is the safe unit of u'. It
        overrates the rounding, though. Where that would matter, the unit rises towards the highest
        frequency, and the growth estimator must see what becomes of such errors.
        """
        variables = on_root(
            problem.layout.comm, lambda: best_variables(problem.coefficients, problem.domain)
        )
        time_unit = float(np.copysign(power_of_two(abs(problem.t_end)), problem.t_end)) or 1.0
        if problem.order == 1:
            return cls(variables, time_unit)
        phase = frequency * abs(time_unit)
        needed = phase * min(_ABOVE_ROUNDING * float(ROUNDOFF) * phase / max(tolerance, 1e-16), 1)
        return cls(
            variables, time_unit, velocity_unit=power_of_two(max(needed, 1)) / abs(time_unit)
        )

    def with_trend(self, trend: Fitted | None) -> "Frame":
        """None gives trends up for good. The operator changes, so any weights may suit it."""
        trends = self.trends + 1 if trend else MOST_TRENDS
        return replace(self, weighting=Weighting.ENERGY, trend=trend, trends=trends)

    def with_less_rounding(self, frequency: float) -> "Frame | None":
        """One whose norm overrates the rounding less, if there is one."""
        if 0 < 2 * self.velocity_unit <= frequency:
            unit = power_of_two(min(_FASTER * self.velocity_unit, frequency))
            return replace(self, velocity_unit=unit)
        return replace(self, weighting=Weighting(self.weighting - 1)) if self.weighting else None
