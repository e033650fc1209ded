"""The error that each stretch of time has committed, and how far it has grown since.

With the residual r, the error is ∫ exp((t − s) A(ε)) r(s, ε) ds. So ∫ ‖r‖ is kept in rows, for each
cell of the range, and each row is multiplied by what is known of the exponential.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.growth import GrowthBound

# An estimator sees the growth of typical errors, not of the worst.
ESTIMATOR_SAFETY = 2.0
_MOST_ROWS = 2048
_LOG_OF_ZERO = -1e4
_GROWTH = "log_norm", "offset", "slope", "factor"


@dataclass
class RunningMaximum:
    """A nondecreasing positive function of τ on each cell, whose logarithm is piecewise linear."""

    taus: NDArray[Any]
    logs: NDArray[Any]

    def extend(self, tau: float, logs: NDArray[Any]) -> None:
        logs = np.maximum(logs, self.logs[-1])
        flat = len(self.logs) > 1 and np.array_equal(logs, self.logs[-2])
        self.taus = np.append(self.taus[: -1 if flat else None], tau)
        self.logs = np.vstack([self.logs[: -1 if flat else None], logs])

    def raise_to(self, other: "RunningMaximum") -> None:
        taus, cells = np.union1d(self.taus, other.taus), slice(None)
        self.taus, self.logs = taus, np.maximum(self.at(taus, cells), other.at(taus, cells))

    def at(self, taus: NDArray[Any], cells: slice) -> NDArray[Any]:
        place = np.interp(taus, self.taus, np.arange(len(self.taus)))
        below = place.astype(int)
        weight = (place - below)[:, None]
        above = np.minimum(below + 1, len(self.taus) - 1)
        return (1 - weight) * self.logs[below, cells] + weight * self.logs[above, cells]

    def between(self, starts: NDArray[Any], tau: float, cells: slice) -> NDArray[Any]:
        """For a gain, the logarithm of the growth from each start to τ.

        An estimator turns towards the direction that grows most, so late growth counts too.
        """
        late = self.at(np.array([tau]), cells) - self.at(starts, cells)
        return np.maximum(self.at(tau - starts, cells), late)

    def record(self) -> dict[str, Any]:
        return {"taus": self.taus, "logs": self.logs}


def log_of(values: NDArray[Any], scale: float = 1.0) -> NDArray[Any]:
    """log(scale · values), with a finite stand-in for the logarithm of 0."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values) + np.log(scale), _LOG_OF_ZERO)


@dataclass
class CommittedErrors:
    # Where this proves nothing, `gain` stands in: the largest amplification that has been seen.
    growth: GrowthBound
    gain: RunningMaximum
    # The largest ‖u‖ so far, at its least on each cell. Under a trend all else here is of v, and
    # this is of exp(τ · `trend`) v, where `trend` is the greatest rate on each cell.
    size: RunningMaximum
    # Without a source, the solution's own growth shows how errors can grow.
    is_unforced: bool
    # For each row: when it starts, its error on each cell, and its rounding.
    starts: NDArray[Any]
    errors: NDArray[Any]
    rounding: NDArray[Any]
    # The amplification of errors that point the way of a growing mode. Rounding does not.
    aligned_gain: RunningMaximum | None = None
    trend: Any = 0.0

    @classmethod
    def initial(
        cls, growth: GrowthBound, log_size: NDArray[Any], is_unforced: bool, rounding: float
    ) -> "CommittedErrors":
        """With one row, the rounding of u0, which counts from τ = 0 on."""
        zeros = np.zeros_like(log_size)[None]
        gain, size = (RunningMaximum(np.zeros(1), logs) for logs in (zeros, log_size[None]))
        return cls(
            growth, gain, size, is_unforced, np.array([-1e-300]), zeros, np.array([rounding])
        )

    def add(self, starts: NDArray[Any], errors: NDArray[Any], rounding: NDArray[Any]) -> None:
        if len(self.starts) > _MOST_ROWS:
            self._merge_rows(starts[0])
        self.starts = np.concatenate([self.starts, starts])
        self.errors = np.concatenate([self.errors, errors])
        self.rounding = np.concatenate([self.rounding, rounding])

    def add_size(self, tau: float, logs: NDArray[Any]) -> None:
        self.size.extend(tau, logs + tau * self.trend)

    def log_sizes(self, taus: NDArray[Any], cells: slice = slice(None)) -> NDArray[Any]:
        """The largest ‖u‖ up to each time, in the units of the errors at that time."""
        size, rates = self.size, self.trend[cells] if np.ndim(self.trend) else 0.0
        logs = size.at(taus, cells)
        if len(size.taus) > 1 and (is_at_rest := size.logs[0, cells] <= _LOG_OF_ZERO).any():
            # Up to its first measured size, a start from rest is taken to rise like t².
            rising = size.logs[1, cells] + 2 * log_of(np.clip(taus / size.taus[1], 0, 1))[:, None]
            logs = np.where(is_at_rest, np.maximum(logs, rising), logs)
        return logs - np.outer(taus, rates)

    @property
    def log_size(self) -> NDArray[Any]:
        """The latest of them."""
        return self.size.logs[-1] - self.size.taus[-1] * self.trend

    def at(
        self, tau: float, cells: slice = slice(None), *, since: float = -np.inf
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The error at τ on each cell, and the part of it that is rounding."""
        rows = slice(*np.searchsorted(self.starts, [since, tau]))
        of_noise, of_errors = self._factors(self.starts[rows], tau, cells)
        with np.errstate(over="ignore"):
            rounding = (of_noise * self.rounding[rows, None]).sum(axis=0)
            return (of_errors * self.errors[rows, cells]).sum(axis=0) + rounding, rounding

    def growth_from(self, start: float, tau: float) -> NDArray[Any]:
        """On each cell, of an error that points the worst way."""
        return self._factors(np.array([start]), tau, slice(None))[1][0]

    def are_below_rounding(self, tau: float) -> bool:
        """Whether that holds of the errors that count by τ, had they grown like the rounding."""
        factors = self.amplification(self.starts, tau, slice(None))
        weights = factors / factors.max()
        return bool((weights * (self.errors - self.rounding[:, None])).sum() <= 0)

    def amplification(self, starts: NDArray[Any], tau: float, cells: slice) -> NDArray[Any]:
        """By how much an error made at each start has grown by τ, as starts by cells."""
        now = np.array([tau])
        if self.growth:
            logs = np.outer(
                self.growth.logarithm(tau - starts), np.ones_like(self.errors[0, cells])
            )
        else:
            logs = self.gain.between(starts, tau, cells) + np.log(ESTIMATOR_SAFETY)
            logs = np.maximum(logs, self.growth.drift(tau - starts)[:, None])
            if self.is_unforced:
                logs = np.maximum(logs, self.log_sizes(now, cells) - self.log_sizes(starts, cells))
        return np.exp(np.minimum(logs, 700))

    def record(self) -> dict[str, Any]:
        return {
            "growth": {name: getattr(self.growth, name) for name in _GROWTH},
            "gain": self.gain.record(),
            "size": self.size.record(),
            **({"aligned_gain": self.aligned_gain.record()} if self.aligned_gain else {}),
            **({"trend": self.trend} if np.ndim(self.trend) else {}),
            "is_unforced": int(self.is_unforced),
            "starts": self.starts,
            "errors": self.errors,
            "rounding": self.rounding,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "CommittedErrors":
        growth = GrowthBound(**{k: v for k, v in record["growth"].items() if k in _GROWTH})
        gain, size, *aligned = (
            RunningMaximum(record[key]["taus"], record[key]["logs"])
            for key in ("gain", "size", "aligned_gain")
            if key in record
        )
        rows = record["starts"], record["errors"], record["rounding"]
        errors = cls(growth, gain, size, bool(record["is_unforced"]), *rows, *aligned)
        errors.trend = record.get("trend", 0.0)
        return errors

    def _factors(
        self, starts: NDArray[Any], tau: float, cells: slice
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """The amplification of rounding, and that of the other errors."""
        factors = self.amplification(starts, tau, cells)
        if not self.aligned_gain:
            return factors, factors
        logs = self.aligned_gain.between(starts, tau, cells)
        return factors, np.maximum(factors, np.exp(np.minimum(logs, 700)))

    def _merge_rows(self, now: float) -> None:
        """Join rows that are close for their age. A row that starts earlier only counts more."""
        even = np.floor(self.starts / now * (_MOST_ROWS // 4))
        early = np.floor(8 * np.log2(np.maximum(self.starts / now, 2.0**-60)))
        firsts = np.flatnonzero(np.diff(even, prepend=np.inf) + abs(np.diff(early, prepend=0)))
        self.starts = self.starts[firsts]
        self.errors = np.add.reduceat(self.errors, firsts)
        self.rounding = np.add.reduceat(self.rounding, firsts)
