"""When to measure ‖u‖ inside a segment. The tolerance rests on the largest norm that was seen.

A solution that starts from rest may be largest far from any restart, and a small system's may be
zero at one for some ε. Under a trend the tolerance may dip anywhere.
"""

import numpy as np

from .context import Context
from .step import Times

_FRACTIONS = np.r_[1 / 64, 1 / 16, np.arange(1, 8) / 8]
# An input that can add less than this many times the size so far is not waited for.
_WORTH_A_LOOK = 30.0


def times_to_measure(context: Context, size: float) -> Times:
    """If ‖u‖ has been at least `size`. Collective."""
    peaks = []
    for load in context.inputs:
        assert load.signal
        signal, soon = load.signal, 1 / max(context.backend.norm, 8)
        if load.size * load.area(signal.edges[-1:])[0] > _WORTH_A_LOOK * size:
            kicks = signal.edges[[abs(signal.impulses).argmax()] * bool(signal.impulses.any())]
            peaks += [load.peak[1], *(kicks + soon)]
    is_dense = context.frame.trend or (context.is_small and (context.loads or context.fields == 2))
    fractions, peaks = _FRACTIONS if is_dense else np.empty(0), context.agreed(peaks)

    def within(start: float, end: float) -> list[float]:
        taus = np.union1d(peaks, start + (end - start) * fractions)
        return taus[(start < taus) & (taus < end)].tolist()

    return within
