"""Where in a range of ε the rates of a small system reach farthest to the right."""

from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ranges import Disc, Domain
from .variables import graded, place_of

_MOST_BOXES, _NUDGE = 240, 1e-6
# A box is cut while a rate in it may exceed the one at its centre by more than this.
_RESOLVED = 0.5


def summits(
    rates_at: Callable[[NDArray[Any]], NDArray[Any]],
    domain: Domain,
    known: list[NDArray[Any]],
    least: float,
    effort: float = 1.0,
) -> list[NDArray[Any]]:
    """The points at which the largest real part has a peak above `least`, the highest first.

    Beside the `known` points, it looks at the centres of boxes. A box is cut in three while any
    rate moves fast enough to rise within it, so a narrow window is found from far away. On a disc
    the peak lies on the rim. `effort` scales the number of boxes.
    """
    axes = [k for k, part in enumerate(domain) if part.radius > 0]
    points, heights = list(known), [rates_at(each).real.max(initial=-np.inf) for each in known]
    boxes: list[tuple[float, int, NDArray[Any], NDArray[Any], int]] = []

    def point_at(x: NDArray[Any]) -> NDArray[Any]:
        units = (
            np.exp(1j * np.pi * y) if isinstance(p, Disc) else y
            for p, y in zip(domain, x, strict=True)
        )
        return np.array([graded(p).from_unit(y) for p, y in zip(domain, units, strict=True)])

    def look(x: NDArray[Any], widths: NDArray[Any]) -> None:
        points.append(point_at(x))
        heights.append((rates := rates_at(points[-1])).real.max(initial=-np.inf))
        moves = np.zeros((len(domain), len(rates)))
        for k in axes:
            others = rates_at(point_at(x + _NUDGE * widths * (np.arange(len(x)) == k)))
            gaps = abs(rates[:, None] - others).min(axis=1, initial=np.inf)
            moves[k] = (gaps - 1e-14 * abs(rates)).clip(0) / _NUDGE
        hopes = rates.real + 2 * moves.sum(axis=0)
        if (hope := hopes.max(initial=-np.inf)) > max(least, heights[-1] + _RESOLVED):
            # Wide boxes come first, so that a rate that is merely fast takes no other's turn.
            urge = (
                widths.prod()
                * np.log1p(hope - max(least, heights[-1]))
                * (1 + 9 * (heights[-1] > least))
            )
            heappush(boxes, (-urge, len(points), x, widths, int(moves[:, hopes.argmax()].argmax())))

    for x in np.linspace(-0.8, 0.8, 5) if len(axes) == 1 else [0.0] * bool(axes):
        look(np.full(len(domain), x), np.full(len(domain), 0.2 if len(axes) == 1 else 1.0))
    while boxes and len(points) - len(known) < effort * _MOST_BOXES / np.sqrt(len(axes)):
        *_, x, widths, axis = heappop(boxes)
        step = (np.arange(len(x)) == axis) * widths * 2 / 3
        for side in (-1, 0, 1):
            look(x + side * step, widths - step)
    return _peaks(domain, points, np.array(heights), least)


def _peaks(
    domain: Domain, points: list[NDArray[Any]], heights: NDArray[Any], least: float
) -> list[NDArray[Any]]:
    """Those above `least` from which the way to each higher one leads past a lower point."""
    places = np.array([place_of(domain, each) for each in points])
    found: list[int] = []
    for k in np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > least)]:
        lower = places[heights < heights[k] - _RESOLVED]
        # A point lies between two others if it sees them at an obtuse angle.
        angles = (np.sum((lower - places[k]) * (lower - places[j]).conj(), axis=1) for j in found)
        if all(np.any(each.real < 0) for each in angles):
            found.append(k)
    return [points[k] for k in found]
