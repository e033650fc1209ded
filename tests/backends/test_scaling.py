"""Coefficients outside the derivatives, against dense exponentials; and Lanczos's bound."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

from parkrylov._linalg.spectrum import Spectrum
from parkrylov._parallel.petsc import SCALAR
from tests.backends.systems import backend_of, draw, layout_of
from tests.backends.test_energy import BENDING, NODES, network

RNG = np.random.default_rng(0)
S, ONE, ZERO = network(RNG), np.eye(NODES), np.zeros((NODES, NODES))
SLAB = np.diag(np.exp(-(np.linspace(-3, 3, NODES) ** 2)))
ROUGH = np.diag(RNG.uniform(-1, 1, NODES))
# No diagonal dominates it, and it is not symmetric.
BEAM = 100 * np.diag(RNG.uniform(1, 9, NODES)) @ BENDING


def wave(stiffness, damping=(), rate=1.0):
    """From the coefficients in x of both."""
    pairs = zip([*stiffness, *[ZERO] * 3], [*damping, *[ZERO] * 3][:3], strict=False)
    return [
        np.block([[ZERO, rate * ONE * (k == 0)], [-K / rate, -C]]) for k, (K, C) in enumerate(pairs)
    ]


def proven_rate(comm, terms):
    """Whatever has been proven is checked."""
    with backend_of(comm, {(k,): term for k, term in enumerate(terms)}) as backend:
        growth, weights = backend.bounds.growth, backend.bounds.weights
        weights = 1 if weights is None else backend.layout.gather(weights)
    for x in (-1, -0.5, 0, 1):
        A = sum(x**k * term for k, term in enumerate(terms))
        for s in (0.01, 0.1, 2) if growth else ():
            assert np.log(np.linalg.norm(expm(s * A) / weights, 2)) <= growth.logarithm(s)
    return growth.log_norm


HARMLESS = {
    "a slab": wave([S, 0.9 * SLAB @ S], [5 * SLAB]),
    "a rough medium": wave([S, 0.5 * ROUGH @ S], [3 * ONE, 3 * ROUGH], rate=-0.3),
    "the square of a speed": wave([S, 0.6 * ROUGH @ S, 0.09 * ROUGH**2 @ S]),
    "a bed that is not scaled": wave([S + 50 * ONE, 0.9 * SLAB @ S]),
    "Rayleigh damping": wave([BEAM, ROUGH @ BEAM / 2], [ONE + BEAM / 100, ROUGH @ BEAM / 200]),
    "a fixed diffusivity": [-BEAM],
    "a diffusivity": [-BEAM, -0.9 * ROUGH @ BEAM],
    "and a decay": [-BEAM - 4 * ONE, -0.9 * ROUGH @ BEAM + 4 * SLAB],
}
GROWING = {
    "a speed that changes sign": wave([S, 1.3 * SLAB @ S]),
    "damping that changes sign": wave([S, SLAB @ S / 2], [ONE, 9 * ONE]),
    "damping that is not scaled": wave([S, ROUGH @ S / 2], [S / 100, -SLAB @ S / 20]),
    "a bed that gives way": wave([S, SLAB @ S / 2 + 30 * ONE]),
    "a stiffness of the wrong sign": wave([-S / 50, -SLAB @ S / 100]),
    "a diffusivity that changes sign": [-BEAM / 100, -0.013 * SLAB @ BEAM],
    "a reaction": [-BEAM, -0.5 * ROUGH @ BEAM + 3 * ONE],
}


@pytest.mark.parametrize("name", HARMLESS)
def test_no_growth_is_proven(comm, name):
    assert proven_rate(comm, HARMLESS[name]) < 1e-3


@pytest.mark.parametrize("name", GROWING)
def test_growth_is_not_proven_away(comm, name):
    terms = GROWING[name]
    at_ends = (sum(x**k * term for k, term in enumerate(terms)) for x in (-1, 1))
    assert proven_rate(comm, terms) >= max(np.linalg.eigvals(A).real.max() for A in at_ends) > 1


def test_entries_of_few_digits_are_allowed_for(comm):
    blurred = SLAB @ S * (1 + 1e-6 * np.random.default_rng(1).standard_normal(S.shape))
    assert 1e-3 < proven_rate(comm, wave([S, blurred / 2])) < 0.2


@pytest.mark.parametrize("hidden", [-1.0, 1e-3, 0.05, 2.0])
def test_lanczos_bounds_an_eigenvalue_before_it_has_found_it(comm, hidden):
    n, rng, pairs = 3000, np.random.default_rng(0), []
    layout, metric, phases = layout_of(comm, n), rng.uniform(1, 5, n), draw(rng, n - 2)
    links = sparse.diags(phases / abs(phases), 1)
    line = links + links.conj().T - 2 * sparse.eye(n - 1)
    roots = sparse.diags(np.sqrt(metric))
    matrix = sparse.csr_matrix(roots @ sparse.block_diag([line, [[hidden]]]) @ roots, dtype=SCALAR)
    top = max(hidden, 2 * np.cos(np.pi / n) - 2)

    def is_settled(reached, bound):
        pairs.append((reached, bound))
        return bound < top + 5e-3

    bound = Spectrum(layout, matrix[layout.owned], metric[layout.owned]).upper_bound(is_settled)
    assert top <= bound < top + 5e-3 and pairs[0][0] < top
    assert all(reached - 1e-12 <= top <= each for reached, each in pairs)
