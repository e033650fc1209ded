"""The modes of a system whose rates have gaps, one group of them at a time.

One eigendecomposition would lose the slow rates beside the huge ones. Chang's transformation makes
the matrix block diagonal first, by two iterations that gain the width of the gap in each step.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .exponential import EPSILON
from .ladder import Ladder
from .modes import Modes, modes

_GAP, _MOST_STEPS = 1e3, 12
# Rates that are spread wider than this lose too much to rounding, whatever the accuracy.
GRADED = 1e13


def separated(system: Ladder, accuracy: float) -> Modes | None:
    """None if there are no such gaps. The fast unknowns must come last."""
    try:
        found = _modes(replace(system, lift=None), accuracy, is_fast=False)
    except np.linalg.LinAlgError:
        return None
    if found is None or system.lift is None:
        return found
    return replace(found, vectors=system.lift @ found.vectors)


def _modes(system: Ladder, accuracy: float, is_fast: bool) -> Modes | None:
    G, rates = system.generator, abs(system.generator.diagonal())
    # Rates below 1 are all alike in a run of length 1.
    below = np.maximum.accumulate(rates)[:-1].clip(1)
    gaps = np.minimum.accumulate(rates[::-1])[::-1][1:] / below
    if not gaps.max(initial=0) > _GAP:
        unit = max(1 / np.linalg.norm(np.linalg.inv(G), 1), 1.0) if is_fast else 1.0
        if not (spread := np.linalg.norm(G, 1) / unit) < GRADED:
            return None
        parts = np.eye(len(G)), G / unit, system.drives / unit, system.start, system.forcing
        found = modes(*parts, shift=np.sqrt(spread) + np.e, hermitian=False, accuracy=accuracy)
        return found and replace(found, rates=found.rates * unit, drives=found.drives * unit)

    cut = int(gaps.argmax()) + 1
    (G11, G12), (G21, G22) = (np.hsplit(rows, [cut]) for rows in np.vsplit(G, [cut]))
    inverse = np.linalg.inv(G22)
    # The fast unknowns follow the slow ones as L x, and kick them by H times their distance.
    L = _fixed_point(lambda L: inverse @ (L @ G11 + L @ G12 @ L - G21), 0 * G21)
    slow, fast = G11 + G12 @ L, G22 - L @ G12
    inverse = np.linalg.inv(fast)
    H = _fixed_point(lambda H: (G12 + slow @ H) @ inverse, 0 * G12)
    data = np.column_stack([system.start, system.drives])
    distances = data[cut:] - L @ data[:cut]
    groups = (slow, data[:cut] - H @ distances, is_fast), (fast, distances, True)
    first, last = (
        _modes(Ladder(matrix, own[:, 0], own[:, 1:], system.forcing), accuracy, flag)
        for matrix, own, flag in groups
    )
    if first is None or last is None:
        return None
    back = np.block([[np.eye(cut), H], [L, np.eye(len(L)) + L @ H]])
    rates, start, drives = (
        np.concatenate([getattr(first, key), getattr(last, key)])
        for key in ("rates", "start", "drives")
    )
    vectors = back @ block_diag(first.vectors, last.vectors)
    return Modes(vectors, rates, start, drives, system.forcing, first.real and last.real)


def _fixed_point(step: Callable[[NDArray[Any]], NDArray[Any]], x: NDArray[Any]) -> NDArray[Any]:
    for _ in range(_MOST_STEPS):
        x, before = step(x), x
        if abs(x - before).max() <= 16 * EPSILON * abs(x).max():
            return x
    raise np.linalg.LinAlgError("the gap is too narrow")
