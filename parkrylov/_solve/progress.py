"""Put the progress of a run's parts together, so that it never falls, and tell the time left."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._methods.piece import Piece

Progress = Callable[[float, str], None]

# No time left is guessed from fewer seconds.
_SOONEST = 1.0


def of_part(progress: Progress, fractions: list[float], number: int) -> Progress:
    """For one of several equal parts, which have got so far."""

    def report(fraction: float, words: str) -> None:
        fractions[number] = fraction
        progress(sum(fractions) / len(fractions), words)

    return report


def fraction_of(pieces: Sequence[Piece | None], t_end: float) -> float:
    """How far an earlier run has brought them."""
    return sum(piece.t_reached / t_end for piece in pieces if piece and t_end) / len(pieces)


@dataclass
class Steady:
    """When work starts again, what is left of it is spread over what was left to show."""

    progress: Progress
    _last: float = 0.0
    _shown: float = 0.0
    # When the work last started, and how far it was then.
    _start: tuple[float, float] | None = None

    def __call__(self, fraction: float, words: str) -> None:
        now = time.monotonic()
        if fraction < self._last:
            self._start, words = None, f"started again; {words}"
        elif fraction > self._last:
            left = (1 - self._shown) * (1 - fraction) / (1 - self._last)
            self._shown = fraction if self._shown == self._last else max(1 - left, self._shown)
        self._last, self._start = fraction, self._start or (now, fraction)
        seconds, gained = now - self._start[0], fraction - self._start[1]
        if seconds >= _SOONEST and gained > 0 and fraction < 1:
            words += f"; about {_duration(seconds * (1 - fraction) / gained)} left"
        self.progress(self._shown, words)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
