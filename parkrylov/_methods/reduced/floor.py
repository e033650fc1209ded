"""The errors that no basis removes: from rounding, and from the fits of what the user gave."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._results.reduced.estimate import column_norms
from ..._results.reduced.model import Model, Trajectory
from ..._small.exponential import EPSILON
from ..._small.forcing import Forcing
from ..._small.modes import solve_scaled
from ..._small.variables import describe
from .basis import Basis
from .context import Context
from .examine import residuals

# The relative change of a coefficient by which its effect is measured.
_NUDGE = 1e-6
# The share of the allowed error that fits may take.
_FITS = 0.3
_SUMS = "operators", "loads", "initial"


def floor_over(context: Context, basis: Basis, points: Sequence[NDArray[Any]]) -> float:
    """Their greatest sum over the solution's peak. Refuses one past the tolerance. Collective."""
    relative, rounding, misfit, outgrown = np.transpose([_at(context, basis, x) for x in points])
    # A cure must serve the worst point.
    excesses = np.nan_to_num([rounding / relative, misfit / (_FITS * relative)], nan=np.inf)
    of_rounding, of_fits = excesses[0].max(), excesses[1].max()
    worst, roughest = excesses.max(axis=0).argmax(), excesses[0].argmax()
    if of_rounding > 1 and outgrown[roughest] > 1e3:
        raise ill_conditioned(context, points[roughest])
    if of_rounding > 1 and of_rounding >= of_fits:
        raise below_rounding(points[worst], of_rounding)
    if of_fits > 1:
        raise ComputationError(
            f"the fit of a callable or of a signal is too coarse for the tolerance at ε = "
            f"{describe(points[worst])}; make rtol {3 * of_fits:.2g} times larger"
        )
    return float(np.max(rounding + misfit))


def _at(context: Context, basis: Basis, point: NDArray[Any]) -> tuple[float, ...]:
    """Over the peak: the allowed error, the rounding, the fits' error. And how errors outgrow u."""
    model, promise = context.model(basis), context.promise
    path = model.trajectory(context.flow(basis, point), point, promise.times)
    context.check_overflow(point, path.states)
    relative = np.min(promise.allowed(path.states, path.measured) / promise.peaks(path.states))
    outgrown, given = context.excess_growth(point, path.states), (context, model, point, path)
    rounding = 64 * EPSILON if context.is_whole else _rounding(context, basis, point, path)
    rounding += _in_the_flow(*given) + EPSILON * outgrown
    return relative, rounding, _of_coefficients(*given) + _of_signals(*given), outgrown


def below_rounding(point: NDArray[Any], excess: float) -> ComputationError:
    return ComputationError(
        f"rounding, or the tolerance of the linear solver, keeps the stiff method's error at "
        f"ε = {describe(point)} above the tolerance; make rtol {10 * max(excess, 1):.0f} times "
        "larger"
    )


def ill_conditioned(context: Context, point: NDArray[Any]) -> ComputationError:
    return ComputationError(
        f"at ε = {describe(point)} a mode grows by about exp({context.growth.rate_at(point):.3g}), "
        "and errors grow far faster than the solution, so the problem is ill conditioned; shorten "
        "t, narrow the range, or raise rtol or atol"
    )


def _in_the_flow(context: Context, model: Model, point: NDArray[Any], path: Trajectory) -> float:
    """The rounding of a large phase, and any that the small model amplifies.

    A second solution, with the last digits of the matrices changed, shows both.
    """
    promise, terms = context.promise, model.operators
    if all(context.system.hermitian) and model.order == 1 and context.growth.is_excluded:
        return 0.0
    # One factor for each row and column keeps a symmetric matrix so.
    factors = 1 + 2 * EPSILON * np.random.default_rng(0).standard_normal(terms.values.shape[1])
    values = terms.values * np.outer(factors, factors[: model.size])
    changed: dict[str, Any] = {"operators": terms.holding(values)}
    if model.is_squared:
        # Nothing else measures what cancels among the entries, so each changes by itself.
        rng = np.random.default_rng(0)
        for name in _SUMS:
            own = getattr(model, name)
            changed[name] = own.holding(own.values * rng.normal(1, 2 * EPSILON, own.values.shape))
    other = _states(replace(model, **changed), point, promise.times)
    phases = column_norms(path.derivatives[1] * context.clock.lags)
    errors = 5 * column_norms(other - path.states) + 4 * EPSILON * phases
    return float(np.max((errors / promise.peaks(path.states))[promise.served]))


def _rounding(context: Context, basis: Basis, point: NDArray[Any], path: Trajectory) -> float:
    """It can reach the roundoff times ‖M⁻¹T_0‖, but is far less where the fast modes are local.

    Without rounding, the residual would have no part in the basis; so that part measures it.
    """
    model, promise = context.model(basis), context.promise
    worst = EPSILON * (context.stiffness**model.order + 64)
    if worst < 0.02 * context.relative:
        return worst
    served = np.flatnonzero(promise.served & (promise.times > 0))
    chosen = np.union1d(served[::-12], served[-3:])
    inside = basis.coordinates(residuals(basis, point, path, np.eye(len(promise.times))[:, chosen]))
    system, sides = context.system, [inside]
    if system.units is not None:
        # Scaling has rounded the entries themselves, which no residual shows.
        own = EPSILON * abs(system.weights(point) * (system.terms.groups == 0)) @ system.diagonals
        sides.append(basis.coordinates(own[:, None] / 2 * basis.expand(path.states[:, chosen])))
    operators, sizes = model.at(point)[0][:, : model.size], promise.peaks(path.states)
    # An oscillation resonates with the residual that it leaves.
    frequencies = promise.peaks(path.derivatives[1]) / sizes * (model.order - 1)
    errors = [0.0]
    for k, residual in zip(chosen, np.transpose(sides), strict=True):
        for frequency in {0.0, frequencies[k]}:
            # A shift off the real axis is no rate of a mode that grows.
            shift = (1 + 0.5j) / promise.times[k] + 1j * frequency
            pencil = np.tensordot(shift ** np.arange(len(operators)), operators, 1)
            errors.append(np.linalg.norm(solve_scaled(pencil, residual)) / sizes[k])
    return float(4 * np.max(errors) + 64 * EPSILON)


def _of_coefficients(
    context: Context, model: Model, point: NDArray[Any], path: Trajectory
) -> float:
    total, promise = 0.0, context.promise
    for name in _SUMS:
        terms = getattr(model, name)
        for k, coefficient in enumerate(terms.coefficients):
            if coefficient.error and (value := abs(terms.weights(point)[k])):
                values = terms.values.copy()
                values[k] *= 1 + _NUDGE
                other = replace(model, **{name: terms.holding(values)})
                change = _states(other, point, promise.times) - path.states
                # A start from rest has no size to compare with.
                shares = promise.peaks(change) / promise.peaks(path.states)
                effect = shares[promise.served & (promise.times > 0)].max(initial=0) / _NUDGE
                total += 2 * effect * coefficient.error * context.reach(terms)[k] / value
    return total


def _of_signals(context: Context, model: Model, point: NDArray[Any], path: Trajectory) -> float:
    """By the response to an impulse times ∫|misfit|, or that to a step times the largest misfit."""
    total, times = 0.0, context.promise.times
    for k, signal in enumerate(model.forcing.signals, start=1):
        if signal.misfits.any():
            loads = replace(model.loads, groups=np.where(model.loads.groups == k, 0, 1))
            rest = model.initial.holding(0 * model.initial.values)
            step = replace(model, loads=loads, initial=rest, forcing=Forcing())
            states, slopes = step.motion(step.flow(point), point, times, 1)
            speeds = column_norms(slopes)
            variation = column_norms(states).max() + speeds[1:] @ np.diff(times)
            parts = signal.misfits * np.diff(signal.edges) * speeds.max()
            # A piece is charged by whichever bound suits its width.
            wide = parts > signal.misfits * variation
            total += parts[~wide].sum() + signal.misfits[wide].max(initial=0) * variation
    return float(total / context.promise.peaks(path.states)[-1])


def _states(model: Model, point: NDArray[Any], times: NDArray[Any]) -> NDArray[Any]:
    return model.motion(model.flow(point), point, times, 0)[0]
