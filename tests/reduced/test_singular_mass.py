"""Constraints: rows without a mass, multipliers, and masses with dependent rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from parkrylov import InputError, load, solve, solve_second_order
from tests.reduced.stiff_problems import Problem, assert_close, diffusion, rod

TIMES = np.array([1e-9, 1e-5, 3e-3, 0.2, 1.0])


def stokes(cells):
    """−Δ and the divergence on a staggered grid of the unit square, with one pressure left out."""
    step = sparse.diags([1.0, -1.0], [0, -1], (cells, cells - 1)) * cells
    along, across = step.T @ step, step @ step.T
    across += sparse.diags(2.0 * cells**2 * np.isin(np.arange(cells), [0, cells - 1]))
    K = sparse.block_diag([sparse.kronsum(along, across), sparse.kronsum(across, along)])
    one = sparse.identity(cells)
    return K, sparse.hstack([sparse.kron(one, step), sparse.kron(step, one)], "csr")[1:]


def stokes_flow(K, B, force, leak, v0, viscosity, times):
    """The velocity and the pressure, in a basis of the flows with B v = `leak`."""
    K, B = viscosity * K.toarray(), B.toarray()
    free, inverse = linalg.null_space(B), np.linalg.pinv(B)
    rates, modes = np.linalg.eigh(free.T @ K @ free)
    modes, lift, z = free @ modes, inverse @ leak, -np.outer(times, rates)
    parts = np.exp(z) * (v0 @ modes) - np.expm1(z) / rates * ((force - K @ lift) @ modes)
    v = lift + parts @ modes.T
    return np.hstack([v, (force - v @ K) @ inverse])


@pytest.mark.parametrize(
    ("cells", "sign", "earliest"),
    [(4, 1, 0), (13, -1, 0.01), pytest.param(14, 1, 0, marks=pytest.mark.once)],
)
def test_stokes_flow_from_a_start_that_breaks_the_constraint(cells, sign, earliest):
    K, B = stokes(cells)
    (m, n), rng = B.shape, np.random.default_rng(0)
    force, leak, v0 = np.sin(np.arange(n) ** 1.1 / 40), np.eye(m)[3], 0.1 * rng.random(n)
    empty, u0 = sparse.csr_matrix((m, m)), np.r_[v0, np.ones(m)]
    A = [sparse.bmat([[None, -B.T], [sign * B, None]]), sparse.block_diag([-K, empty])]
    parts = {
        "mass": sparse.block_diag([sparse.eye(n), empty]),
        "source": np.r_[force, -sign * leak],
    }
    solution = solve(A, u0, 1.0, (0.01, 0.1), **parts, rtol=1e-5, earliest=earliest)
    assert solution.stats.method == "stiff"
    assert_allclose(solution.array(0, 0.05), u0, atol=1e-12)
    times = TIMES[earliest <= TIMES]
    for viscosity in (0.01, 0.037, 0.1):
        exact = stokes_flow(K, B, force, leak, v0, viscosity, times)
        assert_close(solution, times, viscosity, exact, 1e-5, np.linalg.norm(u0))


def test_a_circuit_in_si_units(shared_path):
    """A source V sin ωt, with C0 across it, drives R, then a floating C, then R2 to the ground."""
    C0, C, R2, omega, end = 3e-9, 1e-9, 500.0, 2e6, 1e-5
    M, G0, G1 = np.zeros((3, 4, 4))
    M[0, 0], M[1:3, 1:3], G1[:2, :2] = C0, [[C, -C], [-C, C]], [[1, -1], [-1, 1]]
    G0[2, 2], G0[0, 3], G0[3, 0] = 1 / R2, 1, 1
    parts = {"mass": M, "inputs": [(np.eye(4)[3], f"5*sin({omega}*t)")], "outputs": np.eye(4)}
    A = {"1": -G0, "1/R": -G1}
    solve(A, None, end, {"R": (100, 1e4)}, **parts, method="stiff").save(shared_path / "run.h5")
    solution, times = load(shared_path / "run.h5"), end * TIMES

    def exact(R):
        tau, phase = (R + R2) * C, omega * times
        lag = np.sin(phase) - omega * tau * (np.cos(phase) - np.exp(-times / tau))
        current = 5 * (np.sin(phase) - lag / (1 + (omega * tau) ** 2)) / (R + R2)
        supplied = current + 5 * C0 * omega * np.cos(phase)
        volts = 5 * np.sin(phase)
        return np.transpose([volts, volts - R * current, R2 * current, -supplied])

    assert_allclose(solution.outputs(times, 700), exact(700), atol=5e-8)
    assert_allclose(solution.outputs(times, 700, 1), (exact(700.1) - exact(699.9)) * 5, atol=1e-9)


def condensed(problem, algebraic, eps, times):
    """The solution where these unknowns have no mass, by a Schur complement."""
    A = sum(eps**k * term.toarray() for (k,), term in problem.A.items())
    (b,), d, a = problem.source.values(), ~algebraic, algebraic
    follow = -np.linalg.solve(A[a][:, a], np.c_[A[a][:, d], b[a]])
    rest = np.c_[A[d][:, d], b[d]] + A[d][:, a] @ follow
    mass = problem.mass.toarray()[d][:, d]
    inner = Problem({(0,): rest[:, :-1]}, {}, 1.0, [], mass, {(0,): rest[:, -1]})
    exact = np.empty((len(times), len(b)))
    exact[:, d] = [inner.exact(t, 1.0) for t in times]
    exact[:, a] = np.c_[exact[:, d], np.ones(len(times))] @ follow.T
    return exact


@pytest.mark.parametrize("kind", ["wall", pytest.param("no capacity", marks=pytest.mark.once)])
def test_rows_that_are_empty_in_the_mass(kind):
    problem, rows = rod(150, eps=(0.1, 10.0)), np.arange(150)
    algebraic = rows == 70 if kind == "wall" else rows % 3 == 0
    free = sparse.diags(1.0 - algebraic)
    problem.mass = free @ problem.mass @ free
    if kind == "wall":
        problem.A = {key: free @ A for key, A in problem.A.items()}
        problem.A[(0,)] -= sparse.diags(1.0 * algebraic)
        problem.source[(0,)] = problem.source[(0,)] + 0.3 * algebraic
    solution = problem.solve(method="auto")
    for eps in (0.1, 0.8):
        assert_close(solution, TIMES, eps, condensed(problem, algebraic, eps, TIMES), 1e-6)


@pytest.mark.once
def test_a_structure_with_massless_nodes():
    K, has_mass = -diffusion(1.0, np.full(12, 1 / 12)).toarray(), np.arange(12) % 2 == 1
    force, span = np.eye(12)[0], (None, 1.0, (1.0, 2.0))
    solution = solve_second_order(
        np.diag(has_mass / 6), None, [0 * K, K], *span, source=force, method="stiff"
    )
    inverses, modes = linalg.eigh(np.diag(has_mass / 6), 1.5 * K)
    swings = np.cos(np.outer(TIMES, inverses[6:] ** -0.5)) * (force @ modes[:, 6:])
    exact = np.linalg.solve(1.5 * K, force) - swings @ modes[:, 6:].T
    assert_close(solution, TIMES, 1.5, exact, 1e-8)


@pytest.mark.parametrize("kind", ["free pressure", "empty row"])
def test_a_singular_pencil_is_refused_by_name(kind):
    K, B = stokes(4)
    B = sparse.vstack([B, -B.sum(axis=0) * (kind == "free pressure")])
    empty = sparse.csr_matrix((16, 16))
    A = [sparse.bmat([[None, -B.T], [B, None]]), sparse.block_diag([-K, empty])]
    with pytest.raises(InputError, match="pencil.*singular.*pressure"):
        solve(A, np.ones(40), 1.0, (1, 2), mass=sparse.block_diag([sparse.eye(24), empty]))
