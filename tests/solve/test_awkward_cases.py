"""Cases that have tripped other solvers, each with its right value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, sparse

from parkrylov import ComputationError, Disc, InputError, solve
from tests.solve.models import ROTATION, damped_wave, general, laplacian, normal
from tests.solve.truth import Model, assert_right


@pytest.mark.parametrize("t", [50.5, -50.0])
def test_rotation(t):
    sol = solve([ROTATION, ROTATION], [1, 0], t, (0, 0.1))
    for eps in (0, 0.1):
        angle = (1 + eps) * t
        error = np.linalg.norm(sol.array(t, eps) - [np.cos(angle), -np.sin(angle)])
        assert error <= sol.error(t, eps) <= 1e-8


NILPOTENT = np.eye(3, k=1)
EXACT = {
    "identity": ([np.eye(4)], [1, 2, 3, 4], lambda t, e: np.exp(t) * np.arange(1, 5)),
    "1 x 1": ([[[-2]]], [3], lambda t, e: [3 * np.exp(-2 * t)]),
    "eigenvector": ([[[-2, 1], [1, -2]]], [1, 1], lambda t, e: [np.exp(-t)] * 2),
    "nilpotent": ([0 * NILPOTENT, NILPOTENT], [0, 0, 1], lambda t, e: [(e * t) ** 2 / 2, e * t, 1]),
    "zero matrices": ([np.zeros((2, 2))] * 3, [1, 2], lambda t, e: [1, 2]),
    "no entries": ([sparse.csr_matrix((2, 2))], [1, 2], lambda t, e: [1, 2]),
    "null vector": ([[[-1, 1], [2, -2]], [[-1, 1], [0, 0]]], [1, 1], lambda t, e: [1, 1]),
    "u0 = 0": ([ROTATION, np.eye(2)], [0, 0], lambda t, e: [0, 0]),
    "no u0": ([ROTATION, np.eye(2)], None, lambda t, e: [0, 0]),
}


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("name", EXACT)
def test_breakdown_is_exact(name, tuned):
    A, u0, exact = EXACT[name]
    sol = solve(A, u0, 2.0, (-1, 3), tuned=tuned)
    for t, eps in [(2.0, 3), (0.7, -1)]:
        expected = exact(t, eps)
        assert_allclose(sol.array(t, eps), expected, 0, 1e-13 * np.linalg.norm(expected))


def test_one_unknown_with_a_parameter():
    model = Model([np.array([[-1.0]]), np.array([[1.0]])], np.array([2.0]))
    assert_right(model.solve(3.0, (-1, 2)), model)


def test_an_eigenvector_for_every_eps():
    model = Model([np.array([[-2.0, 1], [1, -2]]), np.array([[0.0, 1], [1, 0]])], np.ones(2))
    assert_right(model.solve(1.0, (-1, 1)), model)


@pytest.mark.parametrize("method", ["auto", "krylov", "stiff"])
def test_no_time(method):
    model = general()
    sol = model.solve(0, (0, 1), method=method)
    assert_allclose(sol.array(0, 0.3), model.u0, 1e-14)
    with pytest.raises(InputError):
        sol.array(1e-9, 0.3)


@pytest.mark.parametrize("eps", [(0.7, 0.7), (0, 0), Disc(0.7, 0), (1, np.nextafter(1, 2))])
def test_one_value_of_eps(eps):
    model = general(degree=2)
    assert_right(model.solve(1.0, eps), model)


@pytest.mark.parametrize("kind", [np.int16, np.int64, np.float32])
@pytest.mark.parametrize("container", [np.array, sparse.coo_matrix])
def test_narrow_types_act_as_float64(kind, container):
    A = np.array([[[-3000, 2000], [1000, -4000]], [[0, -30000], [30000, 0]]])
    u0 = np.array([30000, -7000])
    sol = solve([container(a.astype(kind)) for a in A], u0.astype(kind), 1e-3, (0, 0.2))
    assert_right(sol, Model(list(A * 1.0), u0 * 1.0))


@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_triangular_with_eigenvalues_far_apart(method):
    model = Model([np.array([[-200.0, 6800], [0, -7000]]), np.diag([-1.0, 30])], np.ones(2))
    assert_right(model.solve(1.0, (-1, 1), method=method), model)


@pytest.mark.parametrize("method", [pytest.param("krylov", marks=pytest.mark.once), "auto"])
def test_the_slow_modes_of_diffusion_remain(method):
    size, t = 400, 1e4
    u0 = np.random.default_rng(0).random(size)
    rates = 4 * np.sin(np.arange(1, size + 1) * np.pi / (2 * size + 2)) ** 2
    sol = solve([laplacian(size), laplacian(size)], u0, t, (0, 0.1), method=method)
    for eps in (0, 0.1):
        exact = fft.idst(np.exp(-(1 + eps) * t * rates) * fft.dst(u0, 1), 1)
        assert np.linalg.norm(exact) > 1
        error = np.linalg.norm(sol.array(t, eps) - exact)
        assert error <= sol.error(t, eps) <= 1e-8 * np.linalg.norm(u0)


@pytest.mark.parametrize("method", ["auto", "stiff"])
@pytest.mark.parametrize(
    "A, u0", [([np.diag([800.0, 1])], [1e280, 1]), ([np.eye(2), 30 * np.eye(2)], [1e300, 1])]
)
def test_overflow_is_named(A, u0, method):
    with pytest.raises(ComputationError, match="overflow"):
        solve(A, u0, 1.0, (0.9, 1), method=method)


@pytest.mark.once
def test_growth_from_one_to_past_the_largest_double():
    with pytest.raises(ComputationError, match="overflow"):
        solve([np.diag([800.0, 1])], [1, 1], 1.0, (0, 1))


@pytest.mark.parametrize("method", ["krylov", "stiff"])
@pytest.mark.parametrize("size, speed", [(1e-200, 1), (1e200, 1), (1, 1e12), (1, 1e-12)])
def test_scaling(size, speed, method):
    model = general()
    scaled = Model([speed * a for a in model.A], size * model.u0)
    assert_right(scaled.solve(1 / speed, (0, 1), method=method), scaled)


def test_a_narrow_range_far_from_zero():
    model = general()
    model.A[0] = model.A[0] - 1000 * model.A[1]
    assert_right(model.solve(2.0, (1000, 1000.1)), model)


def test_a_tiny_range_with_a_huge_matrix():
    model = general(degree=2)
    model.A = [a * 1e9**power for power, a in enumerate(model.A)]
    assert_right(model.solve(1.0, (1e-9, 2e-9)), model)


def test_times_unsorted_repeated_and_log_spaced():
    times = [3.0, 0.5, 0.5, 0.0, *np.logspace(-9, np.log10(3), 12), 1.0]
    given = list(times)
    sol = solve([0 * ROTATION, ROTATION], [1, 0], 3.0, (1, 2), t_eval=given)
    angles = 1.5 * np.array(times)
    assert_allclose(sol.array(given, 1.5), np.c_[np.cos(angles), -np.sin(angles)], 0, 1e-8)
    assert given == times


@pytest.mark.real_only
@pytest.mark.parametrize(
    "change",
    [
        {"A": [ROTATION, 1j * ROTATION]},
        {"A": [sparse.csr_matrix(1j * ROTATION)]},
        {"u0": [1, 1e-30j]},
        {"source": [0, 1j]},
        {"mass": (1 + 1j) * np.eye(2)},
        {"outputs": [[1j, 0]]},
        {"eps": Disc(1j, 1)},
    ],
)
def test_complex_input_names_the_complex_build(change):
    with pytest.raises(InputError, match="complex build"):
        solve(**({"A": [ROTATION], "u0": [1, 0], "t": 1, "eps": (0, 1)} | change))


def test_a_complex_type_with_real_values_is_taken():
    sol = solve([ROTATION + 0j], np.array([1, 0], complex), 1, (0, 1))
    assert_allclose(sol.array(1, 0), [np.cos(1), -np.sin(1)], 0, 1e-8)


@pytest.mark.complex_only
@pytest.mark.parametrize("orthogonalization", ["window", "full"])
def test_schroedinger_keeps_the_norm(orthogonalization):
    u0, potential = normal(1, 20), np.diag(np.linspace(-1, 1, 20))
    model = Model([1j * laplacian(20).toarray(), -1j * potential], u0 / np.linalg.norm(u0))
    sol = model.solve(10.0, (0, 1), orthogonalization=orthogonalization)
    assert_allclose(np.linalg.norm(sol.array([3.3, 10], [0, 0.4, 1]), axis=-1), 1, 1e-8)
    assert_right(sol, model)


@pytest.mark.parametrize("options", [{}, {"tuned": False}, {"method": "stiff"}])
def test_the_same_run_twice_gives_the_same_bits(options):
    first, second = (damped_wave(6).solve(1.0, (0, 1), **options) for _ in range(2))
    assert_array_equal(first.array([0.3, 1], [0, 0.6]), second.array([0.3, 1], [0, 0.6]))
    assert first.error(1, 0.6) == second.error(1, 0.6)
