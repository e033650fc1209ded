import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose

from parkrylov._small.cells import locate_cell
from parkrylov._small.expansion import Expansion
from parkrylov._small.extremes import greatest_norms, least_norms
from parkrylov._small.families import Chebyshev, Taylor
from parkrylov._small.monomials import monomial_in_x
from parkrylov._small.multipliers import Multiplier, in_multipliers
from parkrylov._small.polynomials import Polynomial
from parkrylov._small.ranges import Disc, Interval
from parkrylov._small.variables import linear, to_unit

pytestmark = pytest.mark.once


@pytest.mark.parametrize("order", [0, 1, 2, 5, 11])
def test_chebyshev_derivatives(order):
    x = np.linspace(-1, 1, 7)
    scaled = np.diag([1, *[np.sqrt(2)] * 8])
    expected = chebyshev.chebval(x, chebyshev.chebder(scaled, order)).T
    assert_allclose(Chebyshev.values(x, 9, order), expected, atol=1e-9)


def test_a_coupling_multiplies_by_its_monomial():
    inner = Expansion.spanning((Chebyshev, Taylor), [(4, 1), (1, 3)])
    outer, x = inner.grown([(2, 1)]), np.array([[0.3, 0.5 - 0.4j], [-1, 1j]])
    product = outer.values(x) @ Multiplier.monomial(inner.families, (2, 1)).between(outer, inner)
    assert_allclose(product, (x[:, :1] ** 2 * x[:, 1:]) * inner.values(x), atol=1e-14)


@pytest.mark.parametrize("seed", range(12))
def test_multipliers_add_up_to_their_polynomial_and_stay_in_the_unit_disc(seed):
    rng = np.random.default_rng(seed)
    families = [(Chebyshev,), (Chebyshev, Chebyshev), (Chebyshev, Taylor)][seed % 3]
    terms = Expansion.spanning(families, [tuple(rng.integers(1, 6, len(families)))])
    polynomial = Polynomial(families, terms.indices, tuple(rng.normal(size=len(terms))))
    x = np.column_stack([rng.choice(family.probes(999), 4000) for family in families])
    weights = in_multipliers(polynomial)
    assert max(abs(key.polynomial.at(x)).max() for key in weights) <= 1 + 1e-12
    outer = terms.grown(terms.indices)
    G = sum(weight * key.between(outer, terms) for key, weight in weights.items())
    assert_allclose(outer.values(x) @ G, polynomial.at(x)[:, None] * terms.values(x), atol=1e-11)


def test_centring_keeps_the_values_of_a_polynomial():
    domain, eps = (Interval(2, 5), Disc(1j, 0.5)), np.array([2.5, 0.2 + 1.1j])
    polynomial = {(0, 0): 1.0, (3, 0): -2.0, (1, 2): 0.5}
    x = to_unit(linear(domain), eps[None])[0]
    terms = [(k, c * w) for p, c in polynomial.items() for k, w in monomial_in_x(domain, p).items()]
    found = sum(c * np.prod(x**k) for k, c in terms)
    assert found == pytest.approx(sum(c * np.prod(eps**k) for k, c in polynomial.items()))


@settings(max_examples=25)
@given(st.sampled_from([Chebyshev, Taylor]), st.integers(0, 30), st.integers(0, 999))
def test_the_greatest_norm_bounds_every_point_of_its_cell(family, degree, seed):
    rng, expansion = np.random.default_rng(seed), Expansion.spanning((family,), [(degree,)])
    blocks = rng.standard_normal((3, degree + 1))
    upper = greatest_norms(expansion, blocks.T @ blocks)
    x = rng.uniform(-1, 1, 200) * (np.exp(7j * rng.random(200)) if family is Taylor else 1)
    norms = np.linalg.norm(expansion.values(x[:, None]) @ blocks.T, axis=1)
    assert (norms <= upper[[locate_cell((family,), point) for point in x[:, None]]] + 1e-12).all()


@pytest.mark.parametrize("family, root", [(Chebyshev, 0.137), (Taylor, 0.3 + 0.61j)])
@pytest.mark.parametrize("power", [1, 2])
def test_a_dip_between_samples_is_found(family, root, power):
    expansion = Expansion.spanning((family,), [(power,)])
    shift = Multiplier.monomial((family,), (1,)).coupling(expansion) - root * np.eye(power + 1)
    blocks = np.array([np.linalg.matrix_power(shift, power)[:, 0], 1e-5 * np.eye(power + 1)[0]])
    lower = least_norms(expansion, blocks.conj().T @ blocks)
    assert lower[locate_cell((family,), np.array([root]))] == pytest.approx(1e-5, rel=0.1)
