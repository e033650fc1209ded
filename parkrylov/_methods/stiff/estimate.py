"""From the residual of a trajectory to its error. Nothing here is collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .sampling import Clock

# Squares of norms beyond this would overflow.
LARGEST_STATE = 1e140


def column_norms(columns: NDArray[Any]) -> NDArray[Any]:
    """2-norms, with infinity for a column that is too large or not a number."""
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms < LARGEST_STATE, norms, np.inf)


def allowance(states: NDArray[Any], rtol: float, atol: float) -> NDArray[Any]:
    """The error that the promise allows at each of the ascending times of these columns."""
    return atol + rtol * np.maximum.accumulate(column_norms(states)) + 1e-150


@dataclass(frozen=True)
class Gauge:
    """The error that a unit of sketched residual was seen to cause, by place and by shift."""

    # In the unit set, as points by parameters.
    places: NDArray[Any]
    gains: NDArray[Any]

    def errors(self, clock: Clock, place: NDArray[Any], residuals: NDArray[Any]) -> NDArray[Any]:
        """The error at each of the clock's times, with the worst gains of the nearest places."""
        distances = np.linalg.norm(self.places - place, axis=1)
        nearest = np.argsort(distances, kind="stable")[: 2 * len(place)]
        return errors_from(clock, self.gains[nearest].max(axis=0), residuals)


def errors_from(clock: Clock, gains: NDArray[Any], residuals: NDArray[Any]) -> NDArray[Any]:
    return gains[clock.bands] * clock.ramp * column_norms(residuals)
