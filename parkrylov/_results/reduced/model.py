"""The small model: the system projected on the basis, exact in ε. Nothing here is collective."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from math import factorial, prod
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..._small.descriptor import Descriptor, descriptor
from ..._small.exponential import EPSILON
from ..._small.forcing import Forcing
from ..._small.ladder import Ladder, ladder
from ..._small.modes import Modes, dissipative_state, modes, solve_scaled
from ..._small.projection import projected_modes
from ..._small.ranges import Powers
from ..._small.separation import GRADED, separated
from ..._small.signals import Signal
from .terms import Terms

Flow: TypeAlias = Modes | Ladder | Descriptor
_EARLY = 1e-2
# A rate above the first, and so many times the next below it, is that of a penalty.
_HELD, _PENALTY_GAP = 1e6, 100.0
# Across such a gap in the rates, separate modes are worth their cost at a tight tolerance.
_WIDE_GAP = 1e4
# One shift serves times this far apart. It pays from these sizes on, the second if Hermitian.
_ONE_SHIFT, _PROJECTED = 200, (150, 250)


@dataclass(frozen=True)
class Trajectory:
    """y, y', … at some times, as columns, and a sketch of the full residual that they leave."""

    derivatives: list[NDArray[Any]]
    residuals: NDArray[Any]
    # The factor of each load, as rows.
    signals: NDArray[Any]
    # See `Model.measured`.
    measured: NDArray[Any]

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
    # Whether M is, so that some equations are constraints.
    is_singular: bool = False
    # The times between 0 and this one need not be right.
    earliest: float = 0.0
    # Whether it is the system itself, in units that only squaring is blind to.
    is_squared: bool = False
    # No mode of the full system grows faster.
    ceiling: float = np.inf
    # If the unknowns were scaled, ‖u‖ = ‖`metric` y‖ ≤ ‖y‖.
    metric: NDArray[Any] | None = None

    @property
    def size(self) -> int:
        return self.operators.values.shape[2]

    def measured(self, states: NDArray[Any]) -> NDArray[Any]:
        """Columns that have the norms of these states in the user's units."""
        return states if self.metric is None else self.metric @ states

    def at(self, point: NDArray[Any], order: Powers = ()) -> tuple[NDArray[Any], ...]:
        """The sums of the operators, loads and initial values, or their Taylor coefficients."""
        return (
            self.operators.sums(self.order + 1, point, order),
            self.loads.sums(len(self.forcing) + 1, point, order),
            self.initial.sums(self.order, point, order),
        )

    def flow(self, point: NDArray[Any], order: Powers = ()) -> Flow:
        """The solution of the first-order form; with `order`, its Taylor coefficients up to it."""
        orders = _lower(order or (0,) * len(point))
        parts = self._toeplitz(point, orders)
        # The Taylor coefficients share their rates, and so have too few modes.
        solve = partial(self._regular_flow, has_modes=len(orders) == 1)
        try:
            if self.is_squared:
                return solve(*parts, has_modes=False, blocks=len(orders))
            if self.is_singular:
                solve = partial(solve, has_modes=len(orders) == self.order == 1)
                return descriptor(*parts, self.forcing, solve)
            solve = partial(solve, hermitian=self._is_hermitian(point), blocks=len(orders))
            found = None
            if len(orders) == 1 and self._is_worth_projecting(point):
                window: Any = {"earliest": self.earliest, "accuracy": self.accuracy}
                found = projected_modes(*parts, **window, solve=solve)
            elif len(orders) == 1 and self.order == 2:
                found = self._penalised_modes(point, parts)
            return self._stabilised(found or solve(*parts))
        except np.linalg.LinAlgError:
            # A projection can be singular. It fails every test, as an unstable one does.
            lost = np.full((1, *parts[2].shape), np.nan)
            return Descriptor(None, lost[0, :, :0], lost, self.forcing)

    def _stabilised(self, flow: Flow) -> Flow:
        """The projection of a stable system may have modes that grow, unless it is dissipative.

        They start tiny, so they are made to decay instead. The residual shows what that changes.
        """
        if not isinstance(flow, Modes):
            return flow
        rates = flow.rates
        return replace(flow, rates=np.where(rates.real > self.ceiling, -rates.conj(), rates))

    def motion(
        self, flow: Flow, point: NDArray[Any], times: NDArray[Any], count: int
    ) -> list[NDArray[Any]]:
        """y and so many derivatives in time. Taylor coefficients lie one below the other."""
        found = flow.derivatives(times, count) if self.order == 1 else []
        found = found or self._second_order_motion(flow, point, times, count)
        if self.is_singular and len(found[0]) == self.size:
            # The flow gives the limit from the right, after any jump.
            found[0][:, times == 0] = self.initial.sums(1, point).T
        return found

    def _second_order_motion(
        self, flow: Flow, point: NDArray[Any], times: NDArray[Any], count: int
    ) -> list[NDArray[Any]]:
        found = flow.derivatives(times, max(count - 1, 0))
        shape = -1, 2, self.size, len(times)
        halves = [found[0].reshape(shape)[:, 0], *(each.reshape(shape)[:, 1] for each in found)]
        if self.forcing:
            halves[1] = halves[1] + flow.kicks(times).reshape(shape)[:, 1]
        elif isinstance(flow, Modes) and (early := times < _EARLY).any():
            # From rest y is far smaller than y', and the modes' shares of it cancel.
            start = self.initial.sums(1, point).T
            halves[0][0][:, early] = start + flow.integral(times[early])[self.size :]
            if (first := (times > 0) & (times < self._penalty(point)[1])).any():
                rungs = ladder(*self.first_order(point), self.forcing)
                exact = self._second_order_motion(rungs, point, times[first], count)
                for half, better in zip(halves, exact, strict=False):
                    half[0][:, first] = better
        return [each.reshape(-1, len(times)) for each in halves[: count + 1]]

    def transforms(self, point: NDArray[Any], rates: NDArray[Any]) -> NDArray[Any]:
        """s times the Laplace transform of y without its signals, as a column for each rate s."""
        operators, loads, initial = self.at(point)
        operators, found = operators[:, : self.size], []
        starts = [
            (p - j, operators[p] @ initial[j]) for p in range(self.order + 1) for j in range(p)
        ]
        for s in rates:
            right = loads[0, : self.size] + sum(s**power * each for power, each in starts)
            found.append(
                solve_scaled(np.tensordot(s ** np.arange(len(operators)), operators, 1), right)
            )
        return np.transpose(found)

    def quick_state(self, point: NDArray[Any], time: float) -> NDArray[Any] | None:
        """y at one time, if the model is Hermitian, has no inputs, and nothing grows."""
        is_plain = not (self.forcing or self.is_singular or self.is_squared)
        if not (is_plain and self.stiffness <= GRADED and self._is_hermitian(point)):
            return None
        mass, matrix, loads, start = self.first_order(point)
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
            result[k] = Trajectory(
                derivatives, scale * total, signals, self.measured(derivatives[0])
            )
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
            **({"ceiling": self.ceiling} if self.ceiling < np.inf else {}),
            **({} if self.metric is None else {"metric": self.metric}),
        } | {
            key: getattr(self, key)
            for key in ("is_singular", "earliest", "is_squared")
            if getattr(self, key)
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Model":
        terms = (Terms.from_record(record[key]) for key in ("operators", "loads", "initial"))
        operators, loads, initial = terms
        forcing = Forcing(tuple(map(Signal.from_record, record["signals"])))
        numbers = record["stiffness"], record["accuracy"]
        flags: Any = (
            bool(record.get("is_singular")),
            record.get("earliest", 0.0),
            bool(record.get("is_squared")),
            record.get("ceiling", np.inf),
            record.get("metric"),
        )
        return cls(record["order"], operators, loads, initial, forcing, *numbers, *flags)

    @cached_property
    def _has_hermitian_terms(self) -> bool:
        terms = self.operators.values[:, : self.size]
        # Row by row, since a few huge entries must not hide the others.
        sizes = np.sqrt(abs(terms).max(axis=2, initial=0))
        gaps = abs(terms - terms.conj().transpose(0, 2, 1))
        return self.order == 1 and bool(np.all(gaps <= 1e-13 * sizes[:, None] * sizes[..., None]))

    def _penalised_modes(self, point: NDArray[Any], parts: tuple[Any, ...]) -> Modes | None:
        """Those of a structure in which a few unknowns are held by far stiffer springs.

        The shift suits the other unknowns, and rounding then blurs the rates of those few. That is
        harmless if no mode can grow, and if they hardly move, which the residual shows.
        """
        shift, _ = self._penalty(point)
        if not shift or not all(map(_is_semidefinite, self.at(point)[0][:, : self.size])):
            return None
        options: Any = {"shift": shift, "accuracy": self.accuracy}
        mass, matrix, loads, start = parts
        found = modes(mass, matrix, loads, start, self.forcing, hermitian=False, **options)
        return found and replace(found, rates=found.rates - 2 * found.rates.real.clip(0))

    def _penalty(self, point: NDArray[Any]) -> tuple[float, float]:
        """The shift for those modes, and the time up to which the blur shows; else zeros."""
        if self.stiffness < _HELD:
            return 0.0, 0.0
        stiffness, damping, mass = abs(self.at(point)[0].diagonal(0, 1, 2))
        rates = np.sort(np.sqrt(stiffness / mass) + damping / mass).clip(1)
        gaps = rates[1:] / rates[:-1] * (rates[1:] > _HELD)
        if not gaps.max(initial=0) > _PENALTY_GAP:
            return 0.0, 0.0
        # Squaring serves until rounding could make the fastest mode grow.
        return float(np.sqrt(rates[gaps.argmax()]) + np.e), min(_EARLY, 1 / (EPSILON * rates[-1]))

    def _is_worth_projecting(self, point: NDArray[Any]) -> bool:
        has_one_shift = self.earliest * _ONE_SHIFT >= 1 or self.stiffness < 30 * _ONE_SHIFT
        # A rotation of the basis would mix huge rates with the others.
        is_even = EPSILON * self.stiffness < self.accuracy
        is_large = self.size >= _PROJECTED[self._is_hermitian(point)]
        return has_one_shift and is_even and is_large and self.order == 1 and not self.forcing

    def _is_hermitian(self, point: NDArray[Any]) -> bool:
        return self._has_hermitian_terms and not self.operators.weights(point).imag.any()

    def first_order(self, point: NDArray[Any], order: Powers = ()) -> tuple[Any, Any, Any, Any]:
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

    def _toeplitz(self, point: NDArray[Any], orders: list[Powers]) -> tuple[Any, Any, Any, Any]:
        """The same for the Taylor coefficients in ε, which solve one block triangular system."""
        parts = {k: self.first_order(point, k) for k in orders}
        if len(orders) == 1:
            return parts[orders[0]]
        zero = [0 * each for each in parts[orders[0]]]
        mass, matrix = (
            np.block([[parts.get(_gap(row, k), zero)[i] for k in orders] for row in orders])
            for i in range(2)
        )
        loads, start = (np.concatenate([parts[k][i] for k in orders]) for i in (2, 3))
        return mass, matrix, loads, start

    def _regular_flow(
        self, *parts: Any, has_modes: bool, hermitian: bool = False, blocks: int = 1
    ) -> Modes | Ladder:
        mass, matrix, loads, start = parts
        shift = np.sqrt(self.stiffness) + np.e
        # Modes lose the square root of the stiffness to rounding.
        is_graded = self.stiffness > GRADED and EPSILON * shift > self.accuracy
        if has_modes and self.order == 1 and not is_graded and 10 * EPSILON * shift > self.accuracy:
            rates = np.sort(abs(matrix.diagonal() / mass.diagonal())).clip(1)
            if (rates[1:] / rates[:-1]).max(initial=0) > _WIDE_GAP:
                rungs = ladder(mass, matrix, loads, start, self.forcing)
                if found := separated(rungs, self.accuracy):
                    return found
        options: Any = {"shift": shift, "hermitian": hermitian, "accuracy": self.accuracy}
        if (
            has_modes
            and not is_graded
            and (found := modes(mass, matrix, loads, start, self.forcing, **options))
            and (hermitian or self.order == 2 or found.blur(shift) <= self.accuracy)
        ):
            return found
        rungs = ladder(mass, matrix, loads, start, self.forcing, blocks)
        return (has_modes and is_graded and separated(rungs, self.accuracy)) or rungs


def _is_semidefinite(matrix: NDArray[Any]) -> bool:
    """Hermitian, too; both but for rounding in the scale of each row."""
    scales = np.sqrt(abs(matrix.diagonal())) + 1e-150
    scaled = matrix / scales / scales[:, None]
    is_hermitian = abs(scaled - scaled.conj().T).max() <= 1e-12
    return bool(is_hermitian and np.linalg.eigvalsh(scaled)[0] >= -1e-12)


def _lower(order: Powers) -> list[Powers]:
    """This order and all below it, each after those below it."""
    return list(product(*(range(k + 1) for k in order)))


def _gap(upper: Powers, lower: Powers) -> Powers:
    return tuple(a - b for a, b in zip(upper, lower, strict=True))
