"""Fit a function of time by polynomial pieces, and find where it is not smooth, from samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .exponential import EPSILON
from .signals import Signal, chebyshev_coefficients, chebyshev_nodes, chebyshev_sums

Function = Callable[[NDArray[Any]], NDArray[Any]]

MOST_PIECES = 200_000
# Evenly spaced samples that every piece must match. No pulse wider than their spacing is missed.
GRID = 20_011
_NODES, _DEGREE = 20, 15
_ROUNDING, _UNDERFLOW = 16 * EPSILON, 1e-300
# A fit with a larger relative error has met a pole.
_UNBOUNDED = 1e-4


def grain(times: Any, span: Any) -> NDArray[Any]:
    """The distance below which two times are not told apart."""
    return 4 * np.spacing(np.maximum(abs(times), EPSILON * span))


def fit_signal(
    function: Function, edges: NDArray[Any], suspects: NDArray[Any], subject: str
) -> Signal:
    """The function between the first and the last edge. The other `edges` are known breaks.

    A piece that does not fit to rounding is cut at a break if it holds one, and else halved.
    It must also match the grid, the `suspects`, and all that its ancestors saw.
    """
    span = edges[-1] - edges[0]
    times = np.r_[edges[0] + span * (np.arange(GRID) + 0.381966) / GRID, suspects]
    seen = function(times)
    scale = abs(seen[:GRID]).mean()
    left, right, breaks = edges[:-1], edges[1:], [edges[1:-1]]
    done: list[tuple[NDArray[Any], ...]] = []
    while len(left):
        if len(left) + sum(len(part[0]) for part in done) > MOST_PIECES:
            raise InputError(
                f"{subject} needs over {MOST_PIECES} pieces: it is noisy, or changes too often, as "
                f"near t = {np.median(left):.6g}; give it as a table, or shorten the run"
            )
        width, middle = right - left, left / 2 + right / 2
        # The value at an edge may belong to the next piece.
        lo = np.minimum(left + grain(left, span), middle)
        hi = np.maximum(right - grain(right, span), middle)
        nodes = middle[:, None] + width[:, None] / 2 * np.r_[chebyshev_nodes(_NODES), -1, 1]
        nodes = np.clip(nodes, lo[:, None], hi[:, None])
        values = function(nodes.ravel()).reshape(nodes.shape)
        # Rounding the time changes the value too.
        spread = abs(values - values[:, :1]).max(axis=1)
        noise = _ROUNDING * (abs(values).max(axis=1) + spread * (abs(middle) / width))
        # It is the integral of the error that counts, so a narrow piece may err more.
        allowed = np.maximum(noise, _ROUNDING * scale * np.maximum(1, span / 16 / width))
        allowed += _UNDERFLOW
        series = chebyshev_coefficients(values[:, :_NODES])
        tails = np.cumsum(abs(series[:, ::-1]), axis=1)[:, ::-1]
        dropped = (tails <= allowed[:, None] / 2) | (np.arange(_NODES) > _DEGREE)
        dropped[:, 0] = False
        misfits = np.max(tails * dropped, axis=1)
        series = (series * ~dropped)[:, : _DEGREE + 1]

        times, seen = np.r_[times, lo, hi], np.r_[seen, values[:, -2], values[:, -1]]
        owners = np.maximum(np.searchsorted(left, times, "right") - 1, 0)
        inside = (times >= lo[owners]) & (times <= hi[owners])
        times, seen, owners = times[inside], seen[inside], owners[inside]
        x = 2 * (times - left[owners]) / width[owners] - 1
        np.maximum.at(misfits, owners, abs(chebyshev_sums(series, owners, x) - seen))
        good = (misfits <= allowed) | (width <= 4 * grain(middle, span))
        done.append((left[good], series[good], (2 * misfits + noise)[good]))
        scale = max(scale, float(abs(series[good, 0]) @ width[good] / span))

        times = np.r_[times[~good[owners]], nodes[~good, :_NODES].ravel()]
        seen = np.r_[seen[~good[owners]], values[~good, :_NODES].ravel()]
        places, found = break_in(function, lo[~good], hi[~good], noise[~good] / 4)
        cuts = np.where(found, places, middle[~good])
        breaks.append(cuts[found])
        left, right = np.c_[left[~good], cuts].ravel(), np.c_[cuts, right[~good]].ravel()
    starts, series, misfits = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(starts)
    edges = np.r_[starts[order], edges[-1]]
    return _assembled(edges, series[order], misfits[order], np.concatenate(breaks), subject)


def break_in(
    function: Function, lo: NDArray[Any], hi: NDArray[Any], noise: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each interval, the place of a jump in a low derivative, and whether there is one.

    The search follows the largest fourth difference on finer and finer grids. That falls by 16 in
    a halving where the function is smooth, and by 4 or less at a break.
    """
    places, found = lo.copy(), np.zeros(len(lo), bool)
    active = np.flatnonzero(lo < hi)
    times = np.linspace(lo[active], hi[active], 5, axis=1)
    values = function(times.ravel()).reshape(times.shape)
    before, falls, level = np.zeros(len(active)), np.zeros(len(active), int), 0
    while len(active):
        between = times[:, :-1] / 2 + times[:, 1:] / 2
        more = function(between.ravel()).reshape(between.shape)
        woven = [0, 5, 1, 6, 2, 7, 3, 8, 4]
        times, values = np.c_[times, between][:, woven], np.c_[values, more][:, woven]
        differences = abs(np.diff(values, 4))
        window = differences.argmax(axis=1)[:, None] + np.arange(5)
        times, values = (np.take_along_axis(each, window, 1) for each in (times, values))
        size, level = differences.max(axis=1), level + 1
        falls = (falls + 1) * (size < before / 10)
        finest = times[:, 4] - times[:, 0] <= grain(times[:, 2], (hi - lo)[active])
        ended = finest | (size <= noise[active]) | (falls > 1)
        inner = (times[:, 0] > lo[active]) & (times[:, 4] < hi[active])
        places[active], found[active] = times[:, 2], inner & (falls < 2) & (finest | (level > 4))
        active, times, values, before, falls = (
            each[~ended] for each in (active, times, values, size, falls)
        )
    return places, found


def _assembled(
    edges: NDArray[Any], series: NDArray[Any], misfits: NDArray[Any], breaks: Any, subject: str
) -> Signal:
    widths = np.diff(edges)
    if misfits @ widths > _UNBOUNDED * (abs(series).sum(axis=1) @ widths):
        raise InputError(
            f"{subject} has a pole, or a pulse too narrow for double precision, near "
            f"t = {edges[np.argmax(misfits * widths)]:.12g}; give a bounded signal"
        )
    series = series[:, : np.flatnonzero(series.any(axis=0)).max(initial=0) + 1]
    signal = Signal(edges, series, misfits, np.isin(edges, breaks), np.zeros(len(edges)))
    # A jump is placed only to within a grain.
    misplaced = abs(signal.steps) * grain(edges, edges[-1] - edges[0])
    misfits = misfits + (misplaced[:-1] + misplaced[1:]) / widths
    return Signal(edges, series, misfits, signal.breaks, signal.impulses)
