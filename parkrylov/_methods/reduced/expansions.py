"""Taylor expansions in ε about a few centres, for a model whose factorisations are costly.

A further degree costs a column in a block solve, where a further centre costs a factorisation and
single solves. The projection on all Taylor coefficients reaches far beyond their disc of
convergence. All is collective.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.petsc import SCALAR
from ..._small.ranges import Interval
from .basis import Basis
from .centre import Centre, advance
from .context import Context
from .system import Site

# One centre serves the values of ε over which a diagonal entry changes by this factor.
_SERVED = 230.0
# The first centre moves towards its end by this share of the way. That end has more slow modes.
_SOFTER = 0.4
# Rounds for each digit of the tolerance, and then for each digit by which an estimate misses it.
_FIRST_ROUNDS, _FURTHER_ROUNDS = 4.9, 3.5
_HIGHEST_DEGREE = 20
# The coefficients are not compressed, so there must not be more.
_MOST_VECTORS = 800
# What is new of a Taylor coefficient below this share is rounding.
_NEGLIGIBLE = 1e-9


def expand(context: Context, basis: Basis, excess_at: Callable[[NDArray[Any]], float]) -> bool:
    """Fill the basis, if this way pays. `excess_at` gives the estimate over its limit at one ε."""
    system, (part, *others) = context.system, context.system.problem.domain
    # More shifts, more parameters or an oscillation would each multiply the vectors.
    is_simple = len(context.clock.shifts) == system.order == 1 and not others
    if not (context.pool.is_costly and is_simple and isinstance(part, Interval) and part.radius):
        return False
    points, contrast = _placed(context, part)
    rounds = int(_FIRST_ROUNDS * -np.log10(context.relative))
    loads = (system.loads.values[system.loads.groups == k] for k in range(len(system.forcing) + 1))
    chains = sum(system.peak(each) > 0 for each in (system.initial.values, *loads))
    # Each vector is held by its centre, by the basis, and once more while that grows.
    column_bytes = 3 * system.layout.most_rows * SCALAR.itemsize
    fitting = min(_MOST_VECTORS, context.room // column_bytes)
    is_kept = len(points) // 2 <= context.pool.groups * context.pool.capacity
    if not is_kept or _vectors([rounds] * (len(points) // 2), chains) > fitting:
        return False
    # The error falls as that of conjugate gradients does, if the diagonal shows all of the change.
    rate = max((np.sqrt(contrast) - 1) / (np.sqrt(contrast) + 1), 0.1)
    degree = int(np.log(context.relative / 10) / (2 * np.log(rate)))
    expansions = _Expansions(context, basis, points)
    expansions.deepen([rounds] * len(expansions.centres), degree)
    before = np.inf
    while 1 < (excesses := np.array([excess_at(p[None]) for p in points[::2]])).max() < before / 2:
        before, degree = excesses.max(), degree + 3
        worst = np.maximum(np.maximum(excesses[:-1], excesses[1:]), 1)
        further = (worst > 1) * np.clip(_FURTHER_ROUNDS * np.log10(2 * worst), 2, 8).astype(int)
        if _vectors(further + expansions.rounds, chains) > fitting:
            break
        expansions.deepen(further, degree)
    return True


class _Expansions:
    def __init__(self, context: Context, basis: Basis, points: NDArray[Any]) -> None:
        self._context, self._basis = context, basis
        self.centres = [
            Centre(context, point[None], basis, _HIGHEST_DEGREE, step)
            for point, step in zip(points[1::2], np.diff(points)[::2], strict=True)
        ]
        self.rounds = np.zeros(len(self.centres), int)
        # By centre and degree, how many vectors the basis has had.
        self._given = np.zeros((len(self.centres), _HIGHEST_DEGREE + 1), int)

    def deepen(self, rounds: Sequence[int] | NDArray[Any], degree: int) -> None:
        """Take so many more rounds at each centre, and hand on the coefficients up to a degree."""
        context, basis, held = self._context, self._basis, 0
        (shift,), self.rounds = context.clock.shifts, self.rounds + rounds
        for done in range(max(rounds)):
            context.stop_if_asked()
            context.settings.progress(0.0, f"round {done + 1} of {max(rounds)} at the centres")
            busy = [each for each, count in zip(self.centres, rounds, strict=True) if done < count]
            advance(context, busy, [shift])
        new = []
        for centre, given in zip(self.centres, self._given, strict=True):
            found = [list(centre.basis.vectors.T), *centre.arnoldi(shift).displacements()]
            held += sum(map(len, found))
            for k, vectors in enumerate(found[: degree + 1]):
                new += vectors[given[k] :]
                given[k] = len(vectors)
        basis.include(new, _NEGLIGIBLE)
        context.has_news = True
        context.count_bytes(basis.bytes + held * basis.system.layout.most_rows * SCALAR.itemsize)


def _vectors(rounds: Sequence[int] | NDArray[Any], chains: int) -> int:
    return int(chains * np.sum((np.asarray(rounds) + 1) ** 2) / 4)


def _placed(context: Context, part: Interval) -> tuple[NDArray[Any], float]:
    """The ends, with the centres and their borders in turn between; and the contrast to a border.

    They are evenly spaced in the largest relative change of the pencil's diagonal.
    """
    system, shares = context.system, np.geomspace(1e-7, 0.5, 24)
    shares = np.r_[0, shares, 1 - shares[-2::-1], 1]
    values = part.lo * (1 - shares) + part.hi * shares

    def logs(value: Any) -> NDArray[Any]:
        weights = system.pencil(Site(context.clock.shifts[0], np.array([value])))
        return np.log(abs(weights) @ abs(system.diagonals) + 1e-300)

    lengths = [0.0, *(system.peak(b - a) for a, b in pairwise(map(logs, values)))]
    stiffening = system.summed(np.sum(logs(part.hi) - logs(part.lo), keepdims=True))[0]
    way = np.cumsum(lengths) + 1e-3 * shares
    count = int(np.ceil(way[-1] / np.log(_SERVED)))
    places = np.linspace(0, way[-1], 2 * count + 1)
    places[1] *= 1 - _SOFTER * (count > 1)
    places[2:-1:2] = (places[1:-2:2] + places[3::2]) / 2
    places = places if stiffening >= 0 else way[-1] - places[::-1]
    return np.interp(places, way, values), float(np.exp(np.diff(places).max()))
