"""The error of an approximation Q y(s) from a Newton basis, for β = 1.

Whatever step j gets wrong is a *fault* in the recurrence, which causes an error of its norm times
∫ |y_j|. The faults are the truncation residual, the blocks that are dropped on the way, rounding,
and at the end the vector that is left out of the sum, which is the Krylov residual. What the
injected loads miss of their signals comes on top.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._krylov.injection import Injection
from ..._krylov.newton import MOST_STEPS, Newton
from .context import Context


class Faults:
    """For the states at these rising spans."""

    def __init__(
        self, context: Context, newton: Newton, injection: Injection, spans: NDArray[Any]
    ) -> None:
        self._context, self._newton, self._spans = context, newton, spans
        self._injection, (_, self._left_out) = injection, injection.errors(spans)
        # By steps: the error at the end for a fault of norm 1, and the truncation.
        self.weights, self.truncation = newton.weights(spans[-1]), np.zeros(MOST_STEPS)
        # By steps and states: the Krylov error, if the last vector has norm 1.
        self.residuals = newton.residuals(spans)
        # The norm of each vector, and a bound on the last one at every x.
        self.sizes, self.residual_size = [1.0], 1.0
        # Times, and the error up to each of what was pushed over a boundary that was held.
        self.leaked = np.zeros(1), np.zeros(1)
        # The Krylov error of each state that is done.
        self.finished: list[float] = []

    @property
    def steps(self) -> int:
        return len(self.sizes) - 1

    @property
    def truncation_error(self) -> float:
        return float(self.truncation @ self.weights + np.interp(self._spans[-1], *self.leaked))

    def krylov_errors(self) -> NDArray[Any]:
        """By pairs of further steps and open states, if the vectors keep their size."""
        coming = np.s_[self.steps - 1 :: 2, len(self.finished) :]
        return self.residuals[coming] * self.residual_size + self._left_out[coming]

    def finish(self, states: int) -> None:
        self.finished += self.krylov_errors()[0, :states].tolist()

    def errors(self, spans: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The error up to each span, and apart from it the rounding."""
        newton, m, context = self._newton, self.steps, self._context
        # A state that was done early has a larger Krylov error than its time has in the end.
        passed = np.searchsorted(self._spans * (1 - 1e-12), spans)
        early = np.maximum.accumulate([0.0, *self.finished])[passed]
        misfit, left_out = self._injection.errors(spans)
        krylov = newton.residuals(spans)[m - 1] * self.residual_size + left_out[m - 1]
        errors = np.maximum(krylov, early) + misfit + self.truncation @ newton.weights(spans)
        errors += np.interp(spans, *self.leaked)
        rounding = newton.rounding(spans, np.array(self.sizes[:m]), context.backend.product_error)
        return errors, rounding * (spans > 0)
