"""The small model: the system projected on the basis, exact in ε. Nothing here is collective."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import factorial, prod
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..._small.exponential import EPSILON
from ..._small.forcing import Forcing
from ..._small.ladder import Ladder
from ..._small.modes import Modes, dissipative_state, modes
from ..._small.ranges import Powers
from ..._small.signals import Signal
from .terms import Terms

Flow: TypeAlias = Modes | Ladder
# Modes lose the square root of the stiffness to rounding. Past this, they must show that they may.
_GRADED = 1e13
_EARLY = 1e-2


@dataclass(frozen=True)
class Trajectory:
    """y, y', … at some times, as columns, and a sketch of the full residual that they leave."""

    derivatives: list[NDArray[Any]]
    residuals: NDArray[Any]
    # The factor of each load, as rows.
    signals: NDArray[Any]

    @property
    def states(self) -> NDArray[Any]:
        return self.derivatives[0]


@dataclass(frozen=True)
class Model:
    """Σ_p T_p(ε) y^(p) = b(ε) + Σ b_i(ε) g_i(τ), for p up to `order` and τ from 0 to 1.

    The operators and the loads have a row for each basis vector, and then the rows of a random
    sketch of the full system, which give the size of a residual at no cost of size n.
    """

    order: int
    # In the groups p, the groups b, b_1, …, and the groups y(0), y'(0).
    operators: Terms
    loads: Terms
    initial: Terms
    forcing: Forcing
    # The fastest rate of the full system, and the relative accuracy wanted of a flow.
    stiffness: float
    accuracy: float

    @property
    def size(self) -> int:
        return self.operators.values.shape[2]

    def at(self, point: NDArray[Any], order: Powers = ()) -> tuple[NDArray[Any], ...]:
        """The sums of the operators, loads and initial values, or their Taylor coefficients."""
        return (
            self.operators.sums(self.order + 1, point, order),
            self.loads.sums(len(self.forcing) + 1, point, order),
            self.initial.sums(self.order, point, order),
        )

    def flow(self, point: NDArray[Any], order: Powers = ()) -> Flow:
        """The solution of the first-order form; with `order`, its Taylor coefficients up to it."""
        found, shift = None, np.sqrt(self.stiffness) + np.e
        if not any(order) and (self.stiffness < _GRADED or EPSILON * shift < self.accuracy):
            found = modes(
                *self._first_order(point),
                self.forcing,
                shift=shift,
                hermitian=self._is_hermitian(point),
                accuracy=self.accuracy,
            )
        return found or self._ladder(point, _lower(order or (0,) * len(point)))

    def motion(
        self, flow: Flow, point: NDArray[Any], times: NDArray[Any], count: int
    ) -> list[NDArray[Any]]:
        """y and so many derivatives in time. Taylor coefficients lie one below the other."""
        if self.order == 1:
            return flow.derivatives(times, count)
        found = flow.derivatives(times, max(count - 1, 0))
        shape = -1, 2, self.size, len(times)
        halves = [found[0].reshape(shape)[:, 0], *(each.reshape(shape)[:, 1] for each in found)]
        if self.forcing:
            halves[1] = halves[1] + flow.kicks(times).reshape(shape)[:, 1]
        elif isinstance(flow, Modes) and (early := times < _EARLY).any():
            # From rest y is far smaller than y', and the modes' shares of it cancel.
            start = self.initial.sums(1, point).T
            halves[0][0][:, early] = start + flow.integral(times[early])[self.size :]
        return [each.reshape(-1, len(times)) for each in halves[: count + 1]]

    def quick_state(self, point: NDArray[Any], time: float) -> NDArray[Any] | None:
        """y at one time, if the model is Hermitian, has no inputs, and nothing grows."""
        if self.forcing or self.stiffness > _GRADED or not self._is_hermitian(point):
            return None
        mass, matrix, loads, start = self._first_order(point)
        return dissipative_state(mass, time * matrix, time * loads[:, 0], start)

    def trajectories(
        self, flow: Flow, point: NDArray[Any], times: NDArray[Any], order: Powers, lead: int = 0
    ) -> dict[Powers, Trajectory]:
        """The derivatives in ε of this order and of all below it, from the flow of that order.

        They are those of the derivative in time of the order `lead`.
        """
        orders, size = _lower(order), self.size
        motion = [
            np.split(x, len(orders)) for x in self.motion(flow, point, times, self.order + lead)
        ]
        signals = np.vstack([np.full(len(times), lead == 0), self.forcing.values(times, lead)])
        sketches = self.operators.holding(self.operators.values[:, size:])
        by_order, result = {k: sketches.sums(self.order + 1, point, k) for k in orders}, {}
        for row, k in enumerate(orders):
            total = self.loads.sums(len(signals), point, k)[:, size:].T @ signals
            for column, lower in enumerate(orders):
                for p, sketch in enumerate(by_order.get(_gap(k, lower), ())):
                    total = total - sketch @ motion[lead + p][column]
            scale = float(prod(map(factorial, k)))
            derivatives = [scale * each[row] for each in motion[lead:]]
            result[k] = Trajectory(derivatives, scale * total, signals)
        return result

    def trajectory(self, flow: Flow, point: NDArray[Any], times: NDArray[Any]) -> Trajectory:
        zero = (0,) * len(point)
        return self.trajectories(flow, point, times, zero)[zero]

    def record(self) -> dict[str, Any]:
        return {
            "order": self.order,
            "operators": self.operators.record(),
            "loads": self.loads.record(),
            "initial": self.initial.record(),
            "signals": [each.record() for each in self.forcing.signals],
            "stiffness": self.stiffness,
            "accuracy": self.accuracy,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Model":
        terms = (Terms.from_record(record[key]) for key in ("operators", "loads", "initial"))
        operators, loads, initial = terms
        forcing = Forcing(tuple(map(Signal.from_record, record["signals"])))
        numbers = record["stiffness"], record["accuracy"]
        return cls(record["order"], operators, loads, initial, forcing, *numbers)

    @cached_property
    def _has_hermitian_terms(self) -> bool:
        return self.order == 1 and all(
            abs(each - each.conj().T).max(initial=0) <= 1e-13 * abs(each).max(initial=0)
            for each in self.operators.values[:, : self.size]
        )

    def _is_hermitian(self, point: NDArray[Any]) -> bool:
        return self._has_hermitian_terms and not self.operators.weights(point).imag.any()

    def _first_order(self, point: NDArray[Any], order: Powers = ()) -> tuple[Any, Any, Any, Any]:
        """M, A, the loads and x(0) of M x' = A x + …, for x = y or x = [y; y']."""
        operators, loads, initial = self.at(point, order)
        *lower, mass = operators[:, : self.size]
        loads = loads[:, : self.size].T
        if self.order == 1:
            return mass, -lower[0], loads, initial[0]
        # Rows in the scale of M, which may be in any units.
        scale = abs(self.operators.values[self.operators.groups == 2]).max(initial=0)
        one = np.eye(self.size) * scale * (not any(order))
        matrix = np.block([[0 * one, one], [-lower[0], -lower[1]]])
        loads = np.vstack([0 * loads, loads])
        return scipy.linalg.block_diag(one, mass), matrix, loads, initial.ravel()

    def _ladder(self, point: NDArray[Any], orders: list[Powers]) -> Ladder:
        """The Taylor coefficients in ε solve one block triangular system."""
        parts = {k: self._first_order(point, k) for k in orders}
        mass, size = parts[orders[0]][0], self.order * self.size
        # Those of M⁻¹[A, loads].
        solved: dict[Powers, NDArray[Any]] = {}
        for k in orders:
            lower = (
                parts[_gap(k, j)][0] @ each for j, each in solved.items() if _gap(k, j) in parts
            )
            solved[k] = np.linalg.solve(mass, np.hstack(parts[k][1:3]) - sum(lower))
        zero = np.zeros((size, size))
        rows = [[solved.get(_gap(row, k), zero)[:, :size] for k in orders] for row in orders]
        start = np.concatenate([parts[k][3] for k in orders])
        drives = np.vstack([solved[k][:, size:] for k in orders])
        return Ladder(np.block(rows), start, drives, self.forcing)


def _lower(order: Powers) -> list[Powers]:
    """This order and all below it, each after those below it."""
    return list(product(*(range(k + 1) for k in order)))


def _gap(upper: Powers, lower: Powers) -> Powers:
    return tuple(a - b for a, b in zip(upper, lower, strict=True))
