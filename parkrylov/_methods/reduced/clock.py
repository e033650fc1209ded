"""The times at which the small model is examined, and the shift that serves each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.forcing import Forcing

_TIMES_PER_DECADE = 10
# Evenly spread times: for a decay, under inputs, and for oscillations.
_LATE_TIMES, _DRIVEN_TIMES, _OSCILLATING_TIMES = 24, 48, 160
# Neighbouring shifts differ by at most this factor.
_SHIFT_RATIO = 150.0
# Not round, so that it is no rate of a model made up for a test.
_LOWEST_SHIFT = 60.1
# A lone shift is this over the geometric mean of the first and the last time that are served.
_MIDDLE = 8.01
# The highest shift is the stiffness over this.
_TOP = 30.0
# A shift σ serves the times around this over σ.
_REACH = 10.0
# Rounding blurs a shorter lag after a time near 1.
_SHORTEST_LAG = 1e-13


@dataclass(frozen=True)
class Clock:
    """Ascending times τ up to 1. They resolve every scale of time after the start, and after the
    later moments at which the signals change most on that scale.
    """

    times: NDArray[Any]
    # How long each time lies after the event that it looks at.
    lags: NDArray[Any]
    shifts: NDArray[Any]
    bands: NDArray[Any]
    # Before the fastest mode has moved, a residual has had no time to become an error.
    ramp: NDArray[Any]

    @classmethod
    def of(
        cls,
        stiffness: float,
        order: int,
        forcing: Forcing,
        earliest: float,
        is_singular: bool,
        share: float = 1.0,
    ) -> "Clock":
        """With a singular M a residual acts at once, so the shifts reach the first time.

        A start that the user's norm sees only a `share` of is outgrown so much sooner.
        """
        first = 0.01 * max(share / max(stiffness, 1.0), earliest / 100)
        early = np.geomspace(first, 1, int(-np.log10(first) * _TIMES_PER_DECADE))
        count = _OSCILLATING_TIMES if order > 1 else _DRIVEN_TIMES if forcing else _LATE_TIMES
        # Uneven, so that no period hides between them.
        late = (np.arange(1, count + 1) / count) ** 1.1
        times = lags = np.append(early[early < late[2]], late[2:])
        if earliest:
            times = lags = np.union1d(times, [0, earliest])
        if forcing:
            after = early[early > _SHORTEST_LAG][::2]
            events = forcing.busiest(after).ravel()
            times, kept = np.unique(np.append(times, events), return_index=True)
            lags = np.append(lags, np.tile(after, len(forcing)))[kept]
        top = _REACH / first if is_singular else stiffness / _TOP
        top = max(min(top, _LOWEST_SHIFT / (100 * earliest)) if earliest else top, _LOWEST_SHIFT)
        gaps = int(np.ceil(np.log(top / _LOWEST_SHIFT) / np.log(_SHIFT_RATIO) - 0.2))
        shifts = np.geomspace(_LOWEST_SHIFT, top, gaps + 1)
        if earliest and not gaps and order == 1:
            shifts = np.clip([_MIDDLE / np.sqrt(earliest)], _LOWEST_SHIFT / 2, 2 * _LOWEST_SHIFT)
        bands = abs(np.log(np.outer(np.maximum(lags, first), shifts) / _REACH)).argmin(axis=1)
        ramp = np.minimum(lags * (stiffness + shifts[-1]), 1) ** order
        return cls(times, lags, shifts, bands, 1.0 * (times > 0) if is_singular else ramp)

    def split(self) -> "Clock":
        """With two shifts in the place of a lone one, for a model with many rates in its reach."""
        (shift,) = self.shifts
        bands = 1 * (self.lags < _MIDDLE / shift)
        return replace(self, shifts=shift * np.array([0.3, 6.0]), bands=bands)

    def by_band(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each shift, the largest of the values at its times. NaN counts as infinite."""
        largest = np.zeros(len(self.shifts))
        np.maximum.at(largest, self.bands, np.where(np.isnan(values), np.inf, values))
        return largest
