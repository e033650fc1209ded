"""How a segment's allowance of error is shared, and how far in time each share reaches.

`rate` is the error allowed per unit of time, on each cell.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._krylov.residual import Residual
from .segment import Segment

_KRYLOV_SHARE = 0.45
_CUT_SHARE = 0.1
# The spill is only guessed beforehand. It aims at the first share, and may reach the second.
_SPILL_SHARES = (0.3, 0.85)
# No share needs to be smaller than this part of the rounding.
_ROUNDING_SHARE = 0.2
# Limits the cancellation in Q y, and the growth that one segment has to follow.
HIGHEST_PEAK = 30.0


def krylov_reach(residual: Residual, size: NDArray[Any], rate: NDArray[Any], scale: float) -> float:
    """The last time up to which the Krylov error is allowed, if q_{m+1} has this `size`."""
    with np.errstate(all="ignore"):
        size = np.maximum(size, 1e-3 * size.max()) if size.any() else size + 1
        tightest = (rate / size).min() * size.max()
        allowed = _allowed(residual, residual.times, _KRYLOV_SHARE * tightest, scale)
        good = (residual.krylov * size.max() <= allowed) & (residual.peak <= HIGHEST_PEAK)
    return float(residual.times[np.flatnonzero(good)[-1]])


def is_at_peak(residual: Residual, length: float) -> bool:
    """Whether the size of y, not the error, ends the segment."""
    return bool(length >= residual.times[residual.peak <= HIGHEST_PEAK][-1])


def spill_reach(segment: Segment, rate: NDArray[Any]) -> float:
    """The last station up to which the spill is allowed; infinite if it is at all of them."""
    stations, spilled = segment.spilled
    if not spilled.any():
        return np.inf
    allowed = _allowed(segment.residual, stations, _SPILL_SHARES[1] * rate.min(), segment.scale)
    good = spilled <= allowed
    return np.inf if good[-1] else float(stations[good].max(initial=0))


def spill_aim(segment: Segment, length: float, rate: NDArray[Any]) -> float:
    return float(_allowed(segment.residual, length, _SPILL_SHARES[0] * rate.min(), segment.scale))


def allowed_cut(segment: Segment, length: float, rate: NDArray[Any]) -> float:
    return float(_allowed(segment.residual, length, _CUT_SHARE * rate.min(), segment.scale))


def _allowed(residual: Residual, spans: Any, rate: float, scale: float) -> NDArray[Any]:
    """The error that one part may have committed by each time, for a start of norm 1."""
    rounding = np.interp(spans, residual.times, residual.rounding)
    with np.errstate(all="ignore"):
        relative = min(np.float64(rate) / scale, 1e100) if scale else 1e100
    return np.maximum(relative * spans, _ROUNDING_SHARE * rounding)
