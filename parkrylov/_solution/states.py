"""This rank's rows of one piece at one time and at many values of ε. All is collective."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._methods.piece import Piece
from .._small.ranges import Powers

_POINTS_AT_ONCE = 8


def states(piece: Piece, t: float, points: NDArray[Any], order: Powers) -> Iterator[NDArray[Any]]:
    """u or a derivative in ε."""
    if len(points) == 1 and not any(order):
        yield piece.state(t, points[0])
        return
    snapshot = piece.snapshot(t)
    # A few points at a time read the vectors once for all of them.
    for batch in np.array_split(points, -(-len(points) // _POINTS_AT_ONCE)):
        with np.errstate(over="ignore", invalid="ignore"):
            found = snapshot.coordinates(batch, order) @ snapshot.vectors.T
        yield from found


def velocities(piece: Piece, t: float, points: NDArray[Any], _: Powers) -> Iterator[NDArray[Any]]:
    return (piece.velocity(t, point) for point in points)
