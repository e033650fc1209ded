"""This rank's rows of one piece at many times and values of ε. All is collective."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._methods.piece import Piece
from .._methods.stepping.piece import KrylovPiece
from .._small.ranges import Powers
from .lifted import LiftedPiece

_POINTS_AT_ONCE = 8


def states(
    piece: Piece | LiftedPiece,
    times: Sequence[float],
    points: NDArray[Any],
    order: Powers,
    time_order: int = 0,
) -> Iterator[tuple[int, int, NDArray[Any]]]:
    """The numbers of each time and point, with u, u' or a derivative in ε, in any order."""
    if isinstance(piece, LiftedPiece):
        for i, j, rows in states(piece.free, times, points, order, time_order):
            yield i, j, rows + piece.lift(times[i], points[j], order, time_order)
    elif isinstance(piece, KrylovPiece) and not any(order):
        yield from piece.values(times, points, time_order)
    elif time_order or (len(points) == 1 and not any(order)):
        at = piece.velocity if time_order else piece.state
        for (i, t), (j, point) in product(enumerate(times), enumerate(points)):
            yield i, j, at(t, point)
    else:
        in_turn = enumerate(map(piece.snapshot, times))
        for i, snapshot in piece.snapshots(times) if isinstance(piece, KrylovPiece) else in_turn:
            # A few points at a time read the vectors once for all of them.
            for first in range(0, len(points), _POINTS_AT_ONCE):
                with np.errstate(over="ignore", invalid="ignore"):
                    weights = snapshot.coordinates(points[first : first + _POINTS_AT_ONCE], order)
                    found = weights @ snapshot.vectors.T
                yield from ((i, j, rows) for j, rows in enumerate(found, first))
