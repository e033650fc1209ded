"""The choices of the Arnoldi step, by their counts."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import parkrylov
from parkrylov._krylov.residual import Residual
from parkrylov._methods.stepping import arnoldi_step
from parkrylov._methods.stepping.arnoldi_process import ArnoldiProcess

N = 1600
SECOND = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (N, N))
FIRST = sparse.diags([-1.0, 1.0], [-1, 1], (N, N))
PULSE = np.exp(-(((np.arange(N) - 400) / 8) ** 2))


def test_parameters_that_do_not_meet_need_no_mixed_blocks():
    halves = [sparse.diags(1.0 * (np.arange(N) // (N // 2) == k)) for k in (0, 1)]
    A = {(0, 0): SECOND, (1, 0): -halves[0], (0, 1): -halves[1]}
    sol = parkrylov.solve(A, PULSE + PULSE[::-1], 40.0, [(0, 1), (0, 1)], method="krylov")
    one = parkrylov.solve([SECOND, -halves[0]], PULSE, 40.0, (0, 1), method="krylov")
    assert sol.stats.blocks <= 2 * one.stats.blocks + 2
    assert sol.stats.block_steps < 6 * one.stats.block_steps
    both = one.array(40, 0.1) + one.array(40, 0)[::-1]
    assert np.linalg.norm(sol.array(40, (0.1, 0)) - both) < 3e-8 * np.linalg.norm(PULSE)


def test_blocks_are_dropped_when_the_solution_no_longer_needs_them():
    sol = parkrylov.solve([SECOND - sparse.eye(N), FIRST], PULSE, 60.0, (0, 2), method="krylov")
    assert len(sol._pieces[0].history.states[-1].space) == 1 < sol.stats.blocks / 8


@pytest.mark.parametrize("asked, used", [("auto", "full"), ("window", "window")])
def test_a_window_that_does_badly_gives_way_unless_it_was_asked_for(monkeypatch, asked, used):
    monkeypatch.setattr(arnoldi_step, "HIGHEST_PEAK", 0.0)
    monkeypatch.setattr(arnoldi_step, "_USUAL_STEPS", (200, 200))
    sol = parkrylov.solve([FIRST], PULSE, 300.0, (0, 0), orthogonalization=asked, tuned=False)
    assert sol.stats.orthogonalization == used
    assert np.linalg.norm(sol.array(300, 0)) == pytest.approx(np.linalg.norm(PULSE), rel=1e-8)


@pytest.mark.once
def test_a_segment_that_ends_at_a_station_is_not_charged_for_the_next():
    times, zeros = np.array([0.0, 0.2, 0.4]), np.zeros(3)
    process = SimpleNamespace(start=0.1, scale=1.0, residual=Residual(times, zeros, zeros, zeros))
    process.stations, process.truncated = times, np.array([0, 1e-9, 1.0])
    process.residual_size = np.ones(1)
    span = (0.1 + 0.2) - 0.1
    assert span > 0.2 and ArnoldiProcess.errors(process, np.array([span]))[0] == 1e-9


@pytest.mark.parametrize("A", [[0 * SECOND], [None, 0 * SECOND]], ids=["constant", "linear"])
def test_a_zero_operator_carries_many_blocks(A):
    terms = [np.roll(PULSE, 5 * k) for k in range(20)]
    sol = parkrylov.solve(A, terms, 2.0, (-1, 1), source=PULSE, atol=1e-10, method="krylov")
    expected = sum(0.5**k * term for k, term in enumerate(terms)) + 1.5 * PULSE
    assert np.linalg.norm(sol.array(1.5, 0.5) - expected) < 1e-8


@pytest.mark.parametrize("given", ["u0", "source"])
def test_the_error_counts_what_cancels_in_a_polynomial(given):
    polynomial, eps = [np.array([1 - 1e6 / 3]), np.array([1 / 3])], 1e6 + 0.3
    sol = parkrylov.solve([np.zeros((1, 1))], t=1.0, eps=(1e6, 1e6 + 0.9), **{given: polynomial})
    exact = Fraction(polynomial[0][0]) + Fraction(eps) * Fraction(polynomial[1][0])
    assert 1e-13 < abs(sol.array(1, eps)[0] - float(exact)) <= sol.error(1, eps) < 1e-8
