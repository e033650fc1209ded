"""The small model: the system projected on the basis, exact in ε. Nothing here is collective."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import factorial, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._small.centring import monomials
from ..._small.exponential import Flow, dissipative_state, ladder, modes
from ..._small.ranges import Powers


@dataclass(frozen=True)
class Trajectory:
    """y and y' at some times, as columns, and a sketch of the full residual that they leave."""

    states: NDArray[Any]
    slopes: NDArray[Any]
    residuals: NDArray[Any]


@dataclass(frozen=True)
class Model:
    """M y' = A(ε) y + b(ε) for τ from 0 to 1.

    Each array has a row for each basis vector, and then the rows of a random sketch of the full
    system, which give the size of a residual at no cost of size n.
    """

    # M, then each A_ℓ.
    operators: NDArray[Any]
    # A column for each coefficient. The initial value has no sketch.
    source: NDArray[Any]
    initial: NDArray[Any]
    matrix_powers: NDArray[Any]
    source_powers: NDArray[Any]
    initial_powers: NDArray[Any]
    # The fastest rate of the full system, and the relative accuracy wanted of a flow.
    stiffness: float
    accuracy: float

    @property
    def size(self) -> int:
        return self.operators.shape[2]

    @cached_property
    def hermitian(self) -> bool:
        for operator in self.operators[:, : self.size]:
            gap = abs(operator - operator.conj().T).max(initial=0)
            if gap > 1e-13 * abs(operator).max(initial=0):
                return False
        return True

    def at(self, point: NDArray[Any], order: Powers | None = None) -> tuple[NDArray[Any], ...]:
        """M, and A, b and y(0) at `point` or their Taylor coefficients of this order there."""
        matrix = np.tensordot(monomials(self.matrix_powers, point, order), self.operators[1:], 1)
        source = self.source @ monomials(self.source_powers, point, order)
        projected = (each[: self.size] for each in (self.operators[0], matrix, source))
        return *projected, self.start(point, order)

    def start(self, point: NDArray[Any], order: Powers | None = None) -> NDArray[Any]:
        return self.initial @ monomials(self.initial_powers, point, order)

    def flow(self, point: NDArray[Any]) -> Flow:
        found = modes(
            *self.at(point),
            shift=np.sqrt(self.stiffness) + np.e,
            hermitian=self.hermitian and not np.any(point.imag),
            accuracy=self.accuracy,
        )
        return found or self._taylor_flow(point, [(0,) * len(point)])

    def quick_state(self, point: NDArray[Any], time: float) -> NDArray[Any] | None:
        """y at one time, if the model is Hermitian and nothing grows."""
        if not self.hermitian or np.any(point.imag):
            return None
        mass, matrix, source, start = self.at(point)
        return dissipative_state(mass, time * matrix, time * source, start)

    def trajectory(self, point: NDArray[Any], times: NDArray[Any], flow: Flow) -> Trajectory:
        states, slopes = flow.both(times)
        return Trajectory(states, slopes, self._residuals(point, None, {(): states}, slopes))

    def derivatives(
        self, point: NDArray[Any], times: NDArray[Any], order: Powers
    ) -> dict[Powers, Trajectory]:
        """The derivatives in ε of the trajectory, of this order and of all below it."""
        orders = list(product(*(range(k + 1) for k in order)))
        both = self._taylor_flow(point, orders).both(times)
        states, slopes = (dict(zip(orders, np.split(x, len(orders)), strict=True)) for x in both)
        result = {}
        for k in orders:
            parts = states[k], slopes[k], self._residuals(point, k, states, slopes[k])
            result[k] = Trajectory(*(float(prod(map(factorial, k))) * part for part in parts))
        return result

    def _residuals(
        self,
        point: NDArray[Any],
        order: Powers | None,
        states: dict[Powers, NDArray[Any]],
        slopes: NDArray[Any],
    ) -> NDArray[Any]:
        sketches = self.operators[:, self.size :]
        source = self.source[self.size :] @ monomials(self.source_powers, point, order)
        total = source[:, None] - sketches[0] @ slopes
        for lower, columns in states.items():
            gap = _difference(order, lower) if order else ()
            if gap is not None:
                weights = monomials(self.matrix_powers, point, gap)
                total = total + np.tensordot(weights, sketches[1:], 1) @ columns
        return total

    def _taylor_flow(self, point: NDArray[Any], orders: list[Powers]) -> Flow:
        """The Taylor coefficients of y in ε solve one block triangular system."""
        size, terms = self.size, {}
        for order in orders:
            mass, matrix, source, start = self.at(point, order)
            solved = np.linalg.solve(mass, np.column_stack([matrix, source]))
            terms[order] = solved[:, :-1], solved[:, -1], start
        zero = np.zeros((size, size))
        gaps = [[_difference(row, column) for column in orders] for row in orders]
        generator = np.block([[zero if g is None else terms[g][0] for g in row] for row in gaps])
        drive, start = (np.concatenate([terms[order][k] for order in orders]) for k in (1, 2))
        return ladder(generator, drive, start)


def _difference(upper: Powers, lower: Powers) -> Powers | None:
    gap = tuple(a - b for a, b in zip(upper, lower, strict=True))
    return gap if min(gap) >= 0 else None
