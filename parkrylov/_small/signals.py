"""A signal g(t): a piecewise polynomial on a run's span, perhaps with Dirac impulses.

The span goes from 0 to an end of either sign. An impulse acts just after its time, as seen from
0: an integral over part of the span holds one at its start, and none at its end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from .._errors import InputError
from .exponential import EPSILON

# Times this close, relatively, are one time that was computed in two ways.
SAME_TIME = 8 * EPSILON


@dataclass(frozen=True, eq=False)
class Signal:
    """On piece i, from `edges[i]` to `edges[i + 1]`, g is the Chebyshev series `series[i]`."""

    # In ascending order.
    edges: NDArray[Any]
    series: NDArray[Any]
    # For each piece, the mean distance from the function that the user gave, or more.
    misfits: NDArray[Any]
    # For each edge, whether g is not smooth there, and the weight of an impulse.
    breaks: NDArray[Any]
    impulses: NDArray[Any]
    # The expression that it fits, if it has one, with which it can go on to a later time.
    text: str = ""

    @property
    def end(self) -> float:
        return float(self.edges[0] or self.edges[-1])

    @property
    def degree(self) -> int:
        return self.series.shape[1] - 1

    @property
    def breakpoints(self) -> NDArray[Any]:
        """The inner times at which g or a derivative jumps, in ascending order."""
        return self.edges[self.breaks]

    @cached_property
    def steps(self) -> NDArray[Any]:
        """The jump at each edge. One within the error of the pieces beside it counts as none."""
        starts = self.series @ (-1.0) ** np.arange(self.degree + 1)
        steps = starts[1:] - self.series[:-1].sum(axis=1)
        doubt = 2 * self.misfits + 4 * EPSILON * abs(self.series).sum(axis=1)
        return np.pad(steps * (abs(steps) > doubt[:-1] + doubt[1:]), 1) * self.breaks

    def values(self, times: ArrayLike, side: Literal["left", "right"] = "right") -> NDArray[Any]:
        """The limits from one side, or from inside at the ends. Impulses are left out."""
        times = self._inside(times)
        pieces = self._pieces(times, side)
        return chebyshev_sums(self.series, pieces, self._local(times, pieces))

    def derivative(self) -> "Signal":
        """g', with an impulse at each jump of g."""
        if self.impulses.any():
            raise InputError(
                f"a signal jumps at t = {self.edges[self.impulses != 0][0]:.12g}, where its second "
                "derivative is needed; make it continuous, for example with a short ramp"
            )
        series = chebyshev.chebder(self.series, axis=1) * (2 / self._widths[:, None])
        # A polynomial of degree n varies by at most 2n times its largest modulus.
        misfits = self.misfits * (2 * (self.degree + 4) / self._widths)
        return Signal(self.edges, series, misfits, self.breaks, self.steps)

    @cached_property
    def slope(self) -> "Signal":
        """The derivative of g without its impulses."""
        return replace(self, impulses=0 * self.impulses).derivative()

    def error(self, times: ArrayLike) -> NDArray[Any]:
        """A bound on ∫|g − the user's function| from 0 to each time, as far as samples show."""
        return self._passed(np.diff(self.edges) * self.misfits, times)

    def area(self, times: ArrayLike) -> NDArray[Any]:
        """∫|g| from 0 to each time, with the impulses. For a complex g, ∫|Re g| + |Im g|."""
        times = self._inside(times)
        starts = self.impulses[1:] if self.end < 0 else self.impulses[:-1]
        total = self._passed(abs(starts), times)
        for part in self._one_signed:
            cut = part.refined(times.ravel())
            means = chebyshev.chebval(1, chebyshev.chebint(np.eye(self.degree + 1), lbnd=-1)) / 2
            total = total + cut._passed(abs(cut.series @ means) * np.diff(cut.edges), times)
        return total

    def variation(self, times: ArrayLike) -> NDArray[Any]:
        """The total variation from 0 to each time. It does not count g(0) as a jump."""
        return self.slope.area(times)

    def refined(self, times: NDArray[Any]) -> "Signal":
        """The same function, with further edges at these times."""
        new = np.unique(self._inside(times))
        new = new[self.edges[np.searchsorted(self.edges, new)] != new]
        places = np.searchsorted(self.edges, new)
        edges = np.insert(self.edges, places, new)
        parents = np.insert(np.arange(len(self.series)), places, places - 1)
        series, cut = self.series[parents], np.flatnonzero(np.isin(parents, places - 1))
        lo, hi = (self._local(edges[cut + k], parents[cut])[:, None] for k in (0, 1))
        x = (lo + hi) / 2 + (hi - lo) / 2 * chebyshev_nodes(self.degree + 1)
        series[cut] = chebyshev_coefficients(chebyshev_sums(self.series, parents[cut, None], x))
        breaks, impulses = (np.insert(each, places, 0) for each in (self.breaks, self.impulses))
        return Signal(edges, series, self.misfits[parents], breaks, impulses, self.text)

    def window(self, start: float, stop: float, unit: float = 1.0) -> "Signal":
        """s ↦ g(start + unit · s), for the times from `start` to `stop`. `unit` has either sign."""
        start, stop = ends = self.snapped(np.array([start, stop]))
        lo, hi = np.sort(ends)
        first = self._pieces(lo, "right")
        cut = self._slice(first, max(self._pieces(hi, "left"), first) + 1).refined(ends)
        first, last = np.searchsorted(cut.edges, [lo, hi])
        first = min(first, len(cut.series) - 1)
        cut = cut._slice(first, max(last, first + 1))
        edges = np.clip(cut.edges, lo, hi)
        breaks, impulses = np.pad(cut.breaks[1:-1], 1), cut.impulses * (edges != stop) / abs(unit)
        step = -1 if unit < 0 else 1
        series = cut.series * float(step) ** np.arange(self.degree + 1)
        parts = (edges - start) / unit + 0.0, series, cut.misfits, breaks, impulses
        ascending: list[Any] = [part[::step] for part in parts]
        return Signal(*ascending)

    def snapped(self, times: NDArray[Any]) -> NDArray[Any]:
        """The times, each moved onto an impulse that it misses only by rounding."""
        times, marks = self._inside(times), self.edges[self.impulses != 0]
        if not len(marks):
            return times
        nearest = marks[np.searchsorted(marks[:-1] / 2 + marks[1:] / 2, times)]
        return np.where(abs(nearest - times) <= SAME_TIME * abs(nearest), nearest, times)

    def record(self) -> dict[str, Any]:
        record = {"edges": self.edges, "series": self.series, "breaks": self.breaks.astype("u1")}
        optional = {"misfits": self.misfits, "impulses": self.impulses}
        return record | {"text": self.text} | {k: v for k, v in optional.items() if v.any()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Signal":
        edges, breaks = record["edges"], record["breaks"].astype(bool)
        misfits = record.get("misfits", np.zeros(len(edges) - 1))
        impulses = record.get("impulses", np.zeros(len(edges)))
        return cls(edges, record["series"], misfits, breaks, impulses, record["text"])

    @cached_property
    def _widths(self) -> NDArray[Any]:
        """For dividing by: that of an empty piece is infinite."""
        widths = np.diff(self.edges)
        return np.where(widths > 0, widths, np.inf)

    @cached_property
    def _one_signed(self) -> list["Signal"]:
        """The real and any imaginary part, with edges at their zeros."""
        parts = [self.series.real, self.series.imag][: 1 + np.iscomplexobj(self.series)]
        return [replace(self, series=part).refined(self._zeros(part)) for part in parts]

    def _zeros(self, series: NDArray[Any]) -> NDArray[Any]:
        x = -np.cos(np.linspace(0, np.pi, 2 if self.degree < 2 else 8 * self.degree))
        doubtful = np.flatnonzero(2 * abs(series[:, 0]) < abs(series).sum(axis=1))
        positive = series[doubtful] @ chebyshev.chebvander(x, self.degree).T > 0
        rows, cells = np.nonzero(positive[:, 1:] != positive[:, :-1])
        pieces, lo, hi = doubtful[rows], x[cells], x[cells + 1]
        for _ in range(14 * (self.degree > 1)):
            middle = (lo + hi) / 2
            same = (chebyshev_sums(series, pieces, middle) > 0) == positive[rows, cells]
            lo, hi = np.where(same, middle, lo), np.where(same, hi, middle)
        a, b = (abs(chebyshev_sums(series, pieces, end)) + 1e-300 for end in (lo, hi))
        shares = (1 + lo + (hi - lo) * (a / (a + b))) / 2
        return self.edges[pieces] + shares * np.diff(self.edges)[pieces]

    def _passed(self, amounts: NDArray[Any], times: ArrayLike) -> NDArray[Any]:
        """The sum of the amounts of the pieces that begin between 0 and each time."""
        step = -1 if self.end < 0 else 1
        counts = np.searchsorted(abs(self.edges[::step]), abs(self._inside(times)))
        return np.r_[0, np.cumsum(amounts[::step])][counts]

    def _slice(self, first: Any, last: Any) -> "Signal":
        pieces, ends = slice(first, last), slice(first, last + 1)
        marks = self.breaks[ends], self.impulses[ends]
        return Signal(self.edges[ends], self.series[pieces], self.misfits[pieces], *marks)

    def _inside(self, times: ArrayLike) -> NDArray[Any]:
        lo, hi = self.edges[[0, -1]]
        inside = np.clip(np.asarray(times, float), lo, hi)
        if not np.all(abs(inside - times) <= SAME_TIME * max(abs(lo), abs(hi))):
            raise InputError(f"a signal is known only from t = {lo:.12g} to {hi:.12g}; extend it")
        return inside

    def _pieces(self, times: Any, side: Literal["left", "right"]) -> Any:
        return np.searchsorted(self.edges[1:-1], times, side)

    def _local(self, times: NDArray[Any], pieces: NDArray[Any]) -> NDArray[Any]:
        return 2 * (times - self.edges[pieces]) / self._widths[pieces] - 1


def chebyshev_nodes(count: int) -> NDArray[Any]:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_coefficients(values: NDArray[Any]) -> NDArray[Any]:
    """The series through each row of values at the nodes. That of a constant is exact."""
    count, first = values.shape[1], values[:, :1]
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev_nodes(count), count - 1))
    return (values - first) @ inverse.T + first * np.eye(1, count)


def chebyshev_sums(series: NDArray[Any], rows: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """For each x, the series in its row, by Clenshaw's recurrence."""
    later = latest = np.zeros(np.shape(x))
    for k in range(series.shape[1] - 1, 0, -1):
        later, latest = series[rows, k] + 2 * x * later - latest, later
    return series[rows, 0] + x * later - latest
