"""The outputs and the error of a Krylov run, at every time and every ε."""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.cells import locate_cell
from ..._small.expansion import Expansion
from ..._small.exponential import orbit_at
from ..._small.families import Family, family_of
from ..._small.ranges import Domain, Powers
from ..._small.variables import linear, to_unit
from .errors import CommittedErrors

# Times this close, relatively, are the same time spelled in two ways.
SAME_TIME = 2 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class OutputSegment:
    """From τ = `start` on, the blocks of C u are C Q exp(sH) e_1."""

    start: float
    expansion: Expansion
    H: NDArray[Any]
    # C Q, as basis vectors by blocks by outputs.
    basis: NDArray[Any]

    def blocks_at(self, taus: NDArray[Any]) -> NDArray[Any]:
        """Times by blocks by outputs."""
        return np.tensordot(orbit_at(self.H, taus - self.start).T, self.basis, 1)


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

    domain: Domain
    time_unit: float
    errors: CommittedErrors
    marks: list[Mark]
    segments: list[OutputSegment] = field(default_factory=list)
    # The promise has been seen to hold up to this τ.
    verified: float = 0.0

    @cached_property
    def families(self) -> tuple[Family, ...]:
        return tuple(map(family_of, self.domain))

    @property
    def t_reached(self) -> float:
        return self.verified * self.time_unit + 0.0

    def outputs(self, times: NDArray[Any], points: NDArray[Any], order: Powers) -> NDArray[Any]:
        taus, rows = times / self.time_unit, {}
        places = np.searchsorted([part.start for part in self.segments[1:]], taus, side="right")
        for place in np.unique(places):
            among, segment = np.flatnonzero(places == place), self.segments[place]
            table = self.polynomials(segment.expansion, points, order)
            rows.update(dict(zip(among, table @ segment.blocks_at(taus[among]), strict=True)))
        return np.array([rows[k] for k in range(len(taus))])

    def error(self, t: float, point: NDArray[Any], order: Powers) -> float:
        tau, x = abs(t / self.time_unit), to_unit(linear(self.domain), point[None])[0]
        place = bisect_left(self.marks, tau * (1 - SAME_TIME), key=lambda mark: mark.tau)
        mark, further = self.marks[min(place, len(self.marks) - 1)], 0.0
        if mark.tau <= tau * (1 + SAME_TIME):
            tau, further = mark.tau, mark.error
        if not any(order):
            return float(self.errors.at(tau, self.cell_of(x))[0][0]) + further
        # The error is nearly a polynomial of the state's degree, and so differentiates like one.
        error = self.errors.at(tau)[0].max() + further
        degrees = next((m for m in self.marks[place:] if not m.error), self.marks[-1]).degrees
        for axis in np.flatnonzero(order):
            count = order[axis]
            slopes = self.families[axis].values(x[axis, None], degrees[axis] + count + 3, count)
            error *= abs(slopes).max() / self.domain[axis].radius ** count
        return float(error)

    def largest_norms(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        cells = map(self.cell_of, to_unit(linear(self.domain), points))
        logs = [self.errors.size.at(abs(times / self.time_unit), cell) for cell in cells]
        return np.exp(np.hstack(logs))

    def cell_of(self, x: NDArray[Any]) -> slice:
        cell = locate_cell(self.families, x)
        return slice(cell, cell + 1)

    def polynomials(
        self, expansion: Expansion, points: NDArray[Any], order: Powers
    ) -> NDArray[Any]:
        """A derivative in ε of each polynomial, as points by blocks."""
        values = expansion.values(to_unit(linear(self.domain), points), order)
        for part, count in zip(self.domain, order, strict=True):
            values = values / part.radius**count
        return values

    def record(self) -> dict[str, Any]:
        return {
            "time_unit": self.time_unit,
            "verified": self.verified,
            "errors": self.errors.record(),
            "marks": marks_record(self.marks),
            "outputs": [
                {
                    "start": s.start,
                    "indices": np.array(s.expansion.indices),
                    "H": s.H,
                    "basis": s.basis,
                }
                for s in self.segments
            ],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], domain: Domain) -> "SteppingResult":
        families = tuple(map(family_of, domain))
        columns = (record["marks"][key].tolist() for key in ("taus", "degrees", "errors"))
        marks = [
            Mark(tau, tuple(degrees), error) for tau, degrees, error in zip(*columns, strict=True)
        ]
        segments = [
            OutputSegment(s["start"], Expansion.of(families, s["indices"]), s["H"], s["basis"])
            for s in record["outputs"]
        ]
        errors = CommittedErrors.from_record(record["errors"])
        return cls(domain, record["time_unit"], errors, marks, segments, record["verified"])


def marks_record(marks: Iterable[Mark]) -> dict[str, Any]:
    taus, degrees, errors = zip(*((m.tau, m.degrees, m.error) for m in marks), strict=True)
    return {"taus": np.array(taus), "degrees": np.array(degrees), "errors": np.array(errors)}
