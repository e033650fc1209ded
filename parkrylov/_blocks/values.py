"""From the blocks of a state to its values at some points. Nothing here is collective."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import kernel


def weighted_sums(array: NDArray[Any], weights: NDArray[Any], scale: float) -> NDArray[Any]:
    """`scale` times the first columns of `array` times `weights`, which has a row for each."""
    library, (count, points) = kernel.library(), weights.shape
    is_real = array.dtype == weights.dtype == float
    if library and is_real and points == 1 and array.strides[1] == array.itemsize:
        # BLAS is slow on such short rows, and would leave the scale to a second pass.
        assert count <= array.shape[1]
        out, weights = np.empty((len(array), 1)), np.ascontiguousarray(weights)
        rows = kernel.Block(kernel.address(array), array.strides[0] // array.itemsize)
        with_avx2 = kernel.lanes() >= 4
        library.parkrylov_weigh(
            rows, len(array), kernel.address(weights), count, scale, kernel.address(out), with_avx2
        )
        return out
    # BLAS is far quicker on whole rows, so what lies past the blocks gets the weight 0.
    weights = np.pad(weights, ((0, array.shape[1] - count), (0, 0)))
    if np.iscomplexobj(weights) and not np.iscomplexobj(array):
        # Spares numpy a complex copy of the blocks.
        out = (array @ np.ascontiguousarray(weights).view(float)).view(complex)
    else:
        out = array @ weights
    out *= scale
    return out
