"""Exponentials of small dense matrices. Every rank computes them.

`expm` and the orbits are accurate relative to the norm of the matrix, which suits a Krylov step.
They lose the digits of slow modes beside fast ones, which `modes` and `ladder` keep: on
diag(−1e12, −1), from the fourth on.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from numpy.typing import NDArray

EPSILON = float(np.finfo(float).eps)
_TAYLOR_TERMS = 18


def expm(matrix: NDArray[Any]) -> NDArray[Any]:
    """The exponential of a dense matrix."""
    # Left to scale by itself, scipy overflows on a stiff 2×2 matrix in some releases, and makes
    # a hundred times the rounding that we allow for in others. Some lose digits from order 400 on.
    squarings = max(int(np.frexp(np.linalg.norm(matrix, 1))[1]), 0)
    library = scipy.linalg if len(matrix) < 400 else scipy.sparse.linalg
    result = library.expm(matrix * 0.5**squarings)
    for _ in range(squarings):
        result = result @ result
    return result


def orbit_at(matrix: NDArray[Any], times: NDArray[Any]) -> NDArray[Any]:
    """exp(sH) e_1 for each s ≥ 0 as a column, at the price of one exponential."""
    longest = float(times.max()) or 1.0
    step = longest * 0.5 ** max(int(np.frexp(longest * np.linalg.norm(matrix, 1))[1]), 0)
    counts, rests = np.divmod(times, step)
    columns = first = np.eye(len(matrix), 1, dtype=matrix.dtype)
    for term in range(_TAYLOR_TERMS, 0, -1):
        columns = first + matrix @ columns * (rests / term)
    jump = expm(matrix * step)
    while True:
        counts, odd = np.divmod(counts, 2)
        columns[:, odd > 0] = jump @ columns[:, odd > 0]
        if not counts.any():
            return columns
        jump = jump @ jump


def orbit(matrix: NDArray[Any], span: float, points: int = 64) -> tuple[NDArray[Any], NDArray[Any]]:
    """Times s from 0 to `span`, and exp(sH) e_1 at each as a column.

    Each doubling of s gets so many `points`, a power of two, so the grid sees a stiff start as
    well as the end. Entries may overflow.
    """
    octaves = int(np.ceil(np.log2(max(span * float(np.linalg.norm(matrix, 1)), 1))))
    start = span / 2**octaves
    jump = expm(matrix * (start / points))
    uniform = np.eye(len(matrix), 1, dtype=matrix.dtype)
    while uniform.shape[1] < points:
        uniform = np.hstack([uniform, jump @ uniform])
        jump = jump @ jump
    fractions = np.arange(points) / points
    times, columns = [start * fractions], [uniform]
    for _ in range(octaves):
        later = jump @ uniform
        times.append(start * (1 + fractions))
        columns.append(later)
        uniform = np.hstack([uniform[:, ::2], later[:, ::2]])
        jump = jump @ jump
        start *= 2
    return np.concatenate([*times, [span]]), np.hstack([*columns, jump[:, :1]])
