"""The signals that drive a small system, in a time τ that runs from 0 to 1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .convolution import ModalConvolution
from .recent import Recent
from .signals import SAME_TIME, Signal


@dataclass(frozen=True)
class Forcing:
    """g_1, g_2, … Arrays are signals by times. At a jump they hold the value just after it."""

    signals: tuple[Signal, ...] = ()

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def is_real(self) -> bool:
        return not any(np.iscomplexobj(each.series) for each in self.signals)

    @cached_property
    def slopes(self) -> "Forcing":
        """The derivatives of the signals without their impulses."""
        return Forcing(tuple(each.slope for each in self.signals))

    @cached_property
    def _convolutions(self) -> Recent:
        return Recent(2 * len(self))

    def responses(self, k: int, rates: NDArray[Any], times: NDArray[Any]) -> NDArray[Any]:
        """The solutions of z' = λz + g_k from rest, as rates by times."""
        key, signal = (k, times.tobytes()), self.signals[k]
        return self._convolutions.get(key, lambda: ModalConvolution(signal, times))(rates)

    def values(self, times: NDArray[Any], order: int = 0) -> NDArray[Any]:
        """The signals or a derivative, without impulses."""
        if order:
            return self.slopes.values(times, order - 1)
        after = np.minimum(times * (1 + SAME_TIME), 1)
        return np.reshape([each.values(after) for each in self.signals], (len(self), len(times)))

    def kicks(self, times: NDArray[Any]) -> NDArray[Any]:
        """The weights of the impulses at just these times, which a state there has not yet felt."""
        found = []
        for each in self.signals:
            snapped = each.snapped(times)
            places = np.searchsorted(each.edges[:-1], snapped)
            found.append(each.impulses[places] * (each.edges[places] == snapped))
        return np.reshape(found, (len(self), len(times)))

    def age(self, time: float) -> float:
        """How long all signals have been smooth at this time."""
        marks = np.concatenate([[0.0], *(each.breakpoints for each in self.signals)])
        return max(time - float(marks[marks <= time * (1 + SAME_TIME)].max()), 0.0)

    def busiest(self, lags: NDArray[Any]) -> NDArray[Any]:
        """For each lag, as a column: as many times as there are signals, so long after changes.

        A basis can hold a sum of transients and lack its parts. So these changes are large and
        independent of each other, and none is at 0, where the transient of u0 lies on top.
        """
        found = np.ones((len(self), len(lags)))
        starts = np.unique(np.concatenate([each.edges[1:-1] for each in self.signals]))
        before = np.array([each.values(starts, "left") for each in self.signals])
        kicks = self.kicks(starts)
        for k, lag in enumerate(lags if len(starts) else ()):
            ends = np.minimum(starts + lag, 1)
            after = np.array([each.values(ends, "left") for each in self.signals])
            order = scipy.linalg.qr(after - before + kicks / lag, mode="r", pivoting=True)[1]
            found[: len(starts), k] = ends[order[: len(self)]]
        return found
