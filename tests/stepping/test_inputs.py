"""Signals on models above the size where Newton–Leja steps start, against scipy's integrator."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

from parkrylov import solve, solve_second_order
from parkrylov._backends.compiled import kernel
from parkrylov._backends.compiled.sweep import Sweeper
from tests.solve.equations import Wave, duty, sine, table

SIDE, RTOL, TIMES = 41, 1e-7, [0.37, 1.0]
LINE = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (SIDE, SIDE))
K = sparse.kronsum(LINE, LINE, "csr") * SIDE**2
X, Y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2))
BUMP, SPOT = (np.exp(-((X - x) ** 2 + (Y - 0.5) ** 2) / w) for x, w in [(0.5, 0.02), (0.3, 0.003)])
DAMPING, SENSOR = sparse.diags(8.0 * (X > 0.8)), sparse.csr_matrix(SPOT[None] / SPOT.sum())
PULSE = Wave("exp(-(20*(t - 0.3))**2)", lambda t: np.exp(-((20 * (t - 0.3)) ** 2)))


def solved(order, signal, u0=BUMP, **options):
    inputs = [(30.0**order * SPOT, signal.given)] if signal else None
    options |= {"inputs": inputs, "outputs": SENSOR, "rtol": RTOL, "method": "krylov"}
    if order == 1:
        return solve({"1": -0.02 * K, "1/Z": -DAMPING}, u0, 1, {"Z": (1, 2)}, **options)
    return solve_second_order(None, {"1/Z": DAMPING}, K, u0, 1, {"Z": (1, 2)}, **options)


def exact(order, signal, Z, u0=BUMP):
    """The states at `TIMES`, and the largest norm."""

    def slope(t, z, lo, hi):
        u, force = z[: len(X)], 30.0**order * SPOT * signal.at(np.clip(t, lo + 1e-14, hi - 1e-14))
        if order == 1:
            return force - 0.02 * (K @ u) - DAMPING @ u / Z
        return np.r_[z[len(X) :], force - K @ u - DAMPING @ z[len(X) :] / Z]

    z, found, largest = np.r_[u0, np.zeros((order - 1) * len(X))], {}, 0.0
    for ends in pairwise(sorted({0, *TIMES, *(t for t in signal.breaks if 0 < t < 1)})):
        path = solve_ivp(slope, ends, z, "DOP853", args=ends, rtol=1e-11, atol=1e-12).y
        z, largest = path[:, -1], max(largest, np.linalg.norm(path[: len(X)], axis=0).max())
        found[ends[1]] = z[: len(X)]
    return np.array([found[t] for t in TIMES]), largest


def check(sol, states, largest, Z):
    errors = np.linalg.norm(sol.array(TIMES, Z) - states, axis=1)
    assert np.all(errors <= sol.error(TIMES, Z)) and errors.max() <= RTOL * largest
    assert np.all(abs(sol.outputs(TIMES, Z) - states @ SENSOR.T) <= sol.output_error(TIMES, Z))


@pytest.mark.parametrize("order", [1, 2])
def test_a_smooth_signal_takes_few_more_steps_than_none(order, monkeypatch):
    fused, run = [], Sweeper.run

    def watched(sweeper, steps, *given, **kind):
        fused.extend([kind["is_fused"]] if kind.get("is_recurrence") and steps[-1].vectors else [])
        return run(sweeper, steps, *given, **kind)

    monkeypatch.setattr(Sweeper, "run", watched)
    signal = sine(9.0, 1.0)
    sol = solved(order, signal, orthogonalization="none")
    check(sol, *exact(order, signal, 1.0), 1.0)
    assert sol.stats.steps <= 1.4 * solved(order, None, orthogonalization="none").stats.steps
    assert kernel.library() is None or set(fused) == {order == 2}


@pytest.mark.parametrize(
    "order, signal, options",
    [(1, duty(0.13, 0.4, 1), {}), (2, PULSE, {"t_eval": TIMES}), (2, duty(0.6, 0.5, 1), {})],
)
def test_a_start_from_rest(order, signal, options):
    check(solved(order, signal, None, **options), *exact(order, signal, 1.7, 0 * X), 1.7)


@pytest.mark.once
def test_the_samples_of_a_table_cost_no_restarts():
    times = np.linspace(0, 1, 10_001)
    values = np.sin(30 * times) + np.random.default_rng(0).normal(size=len(times))
    sol = solved(1, table(times, values))
    assert sol.stats.restarts < 10
    # Exactly, in the modes of the operator for Z = 2, which are products of those along each axis.
    along = [0.02 * SIDE**2 * LINE + each for each in (DAMPING.tocsr()[:SIDE, :SIDE] / 2, 0 * LINE)]
    (x_rates, U), (y_rates, V) = (np.linalg.eigh(each.toarray()) for each in along)
    rates, modes, h = np.add.outer(y_rates, x_rates).ravel(), np.kron(V, U), times[1]
    z, b, gone = modes.T @ BUMP, 30 * modes.T @ SPOT / rates, -np.expm1(-rates * h)
    for start, change in zip(values, np.diff(values), strict=False):
        z = z + gone * (b * start - z) + b * change * (1 - gone / (rates * h))
    assert np.linalg.norm(sol.array(1, 2) - modes @ z) <= sol.error(1, 2)
    assert abs(sol.outputs(1, 2) - SENSOR @ modes @ z) <= sol.output_error(1, 2)
