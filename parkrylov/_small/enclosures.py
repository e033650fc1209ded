"""Interval arithmetic on real expressions: it finds the poles, kinks and peaks that samples miss.

Boxes are given by their lower and upper corners, each an array of boxes by variables.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .expressions import OPERATIONS, Tree, evaluate, operands

# A switch between branches, and a pole, a branch point or a value that is not defined.
KINK, SINGULAR = 1, 2

_FOLLOWED, _HALVINGS = 256, 44


class Enclosure(NamedTuple):
    """Bounds on the values in each box, up to rounding, and 0 where it is shown to be analytic."""

    lo: Any
    hi: Any
    fault: Any


@np.errstate(all="ignore")
def enclose(tree: Tree, lo: NDArray[Any], hi: NDArray[Any]) -> Enclosure:
    if not operands(tree):
        ends = (np.broadcast_to(evaluate(tree, corner.T), len(lo)) for corner in (lo, hi))
        return Enclosure(next(ends), next(ends), np.zeros(len(lo), int))
    name, parts = tree[0], [enclose(part, lo, hi) for part in operands(tree)]
    # Away from the places below, each operation is monotone in each operand.
    corners = [OPERATIONS[name](*corner) for corner in product(*(part[:2] for part in parts))]
    least, most = np.min(corners, axis=0), np.max(corners, axis=0)
    a, b = parts[0], parts[-1]
    kink = edge = pole = np.zeros(len(lo), bool)
    whole = name == "**" and isinstance(tree[2], float) and tree[2].is_integer()
    if name in ("abs", "cosh") or whole and tree[2] > 0 and tree[2] % 2 == 0:
        least = np.where(_holds(a, 0), float(name == "cosh"), least)
    if name in ("abs", "step"):
        kink = _holds(a, 0)
    elif name in ("min", "max"):
        kink = _holds(Enclosure(a.lo - b.hi, a.hi - b.lo, 0), 0)
    elif name == "fraction":
        kink = _meets(a, 0, 1)
        least, most = np.where(kink, 0, least), np.where(kink, 1, most)
    elif name in ("sin", "cos"):
        peak = np.pi / 2 * (name == "sin")
        most = np.where(_meets(a, peak, 2 * np.pi), 1, most)
        least = np.where(_meets(a, peak + np.pi, 2 * np.pi), -1, least)
    elif name == "tan":
        pole = _meets(a, np.pi / 2, np.pi)
    elif name == "/" or whole and tree[2] < 0:
        pole = _holds(a if whole else b, 0)
    elif name in ("log", "log10", "sqrt", "**") and not whole:
        edge = _holds(a, 0) | (a.lo < 0)
    elif name in ("asin", "acos"):
        edge = _holds(a, -1) | _holds(a, 1)
    pole = pole | np.isnan(least)
    fault = np.max([KINK * kink, SINGULAR * (edge | pole), a.fault, b.fault], axis=0)
    return Enclosure(np.where(pole, -np.inf, least), np.where(pole, np.inf, most), fault)


def halved(lo: NDArray[Any], hi: NDArray[Any], axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each box as two, one after the other. A side that spans decades is cut at their middle."""
    a, b = lo[:, axis], hi[:, axis]
    wide = (a > 0) & (b / 4 > a) | (b < 0) & (a / 4 < b)
    middle = np.where(wide, np.sign(a) * np.sqrt(abs(a)) * np.sqrt(abs(b)), a / 2 + b / 2)
    lo, hi = np.repeat(lo, 2, axis=0), np.repeat(hi, 2, axis=0)
    hi[::2, axis] = lo[1::2, axis] = middle
    return lo, hi


@np.errstate(all="ignore")
def hidden_peaks(tree: Tree, lo: NDArray[Any], hi: NDArray[Any]) -> NDArray[Any]:
    """Points that close in on the boxes whose bounds most exceed the values at their corners.

    What interval arithmetic overrates shrinks with the box, but a narrow peak keeps its height.
    """
    points = [lo[:0]]
    axes = np.flatnonzero((lo < hi).any(axis=0)).tolist() if operands(tree) else []
    for axis in axes * _HALVINGS:
        lo, hi = halved(lo, hi, axis)
        bounds = enclose(tree, lo, hi)
        excess = bounds.hi - bounds.lo - abs(evaluate(tree, hi.T) - evaluate(tree, lo.T))
        followed = np.argsort(-excess)[:_FOLLOWED]
        lo, hi = lo[followed], hi[followed]
        points.append(lo / 2 + hi / 2)
    return np.vstack(points)


def _holds(part: Enclosure, value: float) -> NDArray[Any]:
    return (part.lo <= value) & (value <= part.hi) & (part.lo < part.hi)


def _meets(part: Enclosure, value: float, period: float) -> NDArray[Any]:
    """Whether it holds `value` plus some multiple of the period."""
    first, last = np.ceil((part.lo - value) / period), np.floor((part.hi - value) / period)
    return (first <= last) & (part.lo < part.hi)
