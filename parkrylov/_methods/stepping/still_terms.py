"""What the stills of a leap are combined from, and with which weights.

In general these are the leap's vectors. For u' = r v the velocities are enough, since u is its
start plus r times their integral. That halves what is stashed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.second_order import SecondOrder
from ..._parallel.petsc import logged
from ..._small.exponential import orbit_at


@dataclass(frozen=True)
class StillTerms:
    # As terms by stills by fields. A term's row gives a row of each field, side by side.
    weights: NDArray[Any]
    # If given, the terms are the first vector's positions and then the velocities of all.
    second_order: SecondOrder | None = None

    @classmethod
    def of(
        cls, H: NDArray[Any], spans: NDArray[Any], second_order: SecondOrder | None
    ) -> "StillTerms":
        """For the stills Q exp(sH) e_1 at these s."""
        with logged("Small"):
            if second_order is None:
                return cls(orbit_at(H, spans)[:, :, None])
            # This orbit is 1, followed by the integral of the other.
            bordered = np.pad(H, (1, 0))
            bordered[1, 0] = 1
            integrals = orbit_at(bordered, spans)
            velocities = np.pad(orbit_at(H, spans), ((1, 0), (0, 0)))
        integrals[1:] *= second_order.rate
        fields = (velocities, integrals) if second_order.position else (integrals, velocities)
        return cls(np.stack(fields, axis=2), second_order)

    @property
    def fields(self) -> int:
        return self.weights.shape[2]

    @cached_property
    def gains(self) -> NDArray[Any]:
        """What a term of norm 1 adds to the norm of a still, as terms by stills."""
        return np.linalg.norm(self.weights, axis=2)

    def bounds(self, sizes: Sequence[float]) -> list[float]:
        """On the terms, if the vectors have these norms."""
        return [sizes[0], *sizes] if self.second_order else list(sizes)
