"""The rough size of a problem's operators, and scales that round nothing."""

from typing import Any

import numpy as np

from .._parallel.noise import noise
from .._parallel.petsc import product
from .._small.gram import safe_norms
from .._small.variables import middle
from .affine import AffineOperator
from .problem import Problem


def typical_size(problem: Problem, terms: AffineOperator[Any], rows: Any = True) -> float:
    """The factor by which the operator stretches noise in these rows, in the middle of the range.

    Collective.
    """
    layout, point = problem.layout, middle(problem.domain)[None]
    probe = noise(layout, 1)[:, 0] * rows
    image = 0 * probe
    for key, matrix in zip(terms.coefficients, terms.values(), strict=True):
        image = image + key.values(point)[0] * product(layout, matrix, probe)
    above, below = np.hypot.reduce(layout.comm.allgather(safe_norms(np.c_[image, probe])))
    return float(layout.comm.bcast(above / below if above else 0.0))


def power_of_two(size: float) -> float:
    """The largest power of two up to `size`, or 0. Dividing by it rounds nothing."""
    return float(np.ldexp(0.5, np.frexp(size)[1])) if size > 0 else 0.0
