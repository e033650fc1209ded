"""Huge rates that do no harm: penalties, decay chains, and a very long run."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import linalg, sparse

from parkrylov import solve, solve_second_order
from tests.reduced.stiff_problems import assert_close, by_modes, consistent_mass, diffusion

pytestmark = pytest.mark.filterwarnings("ignore:.*huge diagonal entry")
ONCE, SLOW = pytest.mark.once, pytest.mark.slow
TIMES = np.array([1e-4, 0.02, 1.0])


@pytest.mark.parametrize(
    ("n", "penalty", "earliest"),
    [
        (20, 1e10, 0),
        pytest.param(450, 1e36, 1e-4, marks=ONCE),
        pytest.param(450, 1e14, 0, marks=SLOW),
    ],
)
def test_a_wall_held_by_a_penalty(n, penalty, earliest):
    widths, wall = np.full(n, 1 / n), np.eye(n)[0]
    M, K, film = consistent_mass(widths), -diffusion(1.0, widths), sparse.diags(np.eye(n)[n // 2])
    b, u0 = M @ np.ones(n), np.cos(3 * np.cumsum(widths))
    A = [-K - penalty * sparse.diags(wall), -film]
    parts = {"mass": M, "source": b + 2 * penalty * wall, "earliest": earliest}
    solution = solve(A, u0, 1.0, (0.1, 10), **parts, rtol=1e-7)
    for eps in (0.1, 3.0):
        M_, K_ = M.toarray()[1:], (K + eps * film).toarray()[1:]
        # The wall jumps to 2 at once, and the other rows keep their heat.
        start = np.linalg.solve(M_[:, 1:], M_ @ (u0 - 2 * wall))
        free = by_modes(M_[:, 1:], K_[:, 1:], b[1:] - 2 * K_[:, 0], start, TIMES)
        exact = np.c_[np.full(len(TIMES), 2), free]
        errors = np.linalg.norm(solution.array(TIMES, eps) - exact, axis=1)
        # The reference has a rigid wall, which differs by the flux over the penalty.
        slack = 1e-10 * np.linalg.norm(u0) + 100 / penalty
        assert np.all(errors <= solution.error(TIMES, eps) + slack)
        assert np.all(errors <= 1e-7 * np.linalg.norm(exact, axis=1))


@pytest.mark.parametrize("penalty", [1e36, pytest.param(1e16, marks=ONCE)])
def test_a_structure_clamped_by_a_penalty(penalty):
    widths = np.full(16, 1 / 16)
    M, K, f = consistent_mass(widths).toarray(), -diffusion(1.0, widths).toarray(), np.ones(16)
    clamped, span = K + np.diag(penalty * np.eye(16)[0]), (None, 1.0, (1, 2))
    solution = solve_second_order(M, None, [clamped, K], *span, source=f, method="stiff", rtol=1e-6)
    squares, modes = linalg.eigh(2.5 * K[1:, 1:], M[1:, 1:])
    swings = 2 * np.sin(np.outer(TIMES, squares**0.5 / 2)) ** 2 / squares * (f[1:] @ modes)
    exact = np.pad(swings @ modes.T, ((0, 0), (1, 0)))
    errors = np.linalg.norm(solution.array(TIMES, 1.5) - exact, axis=1)
    assert np.all(errors <= 1e-6 * np.linalg.norm(exact, axis=1))


def bateman(rates, t):
    """The amounts in a chain that starts with its first member, with 200 digits."""
    with localcontext() as context:
        context.prec = 200
        rates, parts, amounts = list(map(Decimal, rates)), [], []
        for k, rate in enumerate(rates):
            parts = [c * rates[k - 1] / (rate - r) for c, r in zip(parts, rates, strict=False)]
            parts.append(Decimal(k == 0) - sum(parts))
            decays = ((-r * Decimal(t)).exp() for r in rates)
            amounts.append(float(sum(c * d for c, d in zip(parts, decays, strict=False))))
        return amounts


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=SLOW)])
def test_a_decay_chain_over_twenty_decades(seed):
    rates = np.r_[2.0, np.random.default_rng(seed).permutation(np.geomspace(0.5, 1e20, 12)), 0]

    def chain(rates):
        return np.diag(-rates) + np.diag(rates[:-1], -1)

    varied = rates * (np.arange(14) % 5 == 0)
    solution = solve([chain(rates), chain(varied)], np.eye(14)[0], 1.0, (0, 2))
    times = np.r_[1e-17, 1e-9, TIMES]
    for eps in (0.0, 1.3):
        exact = np.array([bateman(rates + eps * varied, t) for t in times])
        assert_close(solution, times, eps, exact, 1e-8)


@pytest.mark.parametrize("n", [30, pytest.param(500, marks=ONCE)])
def test_an_insulated_body_keeps_its_heat_for_a_very_long_time(n):
    widths = np.r_[10 ** np.random.default_rng(0).uniform(-0.3, 0, n - 1) / n, 1]
    left, inside = np.arange(n) < n // 2, np.arange(n) < n - 1
    M = consistent_mass(widths * inside)
    A = [diffusion(left, widths), diffusion(inside & ~left, widths)]
    u0, b = np.cos(np.arange(n) / n * 5), np.eye(n)[0] - np.eye(n)[-1]
    solution = solve(A, u0, 1e7, (0.1, 10), mass=M, source=b, rtol=1e-7)
    for eps in (0.1, 2.0):
        steady = -np.r_[0, np.cumsum((widths / np.where(left, 1, eps))[:-1])]
        steady += (M @ (u0 - steady)).sum() / M.sum()
        assert_close(solution, np.array([1e3, 1e7]), eps, np.array([steady] * 2), 1e-7)
