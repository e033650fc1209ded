"""The signal on a run's span that an expression, a callable or a table stands for."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .enclosures import enclose, halved, hidden_peaks
from .expressions import Tree, evaluate, operands, parse, real_parts
from .sampling import MOST_PIECES, Function, fit_signal, grain
from .signals import SAME_TIME, Signal, chebyshev_nodes

_MOST_CALLS = 4_000_000


def signal_of(given: Any, end: float, subject: str = "the signal") -> Signal:
    """g from 0 to `end`. A number is a constant. `subject` names it in a refusal."""
    if isinstance(given, Number) and not isinstance(given, bool):
        given = str(given)
    if isinstance(given, str):
        return replace(_of_expression(given, end, f"{subject}, {given[:80]!r},"), text=given)
    if callable(given):
        return _fitted(_one_by_one(given, subject), end, np.zeros(0), np.zeros(0), subject)
    return _of_table(given, end, subject)


def first_difference(old: Signal, new: Signal) -> float | None:
    """A time in the span of `old` by which the two differ by more than their errors."""
    both = old.refined(new.window(0, old.end).edges)
    x = chebyshev_nodes(max(old.degree, new.degree) + 1)
    widths = np.diff(both.edges)
    times = both.edges[:-1, None] + widths[:, None] * (1 + x) / 2
    gaps = abs(old.values(times) - new.values(times)).mean(axis=1) * widths
    allowed = 4 * (old.error(old.end) + new.error(old.end)) + 1e-13 * old.area(old.end)
    step = -1 if old.end < 0 else 1
    beyond = np.flatnonzero(np.cumsum(gaps[::step]) > allowed)
    return float(both.edges[::step][beyond[0] + 1]) if len(beyond) else None


def _fitted(
    function: Function, end: float, breaks: NDArray[Any], suspects: NDArray[Any], subject: str
) -> Signal:
    def finite(times: NDArray[Any]) -> NDArray[Any]:
        values = function(times) + np.zeros(len(times))
        if not np.isfinite(values).all():
            raise InputError(
                f"{subject} is NaN or infinite at t = {times[np.argmin(np.isfinite(values))]:.12g}"
                "; give it a finite value at all times of the run"
            )
        return values if values.imag.any() else values.real

    if end == 0:
        return _of_table(([0], finite(np.zeros(1))), end, subject)
    return fit_signal(finite, np.r_[min(end, 0.0), breaks, max(end, 0.0)], suspects, subject)


def _one_by_one(function: Callable[[float], Any], subject: str) -> Function:
    calls = 0

    @np.errstate(all="ignore")
    def values(times: NDArray[Any]) -> NDArray[Any]:
        nonlocal calls
        calls, found = calls + len(times), []
        if calls > _MOST_CALLS:
            raise InputError(
                f"{subject} is not resolved by {_MOST_CALLS} calls: it is noisy, or changes too "
                f"often, as near t = {np.median(times):.6g}; give it as a table or an expression"
            )
        try:
            for t in times.tolist():
                found.append(complex(function(t)))
        except Exception as error:
            raise InputError(
                f"{subject} gives no number at t = {t:.12g} ({type(error).__name__}: {error}); it "
                "must take one time, and return one number at all times of the run"
            ) from error
        return np.array(found)

    return values


def _of_expression(text: str, end: float, subject: str) -> Signal:
    tree, span = parse(text, ["t"], signal=True), abs(end)
    first, last = min(end, 0.0), max(end, 0.0)
    if _most_periods(tree, end) > MOST_PIECES / 2:
        raise InputError(
            f"{subject} has over {MOST_PIECES // 2} periods; give its mean, or shorten the run"
        )
    parts = real_parts(tree)
    lo, hi = map(
        np.concatenate, zip(*(_rough_cells(p, first, last) for p in parts or [0.0]), strict=True)
    )
    located = hi - lo <= grain(lo, span)
    breaks = _merged(np.sort(np.r_[lo[located], hi[located]]), span)
    breaks = breaks[
        (breaks - first > 2 * grain(first, span)) & (last - breaks > 2 * grain(last, span))
    ]
    margins = grain(breaks, span)
    smooth = np.r_[first, breaks + margins][:, None], np.r_[breaks - margins, last][:, None]
    suspects = np.concatenate([lo[~located], *(hidden_peaks(p, *smooth)[:, 0] for p in parts)])
    # As for sin(t)/t, a formula may fail at a single time.
    suspects = suspects[np.isfinite(evaluate(tree, [suspects]) + suspects)]
    return _fitted(lambda times: evaluate(tree, [times]), end, breaks, suspects, subject)


def _most_periods(tree: Tree, end: float) -> float:
    """Of any square wave in the expression."""
    counts = [_most_periods(part, end) for part in operands(tree)]
    if counts and tree[0] == "fraction":
        counts.append(float(np.ptp(evaluate(tree[1], [np.array([0, end])]))))
    return max(counts, default=0.0)


def _rough_cells(tree: Tree, first: float, last: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Intervals outside which the expression is smooth. Unless too many, they are single times."""
    lo, hi = np.array([[first]]), np.array([[last]])
    found = []
    while 0 < len(lo) <= 2 * MOST_PIECES:
        rough = enclose(tree, lo, hi).fault > 0
        finest = (hi - lo <= grain(lo, last - first) / 4)[:, 0]
        found.append(np.c_[lo, hi][rough & finest])
        lo, hi = halved(lo[rough & ~finest], hi[rough & ~finest], 0)
    cells = np.vstack([*found, np.c_[lo, hi]])
    return cells[:, 0], cells[:, 1]


def _merged(times: NDArray[Any], span: float) -> NDArray[Any]:
    """The middle of each cluster of ascending times that cannot be told apart."""
    apart = np.diff(times, prepend=-np.inf, append=np.inf) > 2 * np.r_[grain(times, span), 0]
    return times[apart[:-1]] / 2 + times[apart[1:]] / 2


def _of_table(given: Any, end: float, subject: str) -> Signal:
    times, values = _columns(given, subject)
    if times[-1] < times[0]:
        times, values = times[::-1], values[::-1]
    if np.any(np.diff(times) < 0):
        raise InputError(
            f"the times of {subject} are out of order at {times[np.argmin(np.diff(times))]:.12g}; "
            "sort them"
        )
    lo, hi = sorted((0.0, end))
    if times[0] > lo + SAME_TIME * abs(end) or times[-1] < hi - SAME_TIME * abs(end):
        raise InputError(
            f"{subject} is a table from t = {times[0]:.12g} to {times[-1]:.12g}, but the run goes "
            f"from 0 to {end:.12g}; add samples that cover it"
        )
    # Hold the outermost values across what rounding has left uncovered.
    times = np.r_[min(times[0], lo), times, max(times[-1], hi)]
    values = np.r_[values[0], values, values[-1]]
    kept = np.flatnonzero(np.diff(times) > 0) if times[0] < times[-1] else np.zeros(1, int)
    edges, starts, ends = np.r_[times[kept], times[-1]], values[kept], values[kept + 1]
    series = np.c_[starts / 2 + ends / 2, ends / 2 - starts / 2]
    with np.errstate(all="ignore"):
        slopes = (ends - starts) / np.diff(edges)
    breaks = np.pad((starts[1:] != ends[:-1]) | (slopes[1:] != slopes[:-1]), 1)
    return Signal(edges, series, np.zeros(len(kept)), breaks, np.zeros(len(edges))).window(0, end)


def _columns(given: Any, subject: str) -> tuple[NDArray[Any], NDArray[Any]]:
    try:
        times, values = map(np.asanyarray, given)
        if times.dtype.kind not in "iuf" or values.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"{subject} must be an expression in t, a callable of one time, or a table "
            "(times, values) of two arrays of numbers"
        ) from None
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise InputError(
            f"{subject} has times of the shape {times.shape} and values of the shape "
            f"{values.shape}; give one value for each time"
        )
    if not (finite := np.ma.filled(np.isfinite(times) & np.isfinite(values), False)).all():
        raise InputError(
            f"{subject} is NaN, Inf or masked in sample {np.argmin(finite)} (counted from 0); "
            "remove it"
        )
    values = np.asarray(values, complex)
    return np.asarray(times, float), values if values.imag.any() else values.real
