"""The inner products and the norms of the columns of a tall array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

TINY = float(np.finfo(float).tiny)
# So many entries stay in cache between their weighting and their product.
_RUN_ENTRIES = 1 << 15


def gram_of(array: NDArray[Any], weights: NDArray[Any] | None = None) -> NDArray[Any]:
    """(W array)ᴴ (W array), where `weights` is a column that holds the diagonal of W."""
    gram = np.zeros((array.shape[1],) * 2, array.dtype)
    rows = max(_RUN_ENTRIES // array.shape[1], 256)
    for first in range(0, len(array), rows):
        run = slice(first, first + rows)
        part = array[run] if weights is None else array[run] * weights[run]
        gram += part.conj().T @ part
    return gram


def gram_of_arrays(arrays: Sequence[NDArray[Any]], weights: NDArray[Any] | None) -> NDArray[Any]:
    """The same for whole arrays of one shape, as if each were a column."""
    gram, (count, width) = np.zeros((len(arrays),) * 2, arrays[0].dtype), arrays[0].shape
    rows = max(4 * _RUN_ENTRIES // (len(arrays) * width), 256)
    for first in range(0, count, rows):
        run = slice(first, first + rows)
        part = np.concatenate([array[run] for array in arrays]).reshape(len(arrays), -1)
        if weights is not None:
            part *= weights[run].repeat(width)
        gram += part.conj() @ part.T
    return gram


def squares_of(array: NDArray[Any], weights: NDArray[Any] | None = None) -> NDArray[Any]:
    """The diagonal of the same, for a vector of weights."""
    squares, rows = np.zeros(array.shape[1]), max(_RUN_ENTRIES // array.shape[1], 256)
    metric = np.ones(len(array)) if weights is None else weights**2
    for first in range(0, len(array), rows):
        part = array[first : first + rows]
        squares += metric[first : first + rows] @ (part * part.conj()).real
    return squares


def safe_norms(rows: NDArray[Any]) -> NDArray[Any]:
    """The 2-norm of each column, safe from overflow and underflow."""
    sizes = abs(rows)
    peaks = sizes.max(axis=0, initial=TINY)
    return peaks * np.sqrt(np.sum((sizes / peaks) ** 2, axis=0))
