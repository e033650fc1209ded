"""A proven bound on how an error can grow."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class GrowthBound:
    """An error of weighted norm 1 has at most the 2-norm c e^{μs} √(1 + (a + bs)²) after a time s.

    μ is `log_norm`, which is infinite if nothing is proven. `offset` and `slope` are a and b: a
    part of the solution may be the integral of another. `factor` is c, for a proof in another norm.
    """

    log_norm: float = np.inf
    offset: float = 0.0
    slope: float = 0.0
    factor: float = 1.0

    def __bool__(self) -> bool:
        return bool(np.isfinite(self.log_norm))

    def logarithm(self, spans: Any) -> Any:
        return self.log_norm * spans + self.drift(spans)

    def drift(self, spans: Any) -> Any:
        """The logarithm for μ = 0. An estimate of the growth is never taken to be lower."""
        return np.log(self.factor * np.hypot(1, self.offset + self.slope * spans))

    def unless_above(self, log_norm: float) -> "GrowthBound":
        """With a larger μ, only a wave's drift is of use."""
        if self.log_norm <= log_norm:
            return replace(self, log_norm=max(self.log_norm, 0.0))
        return replace(self, log_norm=np.inf) if self.slope else GrowthBound()

    def covering(self, other: "GrowthBound") -> "GrowthBound":
        """A bound that holds wherever one of the two does."""
        return GrowthBound(
            max(self.log_norm, other.log_norm),
            max(self.offset, other.offset),
            max(self.slope, other.slope),
            max(self.factor, other.factor),
        )
