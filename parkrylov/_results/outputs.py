"""All that a run tells without its states: outputs, errors, their statistics, and fits to data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike, NDArray

from .._small.names import Names, parameter_names
from .._small.ranges import as_given
from .arguments import Order, Values
from .calibration.fit import Fit, fit
from .costs import Stats
from .quantities import SampleStatistics, statistics_of
from .reduced_model import reduced_model
from .response import responses
from .result import Result
from .statistics import OutputStatistics
from .tiling import Driven, Tiling


class Outputs:
    """y(t, ε) = C u for every time from 0 to `t` and every ε in `eps`. Made by `load_outputs`.

    It needs neither PETSc nor MPI, and nothing in it is collective.
    """

    def __init__(
        self,
        tiling: Tiling,
        steps: Mapping[str, Sequence[Result]],
        names: Names,
        t_eval: tuple[float, ...],
        size: int,
        stats: Stats,
    ) -> None:
        self._tiling, self._names, self._t_eval, self._size = tiling, names, t_eval, size
        self._step_tilings = {name: replace(tiling, results=each) for name, each in steps.items()}
        self.stats = stats

    @property
    def t(self) -> float:
        """The time up to which the solution is known."""
        return min(
            (each.t_reached for each in (self._tiling, *self._step_tilings.values())), key=abs
        )

    @property
    def eps(self) -> Any:
        """The range as it was given; a list of several, or a dictionary if they are named."""
        ranges, names = list(map(as_given, self._tiling.domain)), self._names.parameters
        if names:
            return dict(zip(names, ranges, strict=True))
        return ranges[0] if len(ranges) == 1 else ranges

    @property
    def t_eval(self) -> tuple[float, ...]:
        """The times that were named as cheap to evaluate."""
        return self._t_eval

    def __repr__(self) -> str:
        tiling = self._tiling
        stopped = "" if self.t == tiling.t_end else f" (stopped short of {tiling.t_end:.12g})"
        first = tiling.earliest if abs(tiling.earliest) <= abs(self.t) else 0.0
        return (
            f"<parkrylov.{type(self).__name__}: {self._size} unknowns, t from {first:.12g} "
            f"to {self.t:.12g}{stopped}, eps in {' x '.join(map(str, tiling.domain))}, "
            f"rtol {tiling.rtol:g}, {self.stats.method} method>"
        )

    def outputs(
        self, t: ArrayLike, eps: Values, order: Order = 0, time_order: int = 0
    ) -> NDArray[Any]:
        """y = C u or a derivative in ε and in time, along the last axis. Not collective.

        Open inputs are zero.
        """
        return self._tiling.outputs(t, eps, order, time_order)

    def response(
        self, signals: Any, t: ArrayLike, eps: Values, order: Order = 0, time_order: int = 0
    ) -> NDArray[Any]:
        """`outputs` when the open inputs get these signals, in a list or by name. Not collective.

        No state is computed. The error grows with each signal's total variation.
        """
        return self._tiling.outputs(t, eps, order, time_order, self._driven(signals, time_order))

    def output_error(
        self, t: ArrayLike, eps: Values, signals: Any = None, time_order: int = 0
    ) -> NDArray[Any]:
        """The error of each of `outputs` or of `response`, in its own units. Not collective."""
        return self._tiling.output_error(t, eps, time_order, self._driven(signals, time_order))

    def error(self, t: ArrayLike, eps: Values, order: Order = 0) -> Any:
        """The absolute 2-norm error of u(t, ε) or of a derivative in ε. Not collective.

        `stats.error_kind` says whether this is a bound or an estimate.
        """
        return self._tiling.error(t, eps, order)

    def output_statistics(
        self,
        t: ArrayLike,
        distribution: Any = None,
        *,
        rtol: float | None = None,
        signals: Any = None,
        of: Callable[[NDArray[Any]], ArrayLike] | None = None,
    ) -> OutputStatistics | SampleStatistics:
        """Mean, variance, quantiles and Sobol indices of y = C u, or of `of(y)`. Not collective.

        `of` gets `outputs(t, eps)` for one ε, and gives a number, a truth value or an array.
        For `distribution` see `Solution.mean`, and for `signals` see `response`.
        """
        return statistics_of(self._tiling, t, distribution, rtol, self._driven(signals), of)

    def fit(
        self,
        t: ArrayLike,
        data: ArrayLike,
        sigma: ArrayLike | None = None,
        signals: Any = None,
        prior: Any = None,
    ) -> Fit:
        """The parameters that best explain measured outputs, over the whole range. Not collective.

        Args:
            t, data: The times, and the outputs at them as times by outputs. NaN is not measured.
            sigma: The standard deviation of the independent noise: one number, one for each
                output, or one for each entry. None estimates one number from the residuals.
            signals: As for `response`.
            prior: Given like a `distribution`, and cut off at the range.
        """
        return fit(self._tiling, t, data, sigma, self._driven(signals), prior)

    def reduced_model(self, eps: Values) -> dict[str, NDArray[Any]]:
        """The stiff method's E x' = A x + B g(t), x(0) = x0, y = C x + D g(t). Not collective.

        These names are the keys. `inputs` names the entries of g; the first is the constant 1.
        In the second order x = [q; q'], and `mass`, `damping` and `stiffness` act on q.
        The model serves the solved times and signals only.
        """
        return reduced_model(self._tiling, self._step_tilings, eps)

    @property
    def _parameter_names(self) -> tuple[str, ...]:
        return parameter_names(len(self._tiling.domain), self._names.parameters)

    @property
    def _output_names(self) -> tuple[str, ...]:
        return self._names.outputs or tuple(f"y{k}" for k in range(self._tiling.output_count))

    def _named(self, point: NDArray[Any]) -> str:
        pairs = zip(self._parameter_names, point.tolist(), strict=True)
        return ", ".join(f"{name} = {x if x.imag else x.real:.12g}" for name, x in pairs)

    def _driven(self, signals: Any, time_order: int = 0) -> Driven:
        return partial(responses, self._step_tilings, signals, time_order=time_order)
