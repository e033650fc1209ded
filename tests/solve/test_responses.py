"""Open inputs: the outputs for new signals, against modal closed forms and scipy."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import InputError, Interrupted, load, resume, solve
from tests.solve.equations import ONE, Equation, called, duty, rod, sine, table

M, K = rod(8, 4.0)
B = np.eye(8)
INPUTS = [({"1": B[1], "k": B[2]}, duty(0.3, 0.4, 2)), (B[7], called(sine(9.0, 1.0)))]
OPEN = Equation({"k": -K}, 1.0, {"k": (1, 2)}, outputs={"1": B[1:3], "1/k": B[6:]})
OPEN = replace(OPEN, inputs=INPUTS, opened=(0, 1), walls=[([0], 0.1, ONE)])
METHODS = ["krylov", "stiff"]


@pytest.mark.parametrize("method", METHODS)
def test_responses_survive_a_stop_and_go_on(shared_path, method):
    path = shared_path / "run.h5"
    with suppress(Interrupted):
        OPEN.solve(t=0.6, method=method, rtol=1e-7, pieces=2, checkpoint=path, wall_time=0)
    resume(path)
    resume(path, t=1)
    sol = load(path)
    OPEN.check(sol, 1e-7)
    assert sol.output_error(1, 1.5, OPEN.signals).max() < 1e-5
    if method == "krylov":
        assert {len(p.history.states) for step in sol._steps for p in step.pieces} == {2}


@pytest.mark.once
@pytest.mark.parametrize("method", METHODS)
def test_statistics_and_derivatives_of_a_response(method):
    sol, times = OPEN.solve(method=method), [0.0, 0.5, 1.0]
    signals = dict(zip(["g0", "g1"], OPEN.signals, strict=True))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    values = sol.response(signals, times, 1.5 + nodes / 2)
    assert_allclose(
        sol.output_statistics(times, signals=signals).mean, weights @ values / 2, atol=1e-7
    )
    slopes = np.polynomial.polynomial.polyfit(nodes / 2, values[2], 11)[1]
    assert_allclose(sol.response(signals, 1, 1.5, order=1), slopes, atol=1e-5)
    assert_allclose(sol.response(signals, 0, 1.5), sol.outputs(0, 1.5), atol=1e-12)
    assert sol.response(signals, [], [1, 2]).shape == (0, 2, 2)


@pytest.mark.once
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_in_time(method):
    sol = solve(
        [[[0.0]], [[-1.0]]], None, 2, (1, 2), inputs=[([1], None)], outputs=[1], method=method
    )
    t = np.array([0, 0.7, 2])
    # y' = −y + cos t
    for k, exact in enumerate(
        [np.cos(t) - np.sin(t) + np.exp(-t), -np.cos(t) - np.sin(t) - np.exp(-t)], 1
    ):
        errors = abs(sol.response("cos(t)", t, 1, time_order=k)[:, 0] - exact / 2)
        assert np.all(errors <= sol.output_error(t, 1, "cos(t)", k)[:, 0] + 1e-10)
        assert errors.max() < 1e-5


@pytest.mark.once
@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_noisy_table_meets_a_stiff_start(sign):
    rates, rng = np.array([0.3, 40, 1e4, 1e9]), np.random.default_rng(0)
    options = {"inputs": [(sign * rates, None)], "outputs": np.eye(4), "rtol": 1e-9}
    sol = solve({"k": -sign * np.diag(rates)}, None, sign, {"k": (1, 2)}, method="stiff", **options)
    times = np.sort(np.r_[0, rng.random(12_000), 0.5, 0.5 + 1e-13, 1])
    values, y, exact = rng.normal(size=len(times)), np.zeros(4), [np.zeros(4)]
    for h, start, change in zip(np.diff(times), values, np.diff(values), strict=False):
        gone = -np.expm1(-2 * rates * h)
        y = y + gone * (start / 2 - y) + change / 2 * (1 - gone / (2 * rates * h))
        exact.append(y)
    signals, some = [(sign * times, values)], sign * times[::40]
    errors = abs(sol.response(signals, some, 2) - exact[::40])
    assert errors.max() < 1e-6
    assert np.all(errors <= sol.output_error(some, 2, signals))


@pytest.mark.once
def test_a_step_response_has_its_own_size_whatever_atol():
    model = replace(OPEN, inputs=[(1e-9 * B[1], table([0, 1], [1e9, 3e9]))], opened=(0,), walls=[])
    sol = model.solve(atol=1e-3)
    exact = model.states([1], {"k": 1}, with_open=True)[0]
    assert_allclose(sol.response(model.signals, 1, 1), exact[1:3] + exact[6:], atol=1e-7)


@pytest.mark.once
def test_bad_input():
    sol = OPEN.solve(rtol=1e-3)
    for signals, words in [
        (["t"], r"for each open input \(g0, g1\)"),
        ({"heater": "t"}, "unknown name 'heater'"),
        ({"g0": ([0, 0.5], [1, 1])}, "cover"),
    ]:
        with pytest.raises(InputError, match=words):
            sol.response(signals, 1, 1)
    with pytest.raises(InputError, match="0, 1 or 2"):
        sol.outputs(1, 1, time_order=3)
    with pytest.raises(InputError, match="solve_second_order"):
        sol.velocity(1, 1)
    with pytest.warns(UserWarning, match="give outputs="):
        blind = OPEN.solve(rtol=1e-3, outputs=None)
    with pytest.raises(InputError, match="no outputs"):
        blind.response(["t", "t"], 1, 1)


def constrained(row, outputs, t=1.0):
    """x' = −k x + y, and 0 = row · (x, y) + g."""
    A = {"k": np.diag([-1.0, 0]), "1": [[0, 1.0], row]}
    parts = {"mass": np.diag([1.0, 0]), "inputs": [([0, 1], None)], "outputs": outputs}
    return solve(A, None, t, {"k": (1, 2)}, **parts)


@pytest.mark.once
@pytest.mark.parametrize("end", [1.0, -0.5])
def test_an_output_that_follows_its_input_at_once(end):
    sol, t = constrained([0, -1], [0, 1], end), end * np.array([0.3, 1])
    for k, exact in enumerate([np.cos(3 * t), -3 * np.sin(3 * t), -9 * np.cos(3 * t)]):
        assert_allclose(sol.response("cos(3*t)", t, 1.5, time_order=k)[:, 0], exact, atol=1e-7)
    assert sol.output_error(t, 1.5, "cos(3*t)").max() < 1e-7
    assert sol.response("cos(3*t)", [0, end], 1.5)[0] == 0


@pytest.mark.once
def test_an_output_that_follows_the_rate_of_its_input_is_refused():
    assert_allclose(constrained([-1, 0], [1, 0]).response("sin(t)", 1, 1.5), np.sin(1), 1e-7)
    with pytest.raises(InputError, match="rate of the input 'g0'"):
        constrained([-1, 0], [0, 1]).response("sin(t)", 1, 1.5)
