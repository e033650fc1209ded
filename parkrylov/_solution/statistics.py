"""Statistics over independent random parameters, of the state and of the outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._methods.piece import Piece, Snapshot
from .._parallel.collective import collective, largest, on_root, summed
from .._problem.problem import Problem
from .._small.ranges import Disc, Domain
from .arguments import by_tile, checked_levels, clipped
from .marginals import Marginal, marginals
from .quantiles import quantiles
from .segments import Segment, segments
from .surrogate import Function, Surrogate, fit

# Where the solution is far smaller than its own error, a fit this much better than that is enough.
# That takes a polynomial in ε: other solutions are rough at the size of their error.
_SHARE_OF_ERROR = 0.01
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, repr=False)
class OutputStatistics:
    """Statistics of y = C u. The axes of t come first, the outputs last. Not collective."""

    _surrogate: Surrogate
    _tolerances: NDArray[Any]
    _shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"<statistics of outputs of shape {self._shape}>"

    @property
    def mean(self) -> NDArray[Any]:
        return self._surrogate.mean().reshape(self._shape)

    @property
    def std(self) -> NDArray[Any]:
        """The standard deviation."""
        return _norms(self._surrogate.deviations()).reshape(self._shape)

    @property
    def variance(self) -> NDArray[Any]:
        """The mean of |y - mean|²."""
        return self.std**2

    def quantile(self, q: ArrayLike) -> NDArray[Any]:
        """The values below which the outputs lie with probability q, whose axes come first."""
        levels = checked_levels(q)
        found = quantiles(self._surrogate, levels.ravel(), self._tolerances)
        return found.reshape(levels.shape + self._shape)

    @property
    def sobol_first(self) -> NDArray[Any]:
        """The share of the variance that each parameter explains alone; parameters come first.

        NaN where an output varies by less than its tolerance.
        """
        return self._shares(_explained_alone)

    @property
    def sobol_total(self) -> NDArray[Any]:
        """Like `sobol_first`, but with all the interactions of each parameter."""
        return self._shares(_unexplained_without)

    def _shares(self, deviations: Callable[[Surrogate, int], NDArray[Any]]) -> NDArray[Any]:
        std = self.std.ravel()
        std = np.where(std > self._tolerances, std, np.nan)
        axes = range(len(self._surrogate.axes))
        parts = np.array([_norms(deviations(self._surrogate, axis)) for axis in axes])
        return ((parts / std) ** 2).reshape(-1, *self._shape)


def output_statistics(
    problem: Problem,
    pieces: Sequence[Piece],
    outputs: Function,
    gains: NDArray[Any],
    times: NDArray[Any],
    distribution: Any,
    rtol: float,
) -> OutputStatistics:
    """`outputs` gives points by (times and outputs); `gains` are the norms of C's rows."""
    laws = marginals(distribution, problem.domain, max(rtol, problem.rtol))
    axes = _axes(laws, problem.domain, pieces)
    floors = np.outer(_floors(problem, pieces, times.ravel(), axes), gains).ravel() + _TINY

    def tolerance(values: NDArray[Any]) -> Function:
        allowed = rtol * _norms(values) + floors
        return lambda errors: np.max(abs(errors) / allowed, axis=1)

    surrogate = fit(outputs, tolerance, axes)
    tolerances = rtol * np.hypot(abs(surrogate.mean()), _norms(surrogate.deviations())) + floors
    return OutputStatistics(surrogate, tolerances, (*times.shape, len(gains)))


def state_moments(
    problem: Problem, pieces: Sequence[Piece], t: float, distribution: Any, rtol: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """This rank's rows of the mean and of the standard deviation. Collective."""
    comm = problem.layout.comm
    with collective(comm):
        laws = marginals(distribution, problem.domain, max(rtol, problem.rtol))
    mass, mean, std = 0.0, np.zeros(1), np.zeros(1)
    for piece in pieces:
        with collective(comm):
            axes = _axes(laws, problem.domain, [piece])
        share = comm.bcast(np.prod([sum(segment.mass for segment in row) for row in axes]))
        if share > 0:
            own_mean, own_std = _piece_moments(problem, piece, t, axes, rtol)
            mass += share
            new, old, shift = share / mass, 1 - share / mass, own_mean - mean
            mean = mean + new * shift
            std = np.hypot(np.sqrt(old) * std, np.sqrt(new) * own_std)
            std = np.hypot(std, np.sqrt(old * new) * abs(shift))
    return mean, std


def _piece_moments(
    problem: Problem, piece: Piece, t: float, axes: list[list[Segment]], rtol: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    comm, snapshot = problem.layout.comm, piece.snapshot(t)
    scale = max(largest(comm, abs(snapshot.vectors).max(initial=0)), _TINY)
    blocks = np.array_split(snapshot.vectors, len(snapshot.vectors) // 4096 + 1)
    local: Any = sum((rows / scale).conj().T @ (rows / scale) for rows in blocks)
    gram = summed(comm, local)

    def moments() -> tuple[NDArray[Any], Any]:
        floor = _floors(problem, [piece], np.array([t]), axes)[0] / scale
        surrogate = _fit_coordinates(snapshot, piece.domain, gram, axes, rtol, floor)
        return surrogate.mean(), np.linalg.qr(surrogate.deviations(), "r")

    mean, factor = on_root(comm, moments)
    return snapshot.vectors @ mean, np.concatenate([_norms(factor @ rows.T) for rows in blocks])


def _fit_coordinates(
    snapshot: Snapshot,
    domain: Domain,
    gram: NDArray[Any],
    axes: list[list[Segment]],
    rtol: float,
    floor: float,
) -> Surrogate:
    """A fit of the coordinates, with errors measured by the vectors that they multiply."""
    squares, directions = np.linalg.eigh(gram)
    root = directions.conj() * np.sqrt(squares.clip(0))

    def tolerance(values: NDArray[Any]) -> Function:
        allowed = rtol * _norms(_norms(values @ root)) + floor + _TINY
        return lambda errors: _norms((errors @ root).T) / allowed

    def coordinates(points: NDArray[Any]) -> NDArray[Any]:
        return snapshot.coordinates(clipped(points, domain), (0,) * len(domain))

    return fit(coordinates, tolerance, axes)


def _axes(laws: list[Marginal], domain: Domain, pieces: Sequence[Piece]) -> list[list[Segment]]:
    """The segments of each parameter in the part of `domain` that the pieces cover."""
    graded = not _is_polynomial(pieces)
    axes = []
    for axis, (law, whole) in enumerate(zip(laws, domain, strict=True)):
        cuts = [-np.inf, np.inf]
        if not isinstance(whole, Disc) and whole.radius > 0:
            parts: list[Any] = [piece.domain[axis] for piece in pieces]
            outer = {whole.lo: -np.inf, whole.hi: np.inf}
            cuts = [outer.get(end, end) for part in parts for end in (part.lo, part.hi)]
        spans_zero = isinstance(whole, Disc) or whole.lo * whole.hi <= 0
        axes.append(segments(law, cuts, graded and not spans_zero))
    return axes


def _floors(
    problem: Problem, pieces: Sequence[Piece], times: NDArray[Any], axes: list[list[Segment]]
) -> NDArray[Any]:
    """For each time, an error of the state that is not worth going below."""
    likely = [max(row, key=lambda segment: segment.mass) for row in axes]
    point = np.array([[segment.nodes[np.argmax(segment.weights)] for segment in likely]])
    ((tile, _),) = by_tile([piece.domain for piece in pieces], point)
    piece = pieces[tile]
    point, order = clipped(point, piece.domain)[0], (0,) * len(axes)
    errors = np.array([piece.error(t, point, order) for t in times.tolist()])
    return problem.atol + (_SHARE_OF_ERROR if _is_polynomial(pieces) else 1) * errors


def _is_polynomial(pieces: Sequence[Piece]) -> bool:
    return all(piece.method == "krylov" for piece in pieces)


def _explained_alone(surrogate: Surrogate, axis: int) -> NDArray[Any]:
    """Rows whose squares sum to the variance of the mean over all the other parameters."""
    others = [k for k in range(len(surrogate.axes)) if k != axis]
    kept = ~surrogate.degrees[:, others].any(axis=1)
    places, degrees = surrogate.places[kept, axis], surrogate.degrees[kept, axis]
    terms = (surrogate.weights(others)[:, None] * surrogate.coefficients)[kept]
    table = np.zeros((places.max() + 1, degrees.max() + 1, terms.shape[1]), terms.dtype)
    np.add.at(table, (places, degrees), terms)
    table[:, 0] -= surrogate.mean()
    return np.vstack(np.sqrt(surrogate.masses(axis))[:, None, None] * table)


def _unexplained_without(surrogate: Surrogate, axis: int) -> NDArray[Any]:
    """Rows whose squares sum to the mean of the variance along this parameter."""
    others = [k for k in range(len(surrogate.axes)) if k != axis]
    flat = surrogate.degrees[:, axis] == 0
    within = (np.sqrt(surrogate.weights())[:, None] * surrogate.coefficients)[~flat]
    # Terms that are flat along the axis may still differ between its segments.
    labels = np.c_[surrogate.places[:, others], surrogate.degrees[:, others], flat][flat]
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    masses = surrogate.masses(axis)
    table = np.zeros((groups.max() + 1, len(masses), within.shape[1]), within.dtype)
    terms = np.sqrt(surrogate.weights(others))[:, None] * surrogate.coefficients
    table[groups, surrogate.places[flat, axis]] = terms[flat]
    table -= (masses @ table)[:, None]
    return np.vstack([within, *(np.sqrt(masses)[:, None] * table)])


def _norms(rows: NDArray[Any]) -> NDArray[Any]:
    """The 2-norm of each column, safe from overflow and underflow."""
    sizes = abs(rows)
    peaks = sizes.max(axis=0, initial=_TINY)
    return peaks * np.sqrt(np.sum((sizes / peaks) ** 2, axis=0))
