"""Arrays that depend on ε through coefficients. Nothing here is collective."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.coefficients import Coefficient
from ..._small.ranges import Powers


@dataclass(frozen=True)
class Terms:
    """Several sums Σ θ_k(ε) X_k. The term k is `values[k]`, and belongs to the sum `groups[k]`."""

    values: NDArray[Any]
    coefficients: tuple[Coefficient, ...]
    groups: NDArray[Any]

    def holding(self, values: NDArray[Any]) -> "Terms":
        return replace(self, values=np.ascontiguousarray(values))

    def weights(self, point: NDArray[Any], order: Powers = ()) -> NDArray[Any]:
        """Each θ_k at `point`, or its Taylor coefficient of this order there."""
        if any(order):
            return np.array([c.taylor(point[None], order)[order][0] for c in self.coefficients])
        return _values(self.coefficients, point.dtype, point.tobytes()).copy()

    def sums(self, count: int, point: NDArray[Any], order: Powers = ()) -> NDArray[Any]:
        """The first so many sums along the first axis, or their Taylor coefficients."""
        chosen = self.groups == np.arange(count)[:, None]
        return np.tensordot(chosen * self.weights(point, order), self.values, 1)

    def record(self) -> dict[str, Any]:
        coefficients = [each.record() for each in self.coefficients]
        return {"values": self.values, "coefficients": coefficients, "groups": self.groups}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Terms":
        coefficients = tuple(map(Coefficient.from_record, record["coefficients"]))
        return cls(record["values"], coefficients, record["groups"])


@lru_cache(256)
def _values(coefficients: tuple[Coefficient, ...], kind: Any, point: bytes) -> NDArray[Any]:
    """A run asks for the same few points many times."""
    return np.array([c.values(np.frombuffer(point, kind)[None])[0] for c in coefficients])
