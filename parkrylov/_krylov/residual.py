"""How far the Krylov approximation Q y(s), y(s) = exp(sH) e_1, misses the differential equation.

Its residual is h_{m+1,m} y_m(s) q_{m+1}. The modulus is integrated over the whole span, since
on a stiff problem its value at the end says nothing about what came before.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.petsc import logged
from .._small.exponential import orbit

ROUNDOFF = np.finfo(float).eps / 2
# The relative error of a sum of vectors.
IN_THE_SUM = 8 * ROUNDOFF
# The grid resolves every rotation up to this s‖H‖. What lies beyond matters only for a small y_m.
_RESOLVED, _NEARLY_CONVERGED = 200.0, 1e-3
_OUT_OF_STEP = 1 - 1 / (50 * np.pi)


@dataclass(frozen=True)
class Residual:
    """Nondecreasing functions of the time s, for a start of norm 1. They may overflow."""

    times: NDArray[Any]
    # ∫ |h y_m|, to be multiplied by the size of q_{m+1}.
    krylov: NDArray[Any]
    # An estimate of the rounding in the products, the small exponential and the sum Q y.
    rounding: NDArray[Any]
    # The largest ‖y‖ so far.
    peak: NDArray[Any]


def integrate_residual(H: NDArray[Any], span: float, product_error: float) -> Residual:
    """The residual from 0 to `span`. `product_error` is that of L times a unit vector."""
    with logged("Small"), np.errstate(all="ignore"):
        times, y = orbit(H[:-1], span)
        sizes = np.nan_to_num(abs(y), nan=np.inf, posinf=np.inf)
        unresolved = times * np.linalg.norm(H, 1) > _RESOLVED
        if unresolved.any() and sizes[-1, unresolved.argmax()] < _NEARLY_CONVERGED:
            # A coarse grid may meet a rotation at whole periods only, so another lies beside it.
            others, y = orbit(H[:-1], _OUT_OF_STEP * span)
            places = (np.searchsorted(others, times, "right") - 1)[unresolved]
            sizes[:, unresolved] = np.fmax(sizes[:, unresolved], abs(y[:, places]))
        norms = np.sqrt((sizes**2).sum(axis=0))
        per_time = max(product_error, ROUNDOFF * np.linalg.norm(H, axis=0).max())
        in_the_sum = IN_THE_SUM * np.maximum.accumulate(sizes.sum(axis=0))
        return Residual(
            times,
            integral(times, abs(H[-1, -1]) * sizes[-1]),
            integral(times, 2 * per_time * norms) + in_the_sum,
            np.maximum.accumulate(norms),
        )


def integral(times: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """From the first time to each, along the last axis."""
    sums = np.cumsum(np.diff(times) * (values[..., 1:] + values[..., :-1]) / 2, axis=-1)
    return np.concatenate([np.zeros_like(sums[..., :1]), sums], axis=-1)
