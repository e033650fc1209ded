"""The outputs for any signal g of an open input, from its step response S.

By Duhamel's principle y(t) = ∫ S(t − s) dg(s), where g(0) counts as a jump. S is sampled on
panels in time that are split until a Chebyshev series on each resolves it. The integral is then
a matrix, the same for every ε, times those series. Nothing here is collective.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from .._errors import ComputationError, InputError
from .._small.gram import TINY
from .._small.increments import Increments
from .._small.names import in_order
from .._small.ranges import Powers
from .._small.signals import Signal
from .._small.variables import scattered
from .._small.waveforms import signal_of
from .arguments import checked_times
from .reduced.result import ReducedResult
from .tiling import Tiling

_TERMS, _FIRST_PANELS, _MOST_PANELS = 24, 32, 50_000
# With both ends among the nodes, a sharp start cannot hide before the first one.
_NODES = -np.cos(np.linspace(0, np.pi, _TERMS))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
# The shares of the tolerance, or else of the step response's own error, that the series may miss.
_SHARE_OF_RTOL, _SHARE_OF_ERROR = 0.05, 0.25
# A panel this short against its end, or against the whole span, is not split.
_SHORTEST, _EARLIEST = 1e-12, 1e-30
# A share of the run that is shorter than any mode's life.
_JUST_AFTER = 1e-60
# An impulse this small against the step response is rounding.
_ROUNDING = 1e-12
_MOST_ENTRIES = 1 << 22
# The fractions of the span at which the error of S is looked at.
_LOOKS = np.r_[0, 4.0 ** np.arange(-10, -2), np.arange(1, 17) / 16]


def responses(
    steps: Mapping[str, Tiling], signals: Any, times: NDArray[Any], time_order: int = 0
) -> list["Response"]:
    """One for each open input that gets a signal. `steps` holds their step responses by name."""
    if signals is None:
        return []
    if not steps:
        raise InputError(
            "this solution has no open input to give a signal to; solve with outputs and with "
            "inputs=[(b, None)]"
        )
    if isinstance(signals, Mapping):
        signals = in_order(signals, list(steps), "signals, which is for the open inputs,", None)
    elif isinstance(signals, str) or callable(signals):
        signals = [signals]
    if not isinstance(signals, list | tuple) or len(signals) != len(steps):
        raise InputError(
            "signals must be a dictionary by name, or a list with a signal for each open input "
            f"({', '.join(steps)}); give even a single table in a list, as in [(times, values)]"
        )
    for step in steps.values():
        checked_times(times, step.t_reached, step.t_end)
    end = float(max(times.flat, key=abs, default=0.0))
    found = []
    for (name, step), given in zip(steps.items(), signals, strict=True):
        if given is not None:
            signal = signal_of(given, end, f"the signal of {name!r}")
            _refuse_impulses(name, step)
            found.append(Response(step, signal, times.ravel(), time_order))
    return found


def _singular(step: Tiling) -> list[ReducedResult]:
    """The results whose M is singular."""
    return [r for r in step.results if isinstance(r, ReducedResult) and r.model.is_singular]


def _refuse_impulses(name: str, step: Tiling) -> None:
    """A step in a constraint may cause an impulse, which the tolerance does not cover."""
    for result in _singular(step):
        points = scattered(result.domain, 1)
        norm = result.largest_norms(np.array([result.t_reached]), points).item()
        allowed = (step.atol + max(step.rtol, _ROUNDING) * norm) * step.row_norms.ravel()
        if np.any(result.impulses(points[0]) > allowed):
            raise InputError(
                f"a constraint makes an output follow the rate of the input {name!r}, which a "
                "step response cannot tell; give the signal to solve, or leave out that output"
            )


class Response:
    """A derivative in time of the outputs that one signal adds, at fixed times.

    Inside, time is |t|, so that a run backwards is no special case.
    """

    def __init__(self, step: Tiling, signal: Signal, times: NDArray[Any], time_order: int) -> None:
        self._step, self._times, self._time_order = step, abs(times), time_order
        self._sign, self._span = -1.0 if step.t_end < 0 else 1.0, abs(signal.end)
        self._signal = signal.window(0, signal.end, self._sign)
        # Under a singular M, S may jump at 0, and is taken from the right.
        self._first = _JUST_AFTER * abs(step.t_reached) * bool(_singular(step))
        self._edges = np.linspace(0, self._span, _FIRST_PANELS + 1)
        self._recent: tuple[Any, NDArray[Any]] = None, np.zeros(0)

    def outputs(self, points: NDArray[Any], order: Powers) -> NDArray[Any]:
        """As times by points by outputs."""
        parts, done = [], 0
        while done < len(points):
            # A few points find the panels, which then mostly serve the rest.
            count = _MOST_ENTRIES // (len(self._edges) * _TERMS * self._step.output_count) + 1
            batch = points[done : done + (count if done else min(count, 4))]
            parts.append(self._integral(self._series(batch, order)[0], batch, order))
            done += len(batch)
        return np.concatenate(parts, axis=1)

    def errors(self, points: NDArray[Any]) -> NDArray[Any]:
        """The error of S times the variation of g, and the misfit of g times that of S."""
        signal, times, order = self._signal, self._times, (0,) * points.shape[1]
        variations = (abs(signal.values(0.0)) + signal.variation(times))[:, None]
        misfits = (signal.error(times) / np.maximum(times, TINY))[:, None]
        later = np.searchsorted(_LOOKS * self._span, times).clip(0, len(_LOOKS) - 1)
        found = []
        for point in points[:, None]:
            series, tails = self._series(point, order)
            own = np.maximum.accumulate(self._own_errors(_LOOKS * self._span, point, order))
            changes = 2 * np.einsum("k,nkpy->py", np.arange(_TERMS), abs(series))
            changes += abs(series[0, 0]) * bool(self._first)
            found.append(variations * (own[later, 0] + tails) + misfits * changes)
        return np.stack(found, axis=1)

    def _series(self, points: NDArray[Any], order: Powers) -> tuple[NDArray[Any], NDArray[Any]]:
        """S as panels by terms by points by outputs, and the most that any panel misses."""
        gains = self._step.gains(points)
        lo, hi = self._edges[:-1], self._edges[1:]
        peaks, floors, is_known = 0 * gains, 0 * gains, np.zeros(len(points), bool)
        kept: list[tuple[NDArray[Any], ...]] = []
        while len(lo):
            times = lo[:, None] + np.outer(hi - lo, (1 + _NODES) / 2)
            values = self._sampled(times.ravel(), points, order, self._time_order)
            peaks = np.maximum(peaks, abs(values).max(axis=0))
            series = _TO_SERIES @ values.reshape(len(lo), _TERMS, -1)
            series = series.reshape(len(lo), _TERMS, *gains.shape)
            tails = abs(series[:, -3:]).sum(axis=1)
            # ‖u‖ is at least an output over its gain.
            norms = (peaks / np.maximum(gains, TINY)).max(axis=1, keepdims=True)
            allowed = max(_SHARE_OF_RTOL * self._step.rtol, 1e-14) * norms * gains
            # The error of S costs more than its values, so it is found only where needed.
            new = (tails > allowed).any(axis=(0, 2)) & ~is_known
            if new.any():
                errors = self._own_errors(np.array([self._span]), points[new], order)[0]
                floors[new], is_known[new] = _SHARE_OF_ERROR * np.nan_to_num(errors, posinf=0), True
            rough = (tails > allowed + floors).any(axis=(1, 2))
            rough &= (hi - lo > _SHORTEST * hi) & (hi > _EARLIEST * self._span)
            # Terms that do not fall stem from a spike, which is some ten times as large as three.
            flatness = tails / np.maximum(abs(series[:, -11:-8]).sum(axis=1), tails + TINY)
            kept.append((lo[~rough], series[~rough], (tails * (1 + 11 * flatness))[~rough]))
            lo, hi = _split(lo[rough], hi[rough])
            if len(lo) + sum(len(starts) for starts, *_ in kept) > _MOST_PANELS:
                raise ComputationError(
                    f"the step response is not resolved by {_MOST_PANELS} panels in time; ask for "
                    "earlier times, or give the signal to solve"
                )
        starts, series, tails = map(np.concatenate, zip(*kept, strict=True))
        self._edges = np.r_[np.sort(starts), self._span]
        return series[np.argsort(starts)], tails.max(axis=0)

    def _integral(self, series: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        flat = series.reshape(len(series) * _TERMS, -1)
        count = _MOST_ENTRIES // len(flat) + 1
        parts = [self._weights(k, count) @ flat for k in range(0, len(self._times), count)]
        total = np.concatenate(parts).reshape(len(self._times), *series.shape[2:])
        # S and its rate may jump at 0, which passes on derivatives of g.
        signal = self._signal
        for k in range(1, self._time_order + 1):
            signal = signal.slope
            jump = self._sampled(np.zeros(1), points, order, self._time_order - k)
            total = total + self._sign**k * signal.values(self._times, "left")[:, None, None] * jump
        return total

    def _weights(self, first: int, count: int) -> NDArray[Any]:
        """The matrix from the series of S to the outputs at some of the times."""
        key, times = (first, len(self._edges)), self._times[first : first + count]
        if self._recent[0] != key:
            rows, panels = np.nonzero(self._edges[:-1] < times[:, None])
            lo, hi = (times[rows] - self._edges[panels + k] for k in (1, 0))
            weights = np.zeros((len(times), key[1] - 1, _TERMS), self._signal.series.dtype)
            weights[rows, panels] = self._increments.moments(lo, hi)
            # At 0 the outputs have not felt the signal, but their rates are those just after.
            weights[times == 0, 0] = self._signal.values(0.0) * bool(self._time_order)
            # The time of S runs against that of g.
            self._recent = key, (weights * (-1.0) ** np.arange(_TERMS)).reshape(len(times), -1)
        return self._recent[1]

    @cached_property
    def _increments(self) -> Increments:
        return Increments(self._signal, _TERMS)

    def _sampled(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int
    ) -> NDArray[Any]:
        times = np.maximum(np.minimum(times, self._span), self._first)
        return self._step.values(self._sign * times, points, order, time_order)

    def _own_errors(self, times: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        errors = self._step.errors(self._sign * times, points, order, self._time_order)
        return self._step.in_outputs(errors, points)


def _split(lo: NDArray[Any], hi: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The halves of each panel. The first is cut further towards 0, where a stiff S is sharp."""
    middle = lo / 2 + hi / 2
    lo, hi = np.r_[lo, middle], np.r_[middle, hi]
    if len(lo) and not lo[first := np.argmin(lo)]:
        cuts = hi[first] * 0.5 ** np.arange(4, -1, -1)
        lo, hi = np.r_[0, cuts[:-1], np.delete(lo, first)], np.r_[cuts, np.delete(hi, first)]
    return lo, hi
