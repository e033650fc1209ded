"""The grid of times on which the small model's error is estimated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TIMES_PER_DECADE, _LATE_TIMES = 10, 24
# Neighbouring shifts differ by at most this factor.
_SHIFT_RATIO = 150.0
# Not round, so that it is no rate of a model made up for a test.
_LOWEST_SHIFT = 60.1
# The highest shift is the stiffness over this.
_TOP = 30.0
# A shift σ serves the times around this over σ.
_REACH = 10.0


@dataclass(frozen=True)
class Clock:
    """Times τ that resolve every scale up to 1, and the shift that serves each."""

    times: NDArray[Any]
    shifts: NDArray[Any]
    bands: NDArray[Any]
    # Before the fastest mode has moved, a residual has had no time to become an error.
    ramp: NDArray[Any]

    @classmethod
    def of(cls, stiffness: float) -> "Clock":
        first = 0.01 / max(stiffness, 1.0)
        early = np.geomspace(first, 1, int(-np.log10(first) * _TIMES_PER_DECADE))
        # Uneven, so that no period hides between them.
        late = (np.arange(1, _LATE_TIMES + 1) / _LATE_TIMES) ** 1.1
        times = np.append(early[early < late[2]], late[2:])
        top = max(stiffness / _TOP, _LOWEST_SHIFT)
        gaps = int(np.ceil(np.log(top / _LOWEST_SHIFT) / np.log(_SHIFT_RATIO) - 0.2))
        shifts = np.geomspace(_LOWEST_SHIFT, top, gaps + 1)
        bands = abs(np.log(np.outer(times, shifts) / _REACH)).argmin(axis=1)
        return cls(times, shifts, bands, np.minimum(times * (stiffness + shifts[-1]), 1))

    def by_band(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each shift, the largest of the values at its times. NaN counts as infinite."""
        largest = np.zeros(len(self.shifts))
        np.maximum.at(largest, self.bands, np.where(np.isnan(values), np.inf, values))
        return largest
