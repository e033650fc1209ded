"""A partition of the unit set into cells. Errors and norms are tracked cell by cell."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .families import Family

# By the number of parameters: cells along each, and the most samples across one cell.
_RESOLUTION = {1: (32, 1024), 2: (8, 5), 3: (4, 4), 4: (2, 4), 5: (2, 3)}
MAX_PARAMETERS = max(_RESOLUTION)

_SAMPLES_PER_DEGREE = 4

# By Bernstein's inequality, the norm of a polynomial sampled this densely exceeds its samples
# by at most this share of its maximum.
BETWEEN_SAMPLES = 0.09


def sample_cells(families: tuple[Family, ...], degrees: tuple[int, ...]) -> NDArray[Any]:
    """Points that resolve polynomials of these degrees, as cells by samples by parameters."""
    count, most = _RESOLUTION[len(families)]
    axes = [
        family.cells(count, min(2 + _SAMPLES_PER_DEGREE * degree // count, most))
        for family, degree in zip(families, degrees, strict=True)
    ]
    cells = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1, 1)
    samples = np.indices([axis.shape[1] for axis in axes]).reshape(len(axes), 1, -1)
    return np.stack([axis[c, s] for axis, c, s in zip(axes, cells, samples, strict=True)], axis=-1)


def locate_cell(families: tuple[Family, ...], point: NDArray[Any]) -> int:
    count = _RESOLUTION[len(families)][0]
    along = [family.locate(x, count) for family, x in zip(families, point, strict=True)]
    return int(np.ravel_multi_index(along, [count] * len(families)))
