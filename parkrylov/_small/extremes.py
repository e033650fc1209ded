"""The least and the greatest ‖q(x)‖ on each cell, from the Gram matrix of q's blocks."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import BETWEEN_SAMPLES, sample_cells
from .expansion import Expansion, Nodes, Space

_MOST_DESCENTS = 30
# A cell's search goes on while a step leaves less than this of the squared norm.
_FALLING = 0.8
# Of the polynomials at the samples, at a time. Several discs have millions of samples.
_MOST_VALUES = 1 << 22


def greatest_norms(space: Space, gram: NDArray[Any]) -> NDArray[Any]:
    if isinstance(space, Nodes):
        return space.norms(np.sqrt(gram.diagonal().real))
    _, squares = _sampled_squares(space, gram)
    triangle = _triangle(space, gram)
    upper = np.sqrt(squares.max(axis=1) + _noise(triangle))
    return np.minimum(upper + BETWEEN_SAMPLES * upper.max(), triangle)


def least_norms(expansion: Expansion, gram: NDArray[Any]) -> NDArray[Any]:
    """A norm can dip sharply between samples, so each cell is searched from its lowest one."""
    points, squares = _sampled_squares(expansion, gram)
    least, cells = squares.min(axis=1), np.arange(len(points))
    x, noise = points[cells, squares.argmin(axis=1)], _noise(_triangle(expansion, gram))
    for _ in range(_MOST_DESCENTS if len(expansion) > 1 else 0):
        x = _descended(expansion, gram, x, points[cells])
        found = _squares(expansion.values(x), gram)
        falling = (found < _FALLING * least[cells]) & (found > noise)
        least[cells] = np.minimum(least[cells], found)
        cells, x = cells[falling], x[falling]
        if not len(cells):
            break
    return np.sqrt(np.maximum(least - noise, 0))


def _descended(
    expansion: Expansion, gram: NDArray[Any], x: NDArray[Any], samples: NDArray[Any]
) -> NDArray[Any]:
    """A Gauss-Newton step along each axis, kept within the box around each cell's samples."""
    for axis, order in enumerate(np.eye(x.shape[1], dtype=int)):
        slopes = expansion.values(x, tuple(order))
        pull = ((slopes.conj() @ gram) * expansion.values(x)).sum(axis=1)
        steepness = _squares(slopes, gram)
        moved, box = x[:, axis] - pull / np.where(steepness > 0, steepness, 1), samples[..., axis]
        inside = np.clip(moved.real, box.real.min(axis=1), box.real.max(axis=1))
        if np.iscomplexobj(x):
            inside = inside + 1j * np.clip(moved.imag, box.imag.min(axis=1), box.imag.max(axis=1))
        x[:, axis] = inside / np.maximum(abs(inside), 1)
    return x


def _squares(values: NDArray[Any], gram: NDArray[Any]) -> NDArray[Any]:
    return np.einsum("pk,pk->p", values.conj() @ gram, values).real


def _triangle(expansion: Expansion, gram: NDArray[Any]) -> float:
    return float(np.sqrt(gram.diagonal().real) @ expansion.largest_values)


def _noise(triangle: float) -> float:
    """The rounding in a squared norm."""
    return float(16 * np.finfo(float).eps * triangle * triangle)


def _sampled_squares(expansion: Expansion, gram: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Points as cells by samples by parameters, and the squared norm at each."""
    points, values = _sampled(expansion)
    flat = points.reshape(-1, points.shape[-1])
    starts = range(len(values), len(flat), len(values))
    rest = [_squares(expansion.values(flat[k : k + len(values)]), gram) for k in starts]
    return points, np.concatenate([_squares(values, gram), *rest]).reshape(points.shape[:2])


@lru_cache(maxsize=2)
def _sampled(expansion: Expansion) -> tuple[NDArray[Any], NDArray[Any]]:
    """The points, and the values at as many of them as may be kept, as points by blocks."""
    points = sample_cells(expansion.families, expansion.degrees)
    kept = points.reshape(-1, points.shape[-1])[: _MOST_VALUES // len(expansion)]
    return points, expansion.values(kept)
