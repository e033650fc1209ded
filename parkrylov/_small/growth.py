"""A proven bound on how an error can grow."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class GrowthBound:
    """An error of weighted norm 1 has at most the 2-norm e^{μs} √(1 + (a + bs)²) after a time s.

    μ is `log_norm`, which is infinite if nothing is proven. `offset` and `slope` are a and b: a
    part of the solution may be the integral of another.
    """

    log_norm: float = np.inf
    offset: float = 0.0
    slope: float = 0.0

    def __bool__(self) -> bool:
        return bool(np.isfinite(self.log_norm))

    def logarithm(self, spans: Any) -> Any:
        return self.log_norm * spans + np.log(np.hypot(1, self.offset + self.slope * spans))

    def covering(self, other: "GrowthBound") -> "GrowthBound":
        """A bound that holds wherever one of the two does."""
        return GrowthBound(
            max(self.log_norm, other.log_norm),
            max(self.offset, other.offset),
            max(self.slope, other.slope),
        )
