import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from parkrylov import InputError
from parkrylov._small.convolution import ModalConvolution, convolve
from parkrylov._small.signals import Signal
from parkrylov._small.waveforms import first_difference, signal_of

pytestmark = pytest.mark.once


@pytest.mark.parametrize("end", [2.0, -2.0])
@pytest.mark.parametrize("given", ["sin(20*pi*t)", lambda t: math.sin(20 * math.pi * t)])
def test_a_smooth_signal(given, end):
    signal, t = signal_of(given, end), np.linspace(0, end, 41)
    assert not len(signal.breakpoints) and signal.error(end) < 1e-12
    assert_allclose(signal.values(t * 0.93), np.sin(20 * np.pi * t * 0.93), atol=1e-12)
    assert_allclose(signal.derivative().values(t), 20 * np.pi * np.cos(20 * np.pi * t), 1e-10)
    assert_allclose(signal.area(t), abs(t) * 2 / np.pi, 1e-12)
    assert_allclose(signal.variation(t), abs(t) * 40, 1e-11)


def test_a_square_wave_of_many_periods():
    signal = signal_of("3*square(t, 0.001, 0.25)", 3.0)
    times, sizes = (each[signal.steps != 0] for each in (signal.edges, signal.steps))
    assert_allclose(times, np.add.outer(np.arange(3000), [0, 0.25]).ravel()[1:] / 1000, 1e-15)
    assert_array_equal(sizes, np.tile([3, -3], 3000)[1:])
    assert (signal.degree, len(signal.series)) == (0, 6000)
    assert_array_equal([signal.values(times[0], side) for side in ("left", "right")], [3, 0])
    assert signal.area(3.0) == pytest.approx(2.25, abs=signal.error(3.0))


@pytest.mark.parametrize(
    "given, breaks, area",
    [
        ("step(t - 0.3) - step(t - 0.3000001)", [0.3, 0.3000001], 1e-7),
        ("abs(t - 0.5) + max(t - 0.8, 0)", [0.5, 0.8], 0.27),
        ("t + exp(-((t - 0.37)/1e-7)**2)", [], 0.5 + 1e-7 * np.pi**0.5),
        ("sqrt(max(t - 0.75, 0))", [0.75], 1 / 12),
        ("sin(t - 0.5)/(t - 0.5)", [0.5], 0.9862148360861334),
        (lambda t: float(0.6123 < t < 0.6124), [0.6123, 0.6124], 1e-4),
        (lambda t: abs(t - 0.3) + (t >= 0.5), [0.3, 0.5], 0.79),
        (lambda t: math.exp(-(((t - 0.37) / 2e-5) ** 2)), [], 2e-5 * np.pi**0.5),
        (lambda t: 2 + math.sin(2 * math.pi * t) + 1e-6 * (t > 0.9), [0.9], 2 + 1e-7),
        (math.sqrt, [], 2 / 3),
        (([-1, 0.5, 0.5, 3], [2, -1, 1, 1]), [0.5], 0.75),
        (2, [], 2),
        ("step(t - 1)", [], 0),
    ],
)
def test_breaks_and_pulses_are_found(given, breaks, area):
    signal = signal_of(given, 1.0)
    assert_allclose(signal.breakpoints, breaks, 1e-12)
    assert abs(signal.area(1.0) - area) <= signal.error(1.0) + 1e-15 * area < 1e-12
    assert first_difference(signal, Signal.from_record(signal.record())) is None


def test_a_window_is_the_signal_in_another_time():
    signal = signal_of("cos(3*t) * step(t - 1)", 2.0).derivative()
    window, s = signal.window(1.5, 0.5, -0.25), np.linspace(0, 4, 8)
    assert_allclose(window.values(s), signal.values(1.5 - 0.25 * s), atol=1e-13)
    assert_allclose([window.end, *window.breakpoints], [4, 2])
    assert window.area(4) * 0.25 == pytest.approx(np.diff(signal.area([0.5, 1.5]))[0])
    with pytest.raises(InputError, match="continuous"):
        signal.derivative()
    with pytest.raises(InputError, match="known only"):
        signal.window(1, 3)


@pytest.mark.parametrize(
    "given, words",
    [
        ("1/(t - 0.3)", "pole.*t = 0.3|infinite at t = 0.3"),
        ("log(t - 0.5)", "NaN"),
        ("square(t, 1e-9, 0.5)", "100000 periods"),
        (lambda t: [][0], "IndexError"),
        (lambda: 1, "one time"),
        (([0, 0.9], [1, 1]), "cover"),
        (([0, 2, 1], [1, 1, 1]), "out of order"),
        (([0, 1], [1, np.nan]), "sample 1"),
        (([0, 1], np.ma.array([1, 2], mask=[0, 1])), "sample 1"),
        (([0, 1], [1]), "one value for each"),
        (np.ones(5), "a table"),
    ],
)
def test_what_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        signal_of(given, 1.0)


def test_a_run_of_no_length():
    for given in ("2 + t", lambda t: 2, ([-1, 1], [1, 3])):
        signal = signal_of(given, 0.0)
        assert (signal.values(0), signal.area(0), signal.error(0)) == pytest.approx((2, 0, 0))
        assert not convolve(np.eye(1), np.ones(1), signal, [0]).any()


def driven(H, v, generator, state, s):
    """The response to the first entry of exp(s · generator) state."""
    size = len(v)
    whole = np.block([[H, np.outer(v, np.eye(1, 2))], [np.zeros((2, size)), np.array(generator)]])
    return expm(s * whole)[:size, size:] @ state


@pytest.mark.parametrize("sign", [1, -1])
def test_the_response_to_a_sine_and_to_a_table(sign):
    rng = np.random.default_rng(0)
    rates = sign * np.r_[0, 0.5, -1e-9, -np.logspace(0, 2.5, 6), 40j, 300j - 1]
    dense = np.diag(rates) + np.triu(rng.standard_normal((11, 11)), 1)
    times, start, v = sign * np.array([1.5, 0, 1e-9, 0.7, 0.7]), sign * 0.25, np.ones(11)
    knots, values = sign * np.r_[0.25, np.sort(rng.uniform(0.25, 2, 20)), 2], rng.random(22)
    sine, table = signal_of("sin(9*t)", sign * 2), signal_of(([0, *knots], [0, *values]), sign * 2)

    def by_pieces(H, s):
        y = np.zeros(11)
        for k, slope in enumerate(np.diff(values) / np.diff(knots)):
            gap = sign * max(min(abs(knots[k + 1]) - 0.25, abs(s)) - (abs(knots[k]) - 0.25), 0)
            y = expm(gap * H) @ y + driven(H, v, [[0, 1], [0, 0]], [values[k], slope], gap)
        return y

    phase = [np.sin(9 * start), np.cos(9 * start)]
    for H, respond in [
        (dense, lambda g: convolve(dense, v, g, times, start)),
        (np.diag(rates), lambda g: ModalConvolution(g, times, start)(rates)),
    ]:
        expected = [driven(H, v, [[0, 9], [-9, 0]], phase, s) for s in times]
        assert_allclose(respond(sine).T, expected, 1e-10, 1e-13)
        assert_allclose(respond(table).T, [by_pieces(H, s) for s in times], 1e-10, 1e-13)


def test_modes_of_any_stiffness():
    rates, s = -np.logspace(0, 12, 40) * (1 + 0.5j), np.array([1e-12, 1e-6, 0.4, 1])
    expected = (np.exp(7j * s) - np.exp(np.outer(rates, s))) / (7j - rates[:, None])
    found = ModalConvolution(signal_of("exp(7j*t)", 1.0), s)(rates)
    assert_allclose(found * rates[:, None], expected * rates[:, None], atol=1e-13)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_impulse_counts_once_however_the_run_is_cut(sign):
    signal = signal_of("square(t, 0.2, 0.5)", sign * 1.0)
    cuts, slope = sign * np.r_[0, 0.1 + 0.2, 0.35, 0.7 - 0.1, 0.7, 0.95], signal.derivative()
    for respond in (
        lambda s, start: convolve(np.zeros((1, 1)), np.ones(1), slope, [s], start),
        lambda s, start: ModalConvolution(slope, [s], start)(np.zeros(1)),
    ):
        found = np.cumsum(list(map(respond, np.diff(cuts), cuts)))
        assert_allclose(found, signal.values(cuts[1:] - sign * 1e-9) - signal.values(0), atol=1e-15)


def test_a_long_table_of_a_ramp():
    times = np.r_[0, np.sort(np.random.default_rng(0).random(20_000)), 1]
    H, v = 300 * (np.eye(30, k=1) - np.eye(30)), np.ones(30)
    found = convolve(H, v, signal_of((times, 1 + 2 * times), 1.0), [0.01, 1])
    assert_allclose(found.T, [driven(H, v, [[0, 1], [0, 0]], [1, 2], s) for s in (0.01, 1)], 1e-12)
