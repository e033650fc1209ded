"""The outputs and the error of a Krylov run, at every time and every ε."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.cells import locate_cell
from ..._small.coefficients import Fitted
from ..._small.convolution import convolve
from ..._small.expansion import Expansion
from ..._small.exponential import orbit_at
from ..._small.families import Family
from ..._small.ranges import Domain, Powers
from ..._small.recent import RecentArrays
from ..._small.signals import Signal
from ..._small.variables import Variable, Variables, derivative, to_unit
from .errors import CommittedErrors
from .trend import with_trend

# Times this close, relatively, are the same time spelled in two ways.
SAME_TIME = 2 * float(np.finfo(float).eps)
# Of the blocks and the errors at the times that were last asked for.
_KEPT_ENTRIES = 1 << 22


@dataclass(frozen=True)
class OutputSegment:
    """From τ = `start` on, the blocks of C u are C Q exp(sH) e_1, plus those of the `responses`."""

    start: float
    expansion: Expansion
    H: NDArray[Any]
    # C Q, as basis vectors by blocks by outputs.
    basis: NDArray[Any]
    # For a response, the input with whose signal exp(sH) e_1 is convolved.
    input: int | None = None
    responses: Sequence[Any] = ()

    @property
    def bytes(self) -> int:
        return self.H.nbytes + self.basis.nbytes + sum(each.bytes for each in self.responses)

    def blocks_at(self, taus: NDArray[Any], signals: Sequence[Signal], order: int) -> NDArray[Any]:
        """A derivative in τ of its own part, as times by blocks by outputs."""
        spans, signal = taus - self.start, None if self.input is None else signals[self.input]
        if signal is None:
            y = orbit_at(self.H, spans)
        else:
            y = convolve(self.H, np.eye(len(self.H))[0], signal, spans, self.start)
        for _ in range(order):
            y = self.H @ y
            if signal is not None:
                y[0] += signal.values(taus, "left")
                signal = signal.slope
        return np.tensordot(y.T, self.basis, 1)

    def record(self) -> dict[str, Any]:
        indices = np.array(self.expansion.indices)
        record = {"start": self.start, "indices": indices, "H": self.H, "basis": self.basis}
        responses = [each.record() | {"input": each.input} for each in self.responses]
        return record | ({"responses": responses} if responses else {})

    @classmethod
    def from_record(cls, record: dict[str, Any], families: tuple[Family, ...]) -> "OutputSegment":
        expansion, number = Expansion.of(families, record["indices"]), record.get("input")
        responses = [cls.from_record(each, families) for each in record.get("responses", ())]
        return cls(record["start"], expansion, record["H"], record["basis"], number, responses)


@dataclass(frozen=True)
class Mark:
    """What a state that the run has passed tells of the error."""

    tau: float
    # Its degree in each parameter.
    degrees: Powers
    # The error that it has on top of the run's, if it was compressed.
    error: float


@dataclass
class SteppingResult:
    """Implements `Result`. Its time is τ = t / `time_unit`, which starts at 0 and rises."""

    variables: Variables
    time_unit: float
    errors: CommittedErrors
    marks: list[Mark]
    segments: list[OutputSegment] = field(default_factory=list)
    # The promise has been seen to hold up to this τ.
    verified: float = 0.0
    # Those of the inputs in τ, if there are outputs.
    signals: Sequence[Signal] = ()
    # If this σ is given, the states, segments and errors are those of v = exp(−t σ(ε)) u.
    trend: Fitted | None = None

    @cached_property
    def domain(self) -> Domain:
        return tuple(each.range for each in self.variables)

    @cached_property
    def families(self) -> tuple[Family, ...]:
        return tuple(each.family for each in self.variables)

    @property
    def t_reached(self) -> float:
        return self.verified * self.time_unit + 0.0

    def outputs(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        of_v = partial(self._outputs, times, points)
        return with_trend(self.trend, of_v, times, points, (order, time_order))

    def error_table(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        def on_all_cells() -> tuple[NDArray[Any]]:
            marked = (self._marked(abs(t / self.time_unit)) for t in times.tolist())
            return (np.array([self.errors.at(tau)[0] + further for _, tau, further in marked]),)

        cells = [locate_cell(self.families, x) for x in to_unit(self.variables, points)]
        table = self._kept.get(self._key("errors", times.tobytes()), on_all_cells)[0][:, cells]
        return table * abs(self.factors(times, points)) if self.trend else table

    def error(self, t: float, point: NDArray[Any], order: Powers, time_order: int = 0) -> float:
        def of_v(*orders: Any) -> NDArray[Any]:
            return np.full((1, 1), self._error(t, point, *orders))

        at = np.array([t]), point[None], (order, time_order)
        return float(with_trend(self.trend, of_v, *at, abs).item())

    def factors(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        """u over v, as times by points."""
        rates = self.trend.values(points) if self.trend else np.zeros(len(points))
        return np.exp(np.outer(times, rates))

    def largest_norms(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        cells = map(self.cell_of, to_unit(self.variables, points))
        logs = [self.errors.log_sizes(abs(times / self.time_unit), cell) for cell in cells]
        return np.exp(np.hstack(logs)) * abs(self.factors(times, points))

    def cell_of(self, x: NDArray[Any]) -> slice:
        cell = locate_cell(self.families, x)
        return slice(cell, cell + 1)

    def coordinates(
        self, expansion: Expansion, tau: float, scale: float, points: NDArray[Any], order: Powers
    ) -> NDArray[Any]:
        """A derivative in ε of what multiplies each block of a state, as points by blocks."""

        def of_v(order: Powers, _: int) -> NDArray[Any]:
            return scale * derivative(self.variables, points, order, expansion.values)[None]

        return with_trend(self.trend, of_v, np.array([tau * self.time_unit]), points, (order, 0))[0]

    def record(self) -> dict[str, Any]:
        return {
            "scales": [{"scale": each.scale} for each in self.variables],
            "time_unit": self.time_unit,
            "verified": self.verified,
            "errors": self.errors.record(),
            "marks": marks_record(self.marks),
            "outputs": [segment.record() for segment in self.segments],
            "signals": [signal.record() for signal in self.signals],
            **({"trend": self.trend.record()} if self.trend else {}),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], domain: Domain) -> "SteppingResult":
        scales = [each["scale"] for each in record.get("scales", ())] or ["linear"] * len(domain)
        variables = tuple(map(Variable, domain, scales))
        families = tuple(each.family for each in variables)
        columns = (record["marks"][key].tolist() for key in ("taus", "degrees", "errors"))
        marks = [
            Mark(tau, tuple(degrees), error) for tau, degrees, error in zip(*columns, strict=True)
        ]
        segments = [OutputSegment.from_record(each, families) for each in record["outputs"]]
        errors = CommittedErrors.from_record(record["errors"])
        signals = [Signal.from_record(each) for each in record.get("signals", ())]
        trend: Any = Fitted.from_record(record["trend"]) if "trend" in record else None
        time_unit, verified = record["time_unit"], record["verified"]
        return cls(variables, time_unit, errors, marks, segments, verified, signals, trend)

    def _outputs(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int
    ) -> NDArray[Any]:
        # The blocks at these times serve every ε, so one more trace is one small product.
        expansion = self._kept.get(self._key("expansion"), self._whole_expansion)[0]
        width = self.segments[0].basis.shape[2]
        table = derivative(self.variables, points, order, expansion.values)
        step, parts = self._kept.room // 4 // (len(expansion) * width) + 1, []
        for some in (times[k : k + step] for k in range(0, len(times), step)):
            key = self._key("blocks", some.tobytes(), time_order)
            (blocks,) = self._kept.get(key, partial(self._blocks, expansion, some, time_order))
            parts.append((table @ blocks).reshape(len(points), len(some), width))
        return (parts[0] if len(parts) == 1 else np.hstack(parts)).swapaxes(0, 1)

    def _error(self, t: float, point: NDArray[Any], order: Powers, time_order: int) -> float:
        place, tau, further = self._marked(abs(t / self.time_unit))
        x = to_unit(self.variables, point[None])[0]
        factor = 1.0
        if time_order:
            tau, factor = max(tau, 1e-300), (self._pace(tau) / abs(self.time_unit)) ** time_order
        if not any(order):
            return factor * (float(self.errors.at(tau, self.cell_of(x))[0][0]) + further)
        # The error is nearly a polynomial of the state's degree, and so differentiates like one.
        error = factor * (self.errors.at(tau)[0].max() + further)
        degrees = next((m for m in self.marks[place:] if not m.error), self.marks[-1]).degrees
        for axis in np.flatnonzero(order):
            count, variable = order[axis], self.variables[axis]
            size = degrees[axis] + count + 3
            error *= sum(
                abs(weight * variable.family.values(x[axis, None], size, k)).max()
                for k, weight in variable.chain(point[axis, None], count).items()
            )
        return float(error)

    @cached_property
    def _kept(self) -> RecentArrays:
        return RecentArrays(_KEPT_ENTRIES)

    def _key(self, *what: Any) -> tuple[Any, ...]:
        """A run that goes on changes what has been kept."""
        return len(self.segments), len(self.marks), self.marks[-1].tau, self.verified, *what

    def _whole_expansion(self) -> tuple[Expansion, NDArray[Any]]:
        """One that holds those of all segments, and its indices."""
        parts = (part for each in self.segments for part in (each, *each.responses))
        indices = np.array(list(dict.fromkeys(k for part in parts for k in part.expansion.indices)))
        return Expansion.of(self.families, indices), indices

    def _blocks(self, whole: Expansion, times: NDArray[Any], order: int) -> tuple[NDArray[Any]]:
        """A derivative in time of C u, as the blocks of `whole` by times and outputs."""
        taus = np.minimum(times / self.time_unit, self.marks[-1].tau)
        places, rows = self._places(taus, order), {k: row for row, k in enumerate(whole.indices)}
        found = []
        for place in np.unique(places):
            among, segment = np.flatnonzero(places == place), self.segments[place]
            for part in (segment, *segment.responses):
                own = np.ix_(np.array([rows[k] for k in part.expansion.indices]), among)
                found.append((own, part.blocks_at(taus[among], self.signals, order)))
        dtype = np.result_type(*{values.dtype for _, values in found})
        blocks = np.zeros((len(whole), len(taus), found[0][1].shape[2]), dtype)
        for own, values in found:
            blocks[own] += values.swapaxes(0, 1)
        return (blocks.reshape(len(whole), -1) / self.time_unit**order,)

    def _marked(self, tau: float) -> tuple[int, float, float]:
        """The first mark from τ on; and if that is at τ, its very time and its own error."""
        place = bisect_left(self.marks, tau * (1 - SAME_TIME), key=lambda mark: mark.tau)
        mark = self.marks[min(place, len(self.marks) - 1)]
        return (
            (place, mark.tau, mark.error) if mark.tau <= tau * (1 + SAME_TIME) else (place, tau, 0)
        )

    def _places(self, taus: NDArray[Any], time_order: int) -> NDArray[Any]:
        """The segment of each time. The first holds only C u0, and a derivative may jump."""
        starts = [segment.start for segment in self.segments[2:]]
        later = np.searchsorted(starts, taus, "left" if time_order else "right")
        return (later + 1) * ((taus > 0) | bool(time_order)) * (len(self.segments) > 1)

    def _pace(self, tau: float) -> float:
        """By about this factor a derivative in τ raises the error."""
        place = int(self._places(np.array([tau]), 1)[0])
        segment, later = self.segments[place], self.segments[place + 1 : place + 2]
        span = (later[0].start if later else self.marks[-1].tau) - segment.start or 1.0
        parts = segment, *segment.responses
        return float(max(2 * np.linalg.norm(p.H, 1) + 8 * len(p.H) / span for p in parts))


def marks_record(marks: Iterable[Mark]) -> dict[str, Any]:
    taus, degrees, errors = zip(*((m.tau, m.degrees, m.error) for m in marks), strict=True)
    return {"taus": np.array(taus), "degrees": np.array(degrees), "errors": np.array(errors)}
