"""Sparse polynomials on the unit set, and the interpolation that finds them for a function of ε."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, fft

from .expansion import Expansion
from .exponential import EPSILON
from .families import Chebyshev, Family
from .ranges import Powers
from .variables import Variables, from_unit, to_unit

MOST_DEGREE = 1024
# Coefficients that stop falling below this share of the function's size are its rounding noise.
_NOISE = 1e-12
_MOST_VALUES = 1 << 21


@dataclass(frozen=True)
class Polynomial(Mapping[Powers, Any]):
    """Σ c_k p_k(x) as the mapping from k to c_k, where p_k is a product from the `families`."""

    families: tuple[Family, ...]
    indices: tuple[Powers, ...]
    coefficients: tuple[complex, ...]
    # The largest distance on the unit set from the function that it stands for.
    error: float = field(default=0.0, compare=False)

    def __getitem__(self, index: Powers) -> Any:
        return self._terms[index]

    def __iter__(self) -> Iterator[Powers]:
        return iter(self.indices)

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def _terms(self) -> dict[Powers, complex]:
        return dict(zip(self.indices, self.coefficients, strict=True))

    @cached_property
    def _basis(self) -> Expansion:
        return Expansion(self.families, self.indices)

    @property
    def degrees(self) -> Powers:
        """The highest along each parameter."""
        return tuple(map(max, zip(*self.indices, strict=True)))

    @property
    def bound(self) -> float:
        """On its modulus, by the triangle inequality."""
        return float(np.abs(self.coefficients) @ self._basis.largest_values)

    def at(self, x: NDArray[Any], order: Powers | None = None) -> NDArray[Any]:
        """The value, or a derivative in x, at each point."""
        weights, entries = np.array(self.coefficients), len(x) * (len(self) + max(self.degrees))
        batches = np.array_split(x, entries // _MOST_VALUES + 1)
        return np.concatenate([self._basis.values(batch, order) @ weights for batch in batches])

    def truncated(self, allowed: float) -> "Polynomial":
        """Without the smallest terms, as many as keep the `error` within `allowed`."""
        sizes = np.abs(self.coefficients) * self._basis.largest_values
        order = np.argsort(sizes)
        count = np.searchsorted(np.cumsum(sizes[order])[:-1], allowed - self.error, "right")
        kept, error = np.sort(order[count:]), self.error + float(sizes[order[:count]].sum())
        indices, values = zip(*((self.indices[k], self.coefficients[k]) for k in kept), strict=True)
        return Polynomial(self.families, indices, values, error)


class Unresolved(Exception):
    """No polynomial within the limits fits. The function is roughest along `axis`, at `point`."""

    def __init__(self, axis: int, point: NDArray[Any], span: NDArray[Any]) -> None:
        # `span` holds two values of that parameter, on either side of the point.
        self.axis, self.point, self.span = axis, point, span


def interpolant(
    function: Callable[[NDArray[Any]], NDArray[Any]],
    variables: Variables,
    axes: Sequence[int],
    tests: NDArray[Any],
    accuracy: float,
    most_samples: int = _MOST_VALUES,
) -> tuple[Polynomial, float]:
    """A polynomial in x for a function of the points ε, and the function's largest modulus.

    The function depends only on `axes`. A tensor grid is doubled along each until the coefficients
    have fallen below `accuracy` times that modulus or into noise, and the fit holds at `tests`.
    """
    families, expected = tuple(each.family for each in variables), function(tests)
    counts = {axis: 8 for axis in axes if variables[axis].range.radius > 0}
    while True:
        nodes = [_nodes(family, counts.get(axis, 0)) for axis, family in enumerate(families)]
        points = from_unit(variables, np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1))
        values = function(points.reshape(-1, len(nodes))).reshape(points.shape[:-1])
        peak = float(max(abs(values).max(), abs(expected).max()))
        table = values
        for axis in counts:
            table = _transformed(families[axis], table, axis)
        floor = max(accuracy / 64, 2 * EPSILON) * peak
        tails = {axis: _tail(families[axis], table, axis, peak) for axis in counts}
        rough = [axis for axis, (tail, flat) in tails.items() if tail > floor and not flat]
        if not rough:
            noise = max([EPSILON * peak, *(2 * tail for tail, flat in tails.values() if flat)])
            indices, coefficients = _above(table, noise)
            some = slice(None, None, len(indices) * len(tests) // (8 * _MOST_VALUES) + 1)
            found = Polynomial(families, indices, coefficients).at(to_unit(variables, tests[some]))
            misfits = abs(found - expected[some])
            if misfits.max() <= max(accuracy / 4, 10 * _NOISE) * peak:
                error = float(2 * misfits.max() + 4 * noise)
                return Polynomial(families, indices, coefficients, error), peak
        counts |= {axis: 2 * counts[axis] for axis in rough or counts}
        too_many = prod(count + 1 for count in counts.values()) > most_samples
        if too_many or max(counts.values(), default=np.inf) > MOST_DEGREE:
            if rough:
                raise _roughest(points, values, max(rough, key=tails.__getitem__))
            worst = tests[some][misfits.argmax()]
            raise Unresolved(axes[0], worst, worst[[axes[0]] * 2])


def _nodes(family: Family, count: int) -> NDArray[Any]:
    if not count:
        return np.zeros(1)
    return np.cos(np.linspace(0, np.pi, count + 1)) if family is Chebyshev else family.probes(count)


def _transformed(family: Family, values: NDArray[Any], axis: int) -> NDArray[Any]:
    """Coefficients from the values at the nodes."""
    count = values.shape[axis]
    if family is not Chebyshev:
        return fft(values, axis=axis) / count
    weights = np.r_[0.5, np.full(count - 2, 0.5**0.5), 0.125**0.5] / (count - 1)
    return np.moveaxis(dct(np.moveaxis(values, axis, -1), type=1) * weights, -1, axis)


def _tail(family: Family, table: NDArray[Any], axis: int, peak: float) -> tuple[float, bool]:
    """The size of the last coefficients along an axis, and whether they are noise."""
    sizes = abs(np.moveaxis(table, axis, 0)).reshape(table.shape[axis], -1).max(axis=1)
    # On a circle, a pole inside shows in the last coefficients, which are those of x^-k.
    count = max(len(sizes) // (8 if family is Chebyshev else 4), 2)
    tail, before = float(sizes[-count:].max()), sizes[-3 * count : -count].max()
    return tail, bool(before <= 3 * tail <= 3 * _NOISE * peak)


def _above(table: NDArray[Any], noise: float) -> tuple[tuple[Powers, ...], tuple[complex, ...]]:
    kept = abs(table) > noise
    kept.flat[0] |= not kept.any()
    values = table[kept] if abs(table.imag).max() > 4 * noise else table[kept].real
    return tuple(map(tuple, np.argwhere(kept).tolist())), tuple(values.tolist())


def _roughest(points: NDArray[Any], values: NDArray[Any], axis: int) -> Unresolved:
    # The nodes are evenly spaced in an angle, of which the function is even about both ends.
    count = values.shape[axis]
    mirrored = np.pad(np.arange(count), 2, "reflect")
    differences = abs(np.diff(values.take(mirrored, axis), 4, axis))
    index: list[Any] = list(np.unravel_index(differences.argmax(), differences.shape))
    index[axis] = np.clip(index[axis] + np.arange(-2, 3), 0, count - 1)
    line = points[tuple(index)]
    return Unresolved(axis, line[2], line[[-1, 0], axis])
