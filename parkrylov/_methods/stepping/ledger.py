"""The account of the error: what each stretch of time committed, and how that has grown since.

With the residual r, the error is ∫ exp((t − s) A(ε)) r(s, ε) ds. The ledger holds ∫ ‖r‖ in rows,
for each cell of the range, and multiplies each row by what is known of the exponential.
"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.energy import drifted
from ..._blocks.survey import Survey
from ..._parallel.record import Record

# A probe sees the growth of typical errors, not of the worst.
PROBE_SAFETY = 2.0
_MOST_ROWS = 2048


@dataclass
class Rising:
    """A nondecreasing positive function of time on each cell, linear in its logarithm."""

    clocks: NDArray[Any]
    logs: NDArray[Any]

    @classmethod
    def starting(cls, logs: NDArray[Any]) -> "Rising":
        return cls(np.zeros(1), logs[None])

    def extend(self, clock: float, logs: NDArray[Any]) -> None:
        logs = np.maximum(logs, self.logs[-1])
        flat = len(self.logs) > 1 and np.array_equal(logs, self.logs[-2])
        self.clocks = np.append(self.clocks[: -1 if flat else None], clock)
        self.logs = np.vstack([self.logs[: -1 if flat else None], logs])

    def at(self, clocks: NDArray[Any], cells: slice) -> NDArray[Any]:
        place = np.interp(clocks, self.clocks, np.arange(len(self.clocks)))
        below = place.astype(int)
        weight = (place - below)[:, None]
        above = np.minimum(below + 1, len(self.clocks) - 1)
        return (1 - weight) * self.logs[below, cells] + weight * self.logs[above, cells]


def log_of(values: NDArray[Any], scale: float = 1.0) -> NDArray[Any]:
    """log(scale · values), with a finite stand-in for the logarithm of 0."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values) + np.log(scale), -1e4)


@dataclass
class Ledger:
    # A bound on the logarithmic norm; infinite if there is no useful one, and `gain` stands in.
    log_norm: float
    # The largest ‖u‖ so far, at its least on each cell.
    size: Rising
    # The largest amplification that the probe has seen.
    gain: Rising
    # Without a source, the solution's own growth shows how errors can grow.
    unforced: bool
    # For each row: when it starts, its error on each cell, and its rounding.
    starts: NDArray[Any]
    errors: NDArray[Any]
    rounding: NDArray[Any]
    # That of the survey, while `log_norm` is finite.
    drift: NDArray[Any] = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def opened(
        cls,
        log_norm: float,
        drift: tuple[float, float],
        log_size: NDArray[Any],
        unforced: bool,
        rounding: float,
    ) -> "Ledger":
        """A ledger whose one row, the rounding of u0, counts from clock 0 on."""
        zeros = np.zeros_like(log_size)
        rows = np.array([-1e-300]), zeros[None], np.array([rounding])
        size, gain = Rising.starting(log_size), Rising.starting(zeros)
        return cls(log_norm, size, gain, unforced, *rows, np.array(drift))

    @property
    def is_bound(self) -> bool:
        return bool(np.isfinite(self.log_norm))

    def has_lost_energy(self, survey: Survey) -> bool:
        """Whether the bound rests on one that the survey lacks, as when ranks split a node."""
        return self.is_bound and any(self.drift) and not any(survey.drift)

    def go_on(self, survey: Survey, end: float, most_growth: float) -> None:
        """Adapt the bound to a later `end` and to other ranks, or give it up for a probe's gain."""
        if any(self.drift) and any(survey.drift):
            # Their spanning trees differ, and so may the constants.
            self.log_norm = max(self.log_norm, survey.log_norm)
            self.drift = np.maximum(self.drift, survey.drift)
        is_crude = self.log_norm * end + np.log(self.drifted(end)) > np.log(most_growth)
        if is_crude or self.has_lost_energy(survey):
            self.log_norm = np.inf

    def drifted(self, spans: Any) -> Any:
        return drifted(self.drift * self.is_bound, spans)

    def enter(self, starts: NDArray[Any], errors: NDArray[Any], rounding: NDArray[Any]) -> None:
        if len(self.starts) > _MOST_ROWS:
            self._merge_rows(starts[0])
        self.starts = np.concatenate([self.starts, starts])
        self.errors = np.concatenate([self.errors, errors])
        self.rounding = np.concatenate([self.rounding, rounding])

    def error(
        self, clock: float, cells: slice = slice(None), *, since: float = -np.inf
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The error at `clock` on each cell, and the part of it that is rounding."""
        rows = slice(*np.searchsorted(self.starts, [since, clock]))
        with np.errstate(over="ignore"):
            factors = self.amplification(self.starts[rows], clock, cells)
            rounding = (factors * self.rounding[rows, None]).sum(axis=0)
            return (factors * self.errors[rows, cells]).sum(axis=0) + rounding, rounding

    def amplification(self, starts: NDArray[Any], clock: float, cells: slice) -> NDArray[Any]:
        """By how much an error made at each start has grown by `clock`, as starts by cells."""
        now = np.array([clock])
        if self.is_bound:
            logs = self.log_norm * (clock - starts) + np.log(self.drifted(clock - starts))
            logs = np.outer(logs, np.ones_like(self.errors[0, cells]))
        else:
            # The probe turns towards the direction that grows most, so its late growth counts too.
            late = self.gain.at(now, cells) - self.gain.at(starts, cells)
            logs = np.maximum(self.gain.at(clock - starts, cells), late) + np.log(PROBE_SAFETY)
            if self.unforced:
                logs = np.maximum(logs, self.size.at(now, cells) - self.size.at(starts, cells))
        return np.exp(np.minimum(logs, 700))

    def _merge_rows(self, now: float) -> None:
        """Join rows that are close for their age. A row that starts earlier only counts more."""
        steps = _MOST_ROWS // 4
        even = np.floor(self.starts / now * steps)
        early = np.floor(8 * np.log2(np.maximum(self.starts / now, 2.0**-60)))
        firsts = np.flatnonzero(np.diff(even, prepend=np.inf) + abs(np.diff(early, prepend=0)))
        self.starts = self.starts[firsts]
        self.errors = np.add.reduceat(self.errors, firsts)
        self.rounding = np.add.reduceat(self.rounding, firsts)

    def record(self) -> Record:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | {
            "size": vars(self.size),
            "gain": vars(self.gain),
            "unforced": int(self.unforced),
        }

    @classmethod
    def from_record(cls, record: Record) -> "Ledger":
        tables: Record = {name: Rising(**record[name]) for name in ("size", "gain")}
        return cls(**(record | tables))
