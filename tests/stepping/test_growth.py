"""Growth is proven where the matrices allow it, and found elsewhere, however it hides."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm, solve
from scipy.sparse.linalg import expm_multiply

import parkrylov
from tests.solve.equations import rod

N = 30
MASS, STIFFNESS = (each * np.outer(*[np.linspace(1, 2, N)] * 2) for each in rod(N))
# No diagonal dominates this one.
BENDING = 1e-3 * STIFFNESS @ STIFFNESS
SLOPE, BUMP = np.eye(N, k=1) - np.eye(N, k=-1), np.exp(-(np.linspace(-4, 4, N) ** 2))
BIRTH, DEATH = np.diag(np.r_[np.full(N - 1, 20.0)], -1), np.diag(3.0 * np.arange(1, N), 1)
ZERO, ONE = np.zeros((N, N)), np.eye(N)
SPEED = np.diag(1.2 + np.sin(np.arange(N) ** 2))


def generator(rates):
    return rates - np.diag(rates.sum(axis=0))


def wave(K, C, M):
    A = [np.block([[ZERO, ONE], [-K, ZERO]]), np.block([[ZERO, ZERO], [ZERO, -C]])]
    return A, np.block([[ONE, ZERO], [ZERO, M]])


PROVEN = {
    "a consistent mass": ([-0.02 * STIFFNESS, 0.2 * SLOPE], MASS),
    "a lumped mass": ([-0.02 * BENDING, -0.01 * STIFFNESS], np.diag(MASS.sum(axis=1))),
    "a Markov chain": ([generator(DEATH), generator(BIRTH)], None),
    "its adjoint": ([generator(DEATH).T, generator(BIRTH).T], None),
    "a diffusivity outside the derivatives": ([-SPEED @ BENDING, -np.diag(BUMP) @ BENDING], None),
    "a speed outside them": (
        [
            wave(SPEED @ BENDING, ZERO, ONE)[0][0],
            np.kron([[0, 0], [-1, 0]], np.diag(BUMP) @ BENDING),
        ],
        None,
    ),
    "a beam with Rayleigh damping": wave(0.1 * BENDING, 1e-3 * BENDING, MASS),
}


@pytest.mark.parametrize("dense", [0, 1000])
@pytest.mark.parametrize("name", PROVEN)
def test_the_error_is_a_bound(name, dense, monkeypatch):
    monkeypatch.setattr("parkrylov._linalg.spectrum._MOST_DENSE", dense)
    (A, M), rtol = PROVEN[name], 1e-6
    u0 = np.resize(BUMP, len(A[0]))
    sol = parkrylov.solve(A, u0, 1.0, (0, 1), mass=M, rtol=rtol, method="krylov")
    assert sol.stats.error_kind == "bound"
    for eps in (0, 1):
        L = solve(np.eye(len(u0)) if M is None else M, A[0] + eps * A[1])
        assert np.linalg.norm(sol.array(1, eps) - expm(L) @ u0) <= sol.error(1, eps)
        (piece,) = sol._pieces
        weights = piece.context.backend.bounds.weights
        weights = 1 if weights is None else piece.context.layout.gather(weights)
        bound = np.exp(piece.result.errors.growth.logarithm(1.0))
        assert np.linalg.norm(expm(L) / weights, 2) <= bound


def test_with_several_parameters_too():
    A = {"a": -STIFFNESS, "b": SLOPE, "1/c": -ONE}
    eps = {"a": (0.01, 0.02), "b": (0, 1), "c": (1, 2)}
    assert parkrylov.solve(A, BUMP, 1, eps, rtol=1e-4).stats.error_kind == "bound"


def test_a_wave_in_metres_and_seconds_has_its_energy():
    A, M = wave(1e12 * STIFFNESS, 1e5 * ONE, np.diag(MASS.sum(axis=1)))
    u0, t, units = np.r_[0 * BUMP, BUMP], 1e-6, np.repeat([1e-6, 1], N)
    sol = parkrylov.solve(A, u0, t, (0, 1), mass=M, rtol=1e-8, method="krylov")
    exact = units * (expm(t * solve(M, A[0] + A[1]) * units / units[:, None]) @ u0)
    assert sol.stats.error_kind == "bound"
    assert np.linalg.norm(sol.array(t, 1) - exact) <= sol.error(t, 1)


def assert_kept(A, u0, t, eps, at, rtol):
    sol = parkrylov.solve(A, u0, t, eps, rtol=rtol, method="krylov")
    exact = expm_multiply(sum(at**k * each for k, each in enumerate(A)).tocsr(), u0, 0, t, 21)
    error = np.linalg.norm(sol.array(t, at) - exact[-1])
    assert error <= min(rtol * np.linalg.norm(exact, axis=1).max(), sol.error(t, at))


@pytest.mark.once
@pytest.mark.filterwarnings("ignore:.*Dirichlet")
@pytest.mark.parametrize("n, middle", [(1600, 0.0), (40, 0.43)])
def test_a_tiny_mode_that_grows_in_a_window_of_eps(n, middle):
    line = sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n))
    rates = [0.12 - 2 * middle**2, 4 * middle, -2]
    A = [sparse.block_diag([line * (k == 0), [[rate]]]) for k, rate in enumerate(rates)]
    assert_kept(A, np.r_[np.exp(-(np.linspace(-9, 9, n) ** 2)), 1e-8], 100, (-1, 1), middle, 1e-6)


@pytest.mark.once
def test_a_free_body_on_a_bed_that_may_vanish():
    side = rod(30, 29)[1]
    K, one = sparse.kronsum(side, side), sparse.eye(900)
    A = [
        sparse.bmat([[None, 10 * one], [-K / 10, None]]),
        sparse.diags([-3e-3], [-900], (1800,) * 2),
    ]
    assert_kept(A, np.r_[np.kron(BUMP, BUMP), np.zeros(900)], 100, (0, 1), 0.0, 1e-7)


@pytest.mark.once
def test_unknowns_in_units_that_are_thirty_decades_apart():
    units = np.r_[np.full(N, 1e-30), np.ones(N)]
    (A0, A1), _ = wave(STIFFNESS + 0.1 * np.triu(STIFFNESS), ONE, ONE)
    scaled = [each * units[:, None] / units for each in (A0, A1)]
    sol = parkrylov.solve(scaled, units * np.tile(BUMP, 2), 1, (0, 1), method="krylov")
    exact = expm(A0 + 0.4 * A1) @ np.tile(BUMP, 2)
    assert np.linalg.norm(sol.array(1, 0.4) - units * exact) <= sol.error(1, 0.4) < 1e-6


@pytest.mark.once
def test_a_state_after_a_round_number_of_periods():
    w, u0 = 2 * np.pi * 5e8, np.array([0.5, 0, 0.5, 0.5])
    A0 = np.array([[-500, w, 0, 0], [-w, -500, 0, 0], [0, 0, -1e3, 0], [0, 0, 1e3, 0]])
    sol = parkrylov.solve([A0, np.diag([-2.0, -2, 0, 0])], u0, 1e-3, (0, 5e3), method="krylov")
    for t in (3.2e-4, 6.4e-4, 8e-4):
        turn = 0.5 * np.exp(-500 * t - 1j * np.longdouble(w) * t)
        exact = [turn.real, turn.imag, 0.5 * np.exp(-1e3 * t), 1 - 0.5 * np.exp(-1e3 * t)]
        assert np.linalg.norm(sol.array(t, 0) - np.array(exact, float)) <= sol.error(t, 0)
