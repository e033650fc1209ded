"""Modes that grow from a tiny start or in a narrow window of ε, and the rounding of a phase."""

import numpy as np
import pytest
from scipy import fft, linalg, sparse

from parkrylov import ComputationError, solve, solve_second_order
from parkrylov._methods.reduced.growth import Growth
from tests.reduced.stiff_problems import consistent_mass, diffusion, transport

N, TIMES = 500, np.array([0.02, 0.6, 1.0])
HEAT = 0.1 * (N + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (N, N))
RATES = -0.4 * (N + 1) ** 2 * np.sin(np.arange(1, N + 1) * np.pi / (2 * N + 2)) ** 2
PULSE = np.exp(-(((np.arange(N) - 150) / 25) ** 2))
ONE, TURN, UPPER = np.eye(2), np.array([[0.0, 1], [-1, 0]]), np.eye(2, k=1)


def hidden(blocks, seed, eps=(0, 1), shear=0.0, **options):
    """A rod beside a small system Σ ε^k B_k. A change of variables mixes the two."""
    size = N + len(seed)
    coupling = sparse.csr_matrix(([shear] * 2, ([N, 140], [160, size - 1])), (size, size))
    forth, back = sparse.eye(size) + coupling, sparse.eye(size) - coupling
    back += coupling @ coupling
    A = [forth @ sparse.block_diag([HEAT * (k == 0), B]) @ back for k, B in enumerate(blocks)]
    solution = solve(A, forth @ np.r_[PULSE, seed], 1, eps, method="stiff", **options)

    def exact(t, value):
        generator = sum(value**k * np.asarray(B) for k, B in enumerate(blocks))
        small = np.linalg.matrix_power(linalg.expm(t * generator / 16), 16)
        return forth @ np.r_[fft.idst(np.exp(t * RATES) * fft.dst(PULSE, 1), 1), small @ seed]

    return solution, exact


def assert_holds(solution, exact, values, rtol):
    for value in values:
        states = np.array([exact(t, value) for t in [0, *TIMES]])
        errors = np.linalg.norm(solution.array(TIMES, value) - states[1:], axis=1)
        assert np.all(errors <= rtol * np.maximum.accumulate(np.linalg.norm(states, axis=1))[1:])
        assert np.all(errors <= solution.error(TIMES, value))


def window(centre, curvature, turn=0.0):
    """The rate 18 − curvature (ε − centre)²."""
    powers = 18 - curvature * centre**2, 2 * curvature * centre, -curvature
    return [c * ONE + (k == 0) * turn * TURN for k, c in enumerate(powers)]


CASES = {
    "oscillating": ([300 * TURN, 20 * ONE], [1e-9, 0], [1, 0.9], {"shear": 0.3}),
    "window": (window(0.37, 1e5, 40), [1e-8, 0], [0.37, 0.372, 0.8], {}),
    "fast": ([3e5 * TURN, 18 * ONE], [1e-8, 0], [1, 0.9], {"earliest": 0.02}),
    "repeated": ([0 * ONE, 20 * ONE], [1e-9, -3e-9], [1, 0.9], {"earliest": 0.02}),
    "mixed window": (window(0.61, 3e4), [1e-8, 0], [0.61, 0.6], {"shear": 0.3}),
    "real crossing": (
        [-2000 * ONE + 4036 * UPPER.T, 4036 * TURN],
        [1e-8, 0],
        [0.5, 0.51],
        {},
    ),
    "flutter": (
        [
            np.kron(np.diag([500, 300]), TURN) + 18 * np.kron(ONE[::-1], ONE),
            np.kron(np.diag([0, 700]), TURN),
        ],
        [1e-8, 0, 0, 0],
        [2 / 7, 0.3],
        {},
    ),
    "hump": (
        [-4 * np.eye(4), 2000 * np.eye(4, k=1)],
        [0, 0, 0, 1e-8],
        [1, 0.7],
        {},
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.once if k == 1 else pytest.mark.slow)
        for k, name in enumerate(CASES)
    ],
)
def test_a_mode_that_starts_tiny(name):
    blocks, seed, values, options = CASES[name]
    assert_holds(*hidden(blocks, seed, rtol=1e-4, **options), values, 1e-4)


def test_errors_that_outgrow_the_solution_are_refused():
    with pytest.raises(ComputationError, match=r"exp\((59|60).*ill conditioned"):
        solve([np.array([[29.5, 30.5], [30.5, 29.5]]), -ONE], [1, -1], 1, (0, 1), method="stiff")


@pytest.mark.slow
@pytest.mark.parametrize("rate", [60, 400, 1e5])
def test_a_mode_that_only_rounding_excites(rate):
    with pytest.raises(ComputationError, match="ill conditioned|overflow"):
        hidden([rate * ONE, -ONE], [0, 0], shear=0.3, rtol=1e-4)


@pytest.mark.slow
def test_negative_damping_in_a_structure():
    n = 450
    K = sparse.block_diag([-10 * HEAT.tocsr()[:n, :n], [[9e4]]])
    C = [
        sparse.block_diag([0.02 * K.tocsr()[:n, :n], [[0]]]),
        sparse.diags(np.r_[np.zeros(n), -36]),
    ]
    u0 = np.r_[PULSE[:n], 1e-8]
    solution = solve_second_order(None, C, [K], u0, 1, (0, 1), rtol=1e-4, method="stiff")
    exact = linalg.expm(np.array([[0, 1], [-9e4, 36.0]]))[0, 0] * 1e-8
    assert abs(solution.array(1, 1)[-1] - exact) <= 1e-4 * np.linalg.norm(u0) < abs(exact) / 10


@pytest.mark.slow
@pytest.mark.parametrize(("n", "order"), [(150, 1), (600, 2)])
def test_a_mode_that_grows_among_undamped_ones(n, order):
    K = sparse.block_diag([(n + 1) ** 2 * sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)), [[4e4]]])
    C, wave = sparse.diags(np.r_[np.zeros(n), -36]), np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    u0, options = np.r_[wave, 1e-8], {"rtol": 1e-4, "method": "stiff"}
    if order == 2:
        solution = solve_second_order(None, [0 * C, C], [K], u0, 1, (0, 1), **options)
    else:
        A = sparse.bmat([[None, 200 * sparse.eye(n + 1)], [-K / 200, None]])
        solution = solve(
            [A, sparse.block_diag([0 * C, -C])], np.r_[u0, 0 * u0], 1, (0, 1), **options
        )
    exact = linalg.expm(np.array([[0, 1], [-4e4, 36.0]]))[0, 0] * 1e-8
    assert abs(solution.array(1, 1)[n] - exact) <= 1e-4 * np.linalg.norm(u0) < abs(exact) / 10


@pytest.mark.parametrize(
    ("frequency", "rtol", "is_reachable"), [(1e7, 1e-10, False), (1e7, 1e-7, True)]
)
def test_the_rounding_of_a_phase_counts(frequency, rtol, is_reachable):
    """A slow mode beside it makes eigenvalues lose far more than the phase itself does."""
    A = [linalg.block_diag(frequency * TURN, -1.0), -np.eye(3)]
    mixed = np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.25, 1]])
    A[0] = mixed @ A[0] @ np.linalg.inv(mixed)
    if not is_reachable:
        with pytest.raises(ComputationError, match="rounding.*make rtol"):
            solve(A, mixed @ [1, 0, 1], 1, (0, 1), method="stiff", rtol=rtol)
        return

    def exact(t, value):
        phase = np.longdouble(frequency) * t
        return (
            mixed @ np.array([np.cos(phase), -np.sin(phase), np.exp(-t)], float) / np.exp(value * t)
        )

    assert_holds(
        solve(A, mixed @ [1, 0, 1], 1, (0, 1), method="stiff", rtol=rtol), exact, [0.3], rtol
    )


@pytest.mark.parametrize("kind", ["transport", "chain", "cancelling"])
def test_dissipation_is_proven_and_needs_no_search(kind, monkeypatch):
    monkeypatch.delattr(Growth, "search")
    widths = np.full(30, 1 / 30)
    K, mass = diffusion(1.0, widths), consistent_mass(widths)
    if kind == "chain":
        births = sparse.diags([-np.arange(30.0)[::-1], np.arange(1.0, 30)[::-1]], [0, -1])
        A, mass = [100 * births, 50 * births], None
    else:
        A = [K, transport(30) if kind == "transport" else diffusion(np.sin(np.arange(30)), widths)]
    solution = solve(
        A, np.ones(30), 1, (-0.9 * (kind != "chain"), 0.9), mass=mass, method="stiff", rtol=1e-3
    )
    assert solution.stats.method == "stiff"


@pytest.mark.slow
def test_a_cluster_that_grows_in_a_window_beside_a_markov_chain():
    # No projection of the chain is sure to be stable, and the window is a sum of powers.
    rng, count, layers = np.random.default_rng(3), 10, 45
    rates = 10 ** rng.uniform(-1, 5, (count, count)) * (rng.random((count, count)) < 0.2)
    chain, last = np.pad(rates - np.diag(rates.sum(axis=0)), (0, 1)), np.diag(np.eye(count + 1)[-1])
    blocks = [chain + (12 - 400 * 0.7**2) * last, 800 * 0.7 * last, -400 * last]
    across = 0.3 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (layers, layers))
    A = [sparse.kron(sparse.eye(layers), block) for block in blocks]
    A[0] = A[0] + sparse.kron(across, sparse.eye(count + 1))
    profile, start = rng.random(layers), np.r_[rng.random(count), 1e-7]

    def exact(t, value):
        small = sum(value**k * block for k, block in enumerate(blocks))
        return np.kron(linalg.expm(t * across.toarray()) @ profile, linalg.expm(t * small) @ start)

    solution = solve(A, np.kron(profile, start), 1, (0, 1), method="stiff", rtol=1e-4)
    assert_holds(solution, exact, [0.7, 0.66, 0.2], 1e-4)
