"""A function of ε as piecewise polynomials that are orthonormal for the distribution of ε.

The fit is dimension-adaptive sparse interpolation (Gerstner and Griebel, Computing 71, 2003),
checked at random points that it has not used. Its error is measured as a root mean square, which
bounds the errors of the mean and of the standard deviation. Nothing here is collective.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from .._errors import ComputationError
from .._small.ranges import Powers
from .marginals import Area
from .segments import Segment

# Points by parameters -> points by components.
Function: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]
# The function's values, times the roots of their weights -> a function from errors, one in each
# row, to their sizes in units of the tolerance.
Tolerance: TypeAlias = Callable[[NDArray[Any]], Function]

_MOST_EVALUATIONS = 40_000
_TEST_POINTS = 64
_CHUNK_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Surrogate:
    """Term j is `coefficients[j]` times, for each parameter k, the polynomial of degree
    `degrees[j, k]` on the segment `axes[k][places[j, k]]`."""

    axes: list[list[Segment]]
    places: NDArray[Any]
    degrees: NDArray[Any]
    coefficients: NDArray[Any]

    def masses(self, axis: int) -> NDArray[Any]:
        """The probability of each segment of one parameter."""
        masses = np.array([segment.mass for segment in self.axes[axis]])
        return masses / masses.sum()

    def weights(self, axes: Sequence[int] | None = None) -> NDArray[Any]:
        """The probability of each term's segments, of all parameters or of these."""
        weights = np.ones(len(self.places))
        for axis in range(len(self.axes)) if axes is None else axes:
            weights *= self.masses(axis)[self.places[:, axis]]
        return weights

    def mean(self) -> NDArray[Any]:
        return (self.weights() * ~self.degrees.any(axis=1)) @ self.coefficients

    def deviations(self) -> NDArray[Any]:
        """Rows whose squares sum to the variance, so that nothing cancels."""
        constant = ~self.degrees.any(axis=1, keepdims=True)
        return np.sqrt(self.weights())[:, None] * (self.coefficients - constant * self.mean())

    def values(self, points: NDArray[Any], coefficients: NDArray[Any]) -> NDArray[Any]:
        """The sum of the terms with these coefficients, as components by real points."""
        values = np.empty((coefficients.shape[1], len(points)), coefficients.dtype)
        for chunk in _chunks(len(points), len(coefficients)):
            terms = 1.0
            for axis, row in enumerate(self.axes):
                tables = [segment.values(points[chunk, axis]) for segment in row]
                first = np.cumsum([0, *map(len, tables)])[self.places[:, axis]]
                terms = terms * np.vstack(tables)[first + self.degrees[:, axis]]
            values[:, chunk] = coefficients.T @ terms
        return values


def fit(
    function: Function, tolerance: Tolerance, axes: list[list[Segment]], most: int | None = None
) -> Surrogate:
    """Fit on each product of segments, and halve a segment whose degree runs out."""
    axes, evaluations, most = [list(row) for row in axes], 0, most or _MOST_EVALUATIONS

    def counted(points: NDArray[Any]) -> NDArray[Any]:
        nonlocal evaluations
        evaluations += len(points)
        if evaluations > most:
            raise _too_rough(f"{most} values of eps")
        values = function(points)
        if not np.isfinite(values).all():
            raise ComputationError("overflow: the solution is past the largest number")
        return values

    cells: dict[tuple[Segment, ...], _Cell] = {}
    while (key := next((key for key in product(*axes) if key not in cells), None)) is not None:
        cell = _Cell(counted, key)
        axis = cell.refine(tolerance)
        if axis is None:
            cells[key] = cell
        elif isinstance(key[axis].marginal, Area):
            raise _too_rough(f"degree {key[axis].highest_degree}")
        else:
            place = axes[axis].index(key[axis])
            axes[axis][place : place + 1] = [half for half in key[axis].halves() if half.mass > 0]

    final = [cells[key] for key in product(*axes)]
    places = np.array(list(product(*(range(len(row)) for row in axes))))
    return Surrogate(
        axes,
        np.repeat(places, [len(cell.degrees) for cell in final], axis=0),
        np.vstack([cell.degrees for cell in final]),
        np.vstack([cell.orthonormal_coefficients() for cell in final]),
    )


class _Cell:
    """The interpolant on one product of segments, as a sum of Newton polynomials."""

    def __init__(self, function: Function, segments: tuple[Segment, ...]) -> None:
        self._function, self._segments = function, segments
        self._rows: dict[Powers, int] = {}
        self.degrees = np.zeros((0, len(segments)), int)
        # Half the test points ignore the distribution, to see large errors where mass is small.
        rng = np.random.default_rng(0)
        tests, weights = [], np.ones(_TEST_POINTS)
        for segment in segments:
            chances = (segment.weights + 1 / len(segment.weights)) / 2
            strata = (rng.permutation(_TEST_POINTS) + rng.random(_TEST_POINTS)) / _TEST_POINTS
            tests.append(np.cumsum(chances)[:-1].searchsorted(strata))
            weights *= (segment.weights / chances)[tests[-1]]
        self._tests = np.transpose(tests)
        self._test_weights = np.sqrt(weights / weights.sum())[:, None]
        self._test_values = self._evaluate(self._tests)
        self._surpluses = self._test_values[:0]

    def refine(self, tolerance: Tolerance) -> int | None:
        """Add terms until the fit passes its test; else give the axis whose degree ran out."""
        size_of = tolerance(self._test_weights * self._test_values)
        # Few parameters give few new points at a time, so look further ahead.
        reach = {1: 8, 2: 2}.get(len(self._segments), 1)
        origin = (0,) * len(self._segments)
        self._add([origin])
        frontier = {origin: np.inf}
        while frontier:
            sizes = np.array(list(frontier.values()))
            threshold = sizes.max() / 3
            if np.hypot.reduce(sizes) <= 0.5:
                errors = self._test_values - self._interpolate(self._tests)
                if np.hypot.reduce(size_of(self._test_weights * errors)) <= 0.5:
                    break
                # Terms that vanish by symmetry can hide larger ones behind them.
                threshold = 0
            layer = [index for index, size in frontier.items() if size >= threshold]
            new: list[Powers] = []
            for _ in range(reach):
                for index in layer:
                    frontier.pop(index, None)
                layer = self._successors(layer, set(new))
                new += layer
            for axis, segment in enumerate(self._segments):
                if any(index[axis] > segment.highest_degree for index in new):
                    return axis
            self._add(new)
            if layer:
                frontier.update(zip(layer, size_of(self._surpluses[-len(layer) :]), strict=True))
        return None

    def orthonormal_coefficients(self) -> NDArray[Any]:
        coefficients = self._surpluses
        for axis, segment in enumerate(self._segments):
            entries = [
                (segment.newton_coefficients[index[axis], k], self._rows[_at(index, axis, k)], row)
                for index, row in self._rows.items()
                for k in range(index[axis] + 1)
            ]
            values, rows, columns = zip(*entries, strict=True)
            coefficients = sparse.csr_matrix((values, (rows, columns))) @ coefficients
        return coefficients

    def _successors(self, indices: list[Powers], pending: set[Powers]) -> list[Powers]:
        """The new indices just above these, all of whose predecessors are in."""
        above = {
            _at(index, axis, index[axis] + 1)
            for index in indices
            for axis, segment in enumerate(self._segments)
            if index[axis] + 1 < len(segment.nodes)
        }

        def known(index: Powers) -> bool:
            return index in self._rows or index in pending

        return [
            index
            for index in sorted(above)
            if not known(index)
            and all(known(_at(index, a, k - 1)) for a, k in enumerate(index) if k)
        ]

    def _add(self, indices: list[Powers]) -> None:
        """Interpolate at more points. Each index must come after its predecessors."""
        if not indices:
            return
        degrees = np.array(indices)
        nodes = np.empty_like(degrees)
        for axis, segment in enumerate(self._segments):
            segment.grow_to(degrees[:, axis].max())
            nodes[:, axis] = np.array(segment.chosen)[degrees[:, axis]]
        values = self._evaluate(nodes)
        for chunk in _chunks(len(nodes), len(nodes)):
            residuals = values[chunk] - self._interpolate(nodes[chunk])
            block = self._newton(degrees[chunk], nodes[chunk])
            surpluses = linalg.solve_triangular(block, residuals, lower=True)
            self._surpluses = np.vstack([self._surpluses, surpluses])
            self.degrees = np.vstack([self.degrees, degrees[chunk]])
        self._rows |= {index: row for row, index in enumerate(indices, len(self._rows))}

    def _evaluate(self, nodes: NDArray[Any]) -> NDArray[Any]:
        columns = [segment.nodes[nodes[:, k]] for k, segment in enumerate(self._segments)]
        return self._function(np.stack(columns, axis=1))

    def _newton(self, degrees: NDArray[Any], nodes: NDArray[Any]) -> NDArray[Any]:
        """Nodes by polynomials."""
        table = np.ones(1)
        for axis, segment in enumerate(self._segments):
            table = table * segment.newton[:, nodes[:, axis]][degrees[:, axis]]
        return table.T

    def _interpolate(self, nodes: NDArray[Any]) -> NDArray[Any]:
        return np.vstack(
            [
                self._newton(self.degrees, nodes[chunk]) @ self._surpluses
                for chunk in _chunks(len(nodes), len(self.degrees))
            ]
        )


def _at(index: Powers, axis: int, degree: int) -> Powers:
    return (*index[:axis], degree, *index[axis + 1 :])


def _chunks(count: int, entries_each: int) -> Iterator[slice]:
    step = max(_CHUNK_ENTRIES // max(entries_each, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))


def _too_rough(limit: str) -> ComputationError:
    return ComputationError(
        f"the statistics did not reach their tolerance within {limit}; give them a larger rtol, "
        "or a narrower distribution"
    )
