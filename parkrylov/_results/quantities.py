"""Statistics under given samples, and of a quantity that the user computes from a trace.

A peak or a passed limit is not smooth in ε, so it is sampled at quasi-random points. Where a
polynomial fit turns out to match all those samples, its far better statistics are taken.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import ComputationError, InputError
from .._small.gram import safe_norms
from .arguments import checked_levels, checked_rtol, clipped
from .marginals import Area, Marginal, joint_samples
from .propagation import laws_of, propagated
from .quantiles import points_of
from .statistics import OutputStatistics, output_statistics
from .surrogate import Function, Surrogate
from .tiling import Driven, Tiling, Traces

_SAMPLES = 1 << 14
_MOST_VALUES = 1 << 27
_MOST_FITTED = 2000
# How far a fit may miss a sample, in units of its tolerance, which holds for a mean square.
_MATCH = 30.0
# The values of ε at which a fit of the traces is tried.
_TRIALS = 32
# A relative error of the traces that is lost in that of the sampling.
_UNSEEN = 1e-6


@dataclass(frozen=True, repr=False)
class SampleStatistics:
    """Like `OutputStatistics`, from equally likely samples. Not collective."""

    # As samples by components.
    _values: NDArray[Any]
    _shape: tuple[int, ...]
    # The values at a second set of samples, and at the first with each parameter from the second.
    _exchanged: Callable[[], list[NDArray[Any]]] | None = None

    def __repr__(self) -> str:
        return f"<statistics of shape {self._shape} from {len(self._values)} samples>"

    @property
    def mean(self) -> NDArray[Any]:
        return self._values.mean(axis=0).reshape(self._shape)

    @property
    def std(self) -> NDArray[Any]:
        deviations = self._values - self._values.mean(axis=0)
        return (safe_norms(deviations) / np.sqrt(len(deviations))).reshape(self._shape)

    @property
    def variance(self) -> NDArray[Any]:
        return self.std**2

    def quantile(self, q: ArrayLike) -> NDArray[Any]:
        levels, values = checked_levels(q), self._values
        if np.any(abs(values.imag).max(axis=0) > 1e-9 * abs(values).max(axis=0)):
            raise InputError("quantiles need real values; these are complex")
        method: Any = "hazen" if self._exchanged else "linear"
        return np.quantile(values.real, levels, 0, method=method).reshape(
            levels.shape + self._shape
        )

    @property
    def sobol_first(self) -> NDArray[Any]:
        return self._shares[0]

    @property
    def sobol_total(self) -> NDArray[Any]:
        return self._shares[1]

    @cached_property
    def _shares(self) -> NDArray[Any]:
        """The estimators of Saltelli and of Jansen (Comput. Phys. Commun. 181, 2010)."""
        if self._exchanged is None:
            raise InputError(
                "Sobol indices need independent parameters, and samples may be correlated; give "
                "a distribution for each parameter"
            )
        mean, std = self.mean.ravel(), self.std.ravel()
        std = np.where(std > 1e-13 * abs(mean), std, np.nan)
        first, second, *mixed = ((each - mean) / std for each in [self._values, *self._exchanged()])
        alone = [(second.conj() * (each - first)).real.mean(axis=0) for each in mixed]
        total = [(abs(each - first) ** 2).mean(axis=0) / 2 for each in mixed]
        return np.clip([alone, total], 0, 1).reshape(2, -1, *self._shape)


def statistics_of(
    tiling: Tiling,
    t: ArrayLike,
    distribution: Any,
    rtol: float | None,
    driven: Driven,
    of: Callable[[NDArray[Any]], ArrayLike] | None,
) -> OutputStatistics | SampleStatistics:
    samples = joint_samples(distribution, tiling.domain, tiling.names)
    if not (of is None or callable(of)):
        raise InputError(f"of must be a function of a trace, such as lambda y: y.max(), not {of!r}")
    traces, rtol = tiling.traces(t, driven), checked_rtol(rtol, tiling.rtol)
    if samples is not None:
        quantity = _Quantity(traces, traces, of)
        return SampleStatistics(quantity(samples), quantity.shape)

    laws = laws_of(tiling, distribution, rtol)
    if of is None:
        return propagated(traces, laws, rtol)
    outputs = _stand_in(traces, laws, rtol)
    if outputs is None:
        return _sampled(_Quantity(traces, traces, of), laws)[0]

    def fitted(points: NDArray[Any]) -> NDArray[Any]:
        return outputs.values(points, outputs.coefficients).T

    quantity = _Quantity(traces, fitted, of)
    found, points = _sampled(quantity, laws, [(row[0].lo, row[-1].hi) for row in outputs.axes])
    with suppress(ComputationError):
        floors = np.zeros(quantity.shape)
        smooth = output_statistics(quantity, outputs.axes, rtol, floors, _MOST_FITTED)
        misses = smooth._surrogate.values(points, smooth._surrogate.coefficients).T - found._values
        if np.all(abs(misses) <= _MATCH * smooth._tolerances):
            return smooth
    return found


def _stand_in(traces: Traces, laws: list[Marginal], rtol: float) -> Surrogate | None:
    """A fit of the traces, which is cheaper than most results, if it serves at every ε.

    Its error is relative to the mean square over ε, so it loses the traces that are far smaller.
    """
    if any(isinstance(law, Area) for law in laws):
        return None
    try:
        found = propagated(traces, laws, rtol)._surrogate
    except ComputationError:
        return None
    tiling, rng = traces.tiling, np.random.default_rng(0)
    shares = np.linspace(1 / _SAMPLES, 1 - 1 / _SAMPLES, _TRIALS)
    points = points_of(found.axes, np.transpose([rng.permutation(shares) for _ in laws]))
    points = clipped(points, tiling.domain)
    exact = traces(points).reshape(_TRIALS, -1, tiling.output_count).swapaxes(0, 1)
    fitted = found.values(points, found.coefficients).reshape(len(exact), -1, _TRIALS)
    norms = tiling.largest_norms(traces.times.ravel(), points if len(laws) > 1 else points[:, 0])
    rtol = max(rtol, tiling.rtol, _UNSEEN)
    allowed = tiling.in_outputs(tiling.atol + rtol * norms, points) + rtol * abs(exact).max(axis=0)
    allowed = sum((each.errors(points) for each in traces.added), allowed)
    return found if np.all(abs(fitted.swapaxes(1, 2) - exact) <= _MATCH * allowed) else None


class _Quantity:
    """The user's function of the trace, from points to points by components."""

    shape: tuple[int, ...]

    def __init__(self, traces: Traces, evaluate: Function, of: Callable[..., Any] | None) -> None:
        self._traces, self._evaluate, self._of = traces, evaluate, of

    def __call__(self, points: NDArray[Any]) -> NDArray[Any]:
        parts = []
        for batch in self._traces.batches(points):
            values = self._evaluate(batch).reshape(-1, *self._traces.shape)
            values = values if self._of is None else self._checked(list(map(self._of, values)))
            self.shape = values.shape[1:]
            if values[0].size * len(points) > _MOST_VALUES:
                raise InputError(
                    f"{len(points)} samples of {values[0].size} values each are over "
                    f"{_MOST_VALUES} numbers; ask for fewer times or values at once"
                )
            parts.append(values.reshape(len(batch), -1))
        return np.concatenate(parts)

    def _checked(self, found: list[Any]) -> NDArray[Any]:
        shape = getattr(self, "shape", np.shape(found[0]))
        values = np.array(found if all(np.shape(each) == shape for each in found) else None)
        if values.dtype.kind not in "biufc" or not values.size or not np.isfinite(values).all():
            raise InputError(
                "of must give finite numbers or truth values, in the same shape for every trace; "
                "where it has no answer, let it give a stand-in such as the end time"
            )
        return values.astype(np.result_type(values, float))


def _sampled(
    quantity: _Quantity, laws: list[Marginal], ends: list[tuple[float, float]] | None = None
) -> tuple[SampleStatistics, NDArray[Any]]:
    """The statistics and their points, which lie in the half-open intervals `ends`."""
    from scipy.stats import qmc  # here, as it takes a while to import

    shares = qmc.Sobol(4 * len(laws), seed=0).random(_SAMPLES).T.reshape(2, 2, len(laws), -1)
    # At the middles of their cells, the points of one parameter are the midpoint rule.
    shares = (np.floor(shares * _SAMPLES) + 0.5) / _SAMPLES

    def drawn(which: int) -> NDArray[Any]:
        columns = [
            law.disc.centre + law.disc.radius * np.sqrt(share) * np.exp(2j * np.pi * turn)
            if isinstance(law, Area)
            else law.quantile(share)
            for law, share, turn in zip(laws, *shares[:, which], strict=True)
        ]
        points = np.stack(columns, axis=1)
        if ends:
            lo, hi = np.transpose(ends)
            return points.clip(np.nextafter(lo, np.inf), hi)
        return points

    def exchanged() -> list[NDArray[Any]]:
        second = drawn(1)
        mixed = (np.where(axis, second, first) for axis in np.eye(len(laws), dtype=bool))
        return [quantity(second), *map(quantity, mixed)]

    first = drawn(0)
    return SampleStatistics(quantity(first), quantity.shape, exchanged), first
