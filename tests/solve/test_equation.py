"""Three models as users write them, in SI units, by both methods and against scipy."""

from contextlib import suppress
from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import Interrupted, LogRange, load, resume
from tests.solution.closed_form import whole
from tests.solve.equations import ONE, Equation, Wave, duty, rod
from tests.solve.models import as_mat

RTOL = 1e-6


def transport():
    """A puff in a wind of 2 m/s whose angle is uncertain, on a periodic grid."""
    shift, one = np.roll(np.eye(5), 1, axis=1), np.eye(5)
    slope, curvature, puff = (
        shift.T - shift,
        shift + shift.T - 2 * one,
        np.exp(-(np.arange(-2, 3) ** 2)),
    )
    A = {
        "1": 0.05 * (np.kron(curvature, one) + np.kron(one, curvature)),
        "cos(angle)": np.kron(slope, one),
        "sin(angle)": np.kron(one, slope),
    }
    return Equation(A, 1.0, {"angle": (0, 1.5)}, np.kron(puff, puff), outputs=np.eye(25)[[13, 17]])


def heat():
    """An aluminium rod of 10 cm, held at 323 K at one end, with a duty cycle at the other."""
    (M, K), nodes = rod(9, 0.1), np.eye(9)
    eps = {"k": (150, 250), "rho": (2500, 2900)}
    model = Equation({"-k": K}, 20.0, eps, np.full(9, 293.0), {"900*rho": M}, outputs=nodes[[2, 8]])
    model.inputs, model.walls = [(1e5 * nodes[8], duty(9.0, 0.4, 20))], [([0], 323.0, ONE)]
    return model


def room():
    """A duct of 4 m with a Ricker pulse of 100 Hz, between walls of uncertain impedance."""
    (M, K), nodes = rod(11, 4.0), np.eye(11)

    def ricker(t):
        phase = (100 * np.pi * (t - 0.01)) ** 2
        return (1 - 2 * phase) * np.exp(-phase)

    pulse = Wave("(1 - 2*(100*pi*(t - 0.01))**2) * exp(-(100*pi*(t - 0.01))**2)", ricker)
    model = Equation(K, 0.025, {"Z": LogRange(800, 8000)}, None, M / 343**2, outputs=nodes[[1, 7]])
    model.order, model.damping = 2, {"1.2/Z": np.diag(nodes[0] + nodes[10])}
    model.inputs = [(nodes[3], pulse)]
    return model


@cache
def moments(make):
    """The mean and the variance of the final state, by Gauss's rule."""
    model = make()
    nodes, weights = np.polynomial.legendre.leggauss(7 if len(model.eps) == 1 else 3)
    axes = [
        part.lo * (part.hi / part.lo) ** ((1 + nodes) / 2)
        if isinstance(part, LogRange)
        else np.interp(nodes, [-1, 1], part)
        for part in model.eps.values()
    ]
    points = [dict(zip(model.eps, point, strict=True)) for point in product(*axes)]
    states = np.array([model.states([model.t], point)[0] for point in points])
    weights = np.prod(list(product(weights / 2, repeat=len(axes))), axis=1)
    return weights @ states, weights @ (states - weights @ states) ** 2


@pytest.mark.parametrize("method", ["krylov", "stiff"])
@pytest.mark.parametrize("make", [transport, heat, room])
def test_a_model_in_pieces_that_is_stopped_and_goes_on(make, method, shared_path):
    model, path = make(), shared_path / "run.h5"
    options = {"method": method, "rtol": RTOL, "pieces": 2, "checkpoint": path, "wall_time": 0}
    with suppress(Interrupted):
        model.solve(as_mat, t=0.6 * model.t, **options)
    resume(path, t=model.t)
    sol, t, C = load(path), model.t, model.outputs
    assert sol.stats.method == method
    model.check(sol, RTOL)

    eps, name = model.points()[-1], next(iter(model.eps))
    h, dt = 1e-4 * eps[name], 1e-4 * t
    above, below = (model.states([t], eps | {name: eps[name] + s * h})[0] for s in (1, -1))
    slope = (above - below) / (2 * h)
    assert_allclose(sol.array(t, eps, {name: 1}), slope, atol=1e-2 * abs(slope).max())
    before, after = model.states([0.8 * t - dt, 0.8 * t + dt], eps)
    rate = (after - before) / (2 * dt)
    assert_allclose(sol.outputs(0.8 * t, eps, time_order=1), C @ rate, atol=1e-2 * abs(rate).max())
    if model.order == 2:
        assert_allclose(sol.velocity(0.8 * t, eps), rate, atol=1e-3 * abs(rate).max())

    mean, variance = moments(make)
    assert_allclose(whole(sol.mean(t)), mean, atol=1e-4 * abs(mean).max())
    assert_allclose(whole(sol.variance(t)), variance, atol=1e-2 * variance.max())
    assert_allclose(sol.output_statistics(t).mean, C @ mean, atol=1e-4 * abs(mean).max())
