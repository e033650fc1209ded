"""More parameters than a grid could hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from parkrylov import InputError, solve
from tests.reduced.stiff_problems import assert_close, by_modes, diffusion


def layers(count, n):
    """A wall of so many layers, each with a conductivity of its own, heated on one side."""
    layer, widths = np.arange(n) * count // n, np.full(n, 1 / n)
    A = {f"k{i}": n * diffusion(layer == i, widths) for i in range(count)}
    return A, dict.fromkeys(A, (1, 1.5)), n * np.eye(n)[0]


@pytest.mark.once
def test_twelve_layers_and_their_sobol_indices():
    A, eps, b = layers(12, 120)
    solution = solve(A, None, 20, eps, source=b, outputs=[b / 120], rtol=1e-4, earliest=20)
    assert solution.stats.method == "stiff" and "parameters" in solution.stats.reason
    for k in np.random.default_rng(0).choice([1, 1.2, 1.5], (4, 12)):
        steady = np.cumsum(np.repeat(1 / k, 10)[::-1])[::-1] / 120
        error = np.linalg.norm(solution.array(20, k) - steady)
        assert error <= solution.error(20, k) <= 1e-4 * np.linalg.norm(steady)
    # The resistances add, so each layer explains the same share.
    statistics = solution.output_statistics(20)
    assert_allclose(statistics.mean, 2 * np.log(1.5), 1e-4)
    assert_allclose(statistics.sobol_total, 1 / 12, 1e-2)


def test_the_krylov_method_names_its_limit():
    A, eps, b = layers(6, 12)
    with pytest.raises(InputError, match='limit is 5; use method="stiff"'):
        solve(A, b, 1, eps, method="krylov")


@pytest.mark.slow
def test_a_thermal_block_with_nine_conductivities():
    side = 48
    step, one = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)) * side, sparse.eye(side)
    cold = sparse.kron(sparse.eye(1, side, side - 1), one) * side * 2**0.5
    G = sparse.vstack([sparse.kron(step, one), sparse.kron(one, step), cold], "csr")
    third, touches = np.arange(side) * 3 // side, abs(G).sign()
    block, count = np.add.outer(3 * third, third).ravel(), touches @ np.ones(side**2)
    A = {f"k{i}": -G.T @ sparse.diags(touches @ (block == i) / count) @ G for i in range(9)}
    b = side * (np.arange(side**2) < side)
    eps = dict.fromkeys(A, (0.1, 1))
    solution = solve(A, None, 1, eps, source=b, outputs=[b / b.sum()], rtol=1e-4)
    times = np.array([1e-5, 0.01, 1])
    for point in np.random.default_rng(0).choice([0.1, 0.4, 1], (4, 9)):
        K = -sum(k * term for k, term in zip(point, A.values(), strict=True))
        assert_close(solution, times, point, by_modes(np.eye(len(b)), K, b, 0 * b, times), 1e-4)
    # The body is symmetric from left to right, and the heated row of blocks matters most.
    totals = solution.output_statistics(1, rtol=1e-3).sobol_total.reshape(3, 3)
    assert_allclose(totals, totals[:, ::-1], atol=2e-3)
    assert totals[0].min() > 4 * totals[1:].max()


def gene_expression(most_rna, most_protein):
    """The generators of switching on and off, transcription, decay, translation and dilution."""
    states = np.indices((2, most_rna, most_protein)).reshape(3, -1)
    (gene, rna, protein), size = states, states.shape[1]
    reactions = [(1 - gene, 1, 0, 0), (gene, -1, 0, 0), (gene, 0, 1, 0)]
    reactions += [(rna, 0, -1, 0), (rna, 0, 0, 1), (protein, 0, 0, -1)]
    for rates, *change in reactions:
        new = states + np.c_[change]
        rates = 1.0 * rates * (new[1] < most_rna) * (new[2] < most_protein)
        rows = np.ravel_multi_index(new, (2, most_rna, most_protein), mode="clip")
        yield sparse.csr_matrix((rates, (rows, np.arange(size))), (size, size)) - sparse.diags(
            rates
        )


@pytest.mark.slow
def test_a_master_equation_with_six_rates():
    terms, rates = list(gene_expression(16, 100)), np.array([0.5, 0.8, 4, 1, 2, 0.2])
    names, u0 = [f"r{i}" for i in range(6)], np.eye(1, 3200)[0]
    eps = {name: (rate / 2, 2 * rate) for name, rate in zip(names, rates, strict=True)}
    solution = solve(dict(zip(names, terms, strict=True)), u0, 10, eps, rtol=1e-4)
    times = np.linspace(0, 10, 6)
    for point in rates * 2 ** np.random.default_rng(0).choice([-1, 0.3, 1], (6, 6)):
        exact = expm_multiply(sum(r * A for r, A in zip(point, terms, strict=True)), u0, 0, 10, 6)
        errors = np.linalg.norm(solution.array(times, point) - exact, axis=1)
        assert np.all(errors <= np.minimum(solution.error(times, point), 1e-4))
