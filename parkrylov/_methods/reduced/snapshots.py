"""What a basis must hold in order to reproduce a trajectory. Nothing here is collective."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .context import Context
from .full_solve import FullSolution

# Points on a ray near the imaginary axis, up to this rate over the earliest time.
_RATES, _ANGLE, _FASTEST = 8, 1.5, 4.0


def snapshots(context: Context, full: FullSolution, thresholds: NDArray[Any]) -> NDArray[Any]:
    """Columns in the full solution's basis, scaled so that a part of norm 1 just matters.

    The first are its states at the clock's times. The small model passes through the times that
    are not served too, and their effect on later ones lies in the Laplace transform at low rates.
    """
    clock, promise = context.clock, context.promise
    scales = full.allowed * thresholds[clock.bands]
    if not promise.earliest:
        return full.states / scales
    rates = 1 + np.geomspace(1, _FASTEST / promise.earliest, _RATES) * np.exp(1j * _ANGLE)
    nearest = clock.times.searchsorted(np.maximum(1 / abs(rates), promise.earliest))
    try:
        transforms = context.model(full.basis).transforms(full.point, rates) / scales[nearest]
    except np.linalg.LinAlgError:
        return full.states / scales
    return np.hstack([full.states / scales, transforms.real, transforms.imag])
