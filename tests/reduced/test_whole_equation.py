"""Inputs, the second order, a mass that varies and any coefficient."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from parkrylov import ComputationError, load, resume, solve
from parkrylov._small.waveforms import signal_of
from parkrylov._solve import forcing
from tests.reduced.driven_problems import Drive, Driven, shares, square_wave
from tests.reduced.stiff_problems import consistent_mass, diffusion


def rod(n, order):
    """Heat or a damped wave, in which k changes the stiffness and the density of one half."""
    widths, left = np.full(n, 1 / n), np.arange(n) < n // 2
    M = {"1": consistent_mass(widths), "sqrt(k)": sparse.diags(widths * left)}
    K = {"1": -diffusion(~left, widths), "1/k": -diffusion(left, widths)}
    C = {"k": K["1"] / 50 + K["1/k"] / 50} if order == 2 else None
    drive = Drive({"k": np.eye(n)[0]}, *square_wave(2.0, np.random.default_rng(1)))
    return Driven(M, K, 2.0, {"k": (0.5, 2.0)}, C, drives=[drive])


def assert_promise(problem, solution, rtol=1e-6):
    times = np.union1d(problem.drives[0].times[1] + np.array([0, 1e-6, 1e-3]), problem.t)
    assert shares(problem, solution, [[0.5], [1.3]], times, rtol).max() <= 1


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_in_time_and_in_eps(order):
    problem, sensors = rod(16, order), np.eye(16)[[0, 9]]
    solution, point = problem.solve(outputs=sensors, rtol=1e-5), np.array([1.3])
    (piece,), times = solution._pieces, np.array([problem.drives[0].times[1], 1.2, 2.0])
    exact, _ = problem.motion(times, point)
    for k in (1, 2):
        found = piece.result.outputs(times, point[None], (0,), k)[:, 0]
        errors = np.array([piece.result.error(t, point, (0,), k) for t in times])
        assert np.all(np.linalg.norm(found - exact[k] @ sensors.T, axis=1) <= errors)
        assert np.all(errors[1:] < 0.05 * np.linalg.norm(exact[k, 1:], axis=1))
    velocity = solution._problem.layout.gather(piece.velocity(1.2, point))
    assert np.linalg.norm(velocity - exact[1, 1]) <= piece.result.error(1.2, point, (0,), 1)
    above, below = (problem.motion(times, point + h)[0] for h in (1e-4, -1e-4))
    slopes = (above - below) / 2e-4
    errors = np.linalg.norm(solution.array(times, 1.3, 1) - slopes[0], axis=1)
    assert np.all(errors <= solution.error(times, 1.3, 1) + 1e-6 * abs(slopes[0]).max())
    mixed = piece.result.outputs(times[1:], point[None], (1,), 1)[:, 0]
    assert_allclose(mixed, slopes[1, 1:] @ sensors.T, atol=1e-3 * abs(slopes[1, 1:]).max())


def test_pieces_are_saved_loaded_and_resumed(shared_path):
    problem, path = rod(14, 2), shared_path / "run.h5"
    solution = replace(problem, t=1.0).solve(checkpoint=path, pieces=2)
    assert_allclose(load(path).array(0.9, 0.7), solution.array(0.9, 0.7), atol=1e-14)
    assert_allclose(load(path).error(0.9, 0.7), solution.error(0.9, 0.7), 1e-3)
    assert_promise(problem, resume(path, t=2.0, signals=[problem.drives[0].signal]))


@pytest.mark.once
def test_a_long_table_and_its_statistics():
    times, rates = np.linspace(0, 1, 10_001), np.array([1.0, 1e3, 1e7])
    inputs = [(rates, (times, np.random.default_rng(0).standard_normal(len(times))))]
    solution = solve({"-k": np.diag(rates)}, None, 1, {"k": (1, 1.2)}, inputs=inputs, **STIFF)
    k, weights = np.polynomial.legendre.leggauss(6)
    z = -np.outer(1.1 + k / 10, rates) / 10_000
    phi1, state, g = np.expm1(z) / z, 0 * z, inputs[0][1][1]
    for first, last in zip(g, g[1:], strict=False):
        state = np.exp(z) * state + (first * phi1 + (last - first) * (phi1 - 1) / z) * rates / 1e4
    assert_allclose(solution.array(1, 1.1 + k[1] / 10), state[1], atol=1e-8)
    assert_allclose(solution.output_statistics(1).mean, weights @ state / 2, atol=1e-6)


STIFF = {"method": "stiff", "outputs": np.eye(3), "rtol": 1e-6}


@pytest.mark.parametrize("coupling", [0, 1])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_impulse_with_modes_and_without(monkeypatch, coupling, sign):
    monkeypatch.setattr(forcing, "signal_of", lambda *given: signal_of(*given).derivative())
    A = {"k": sign * (coupling * np.eye(3, k=1) - np.eye(3))}
    step = (sign * np.array([0, 0.3, 0.3, 1]), [0, 0, 1, 1])
    solution = solve(A, None, sign, {"k": (1, 9)}, inputs=[(np.eye(3)[2], step)], **STIFF)
    s = 4 * 0.5
    exact = np.exp(-s) * np.array([coupling * s * s / 2, coupling * s, 1])
    assert_allclose(solution.array(sign * np.array([0.29, 0.8]), 4), [0 * exact, exact], atol=1e-9)


@pytest.mark.once
def test_a_coarse_fit_is_charged(monkeypatch):
    def coarse(*given):
        signal = signal_of(*given)
        return replace(signal, misfits=signal.misfits + 1e-5)

    monkeypatch.setattr(forcing, "signal_of", coarse)
    problem = [-np.eye(3)], None, 1, (0, 1)
    inputs = [(np.ones(3), "cos(t)")]
    assert solve(*problem, inputs=inputs, method="stiff", rtol=1e-3).error(1, 0) > 1e-5
    with pytest.raises(ComputationError, match="fit.*too coarse"):
        solve(*problem, inputs=inputs, **STIFF)
