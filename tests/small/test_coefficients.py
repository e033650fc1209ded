import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import iv

from parkrylov import Disc, InputError
from parkrylov._small.coefficients import Coefficient, Monomial
from parkrylov._small.fits import best_variables, fit
from parkrylov._small.monomials import expanded
from parkrylov._small.ranges import Interval
from parkrylov._small.smoothness import of_callable, of_expression
from parkrylov._small.variables import Variable, choices, derivative, from_unit, linear, to_unit

pytestmark = pytest.mark.once


def read(key, *ranges, real=True):
    domain = tuple(part if isinstance(part, Disc) else Interval(*part) for part in ranges)
    reader = of_expression if isinstance(key, str) else of_callable
    return reader(key, domain, ["k", "c"][: len(domain)], real), domain


@pytest.mark.parametrize(
    "text, expected",
    [
        ("1", {(0, 0): 1}),
        ("k*c", {(1, 1): 1}),
        ("2*k**2 + 1", {(2, 0): 2, (0, 0): 1}),
        ("-(k - c)*(k + c)/4", {(2, 0): -0.25, (0, 2): 0.25}),
        ("abs(k) + max(c, k)", {(1, 0): -1, (0, 1): 1}),
    ],
)
def test_a_polynomial_becomes_monomials(text, expected):
    assert expanded(*read(text, (-1, 0), (0, 2))) == expected


@pytest.mark.parametrize("text", ["(k - 1000)**8", "k**65", "1/k", "(k + c + 1)**20"])
def test_other_expressions_stay_whole(text):
    coefficient, domain = read(text, (999, 1001), (0, 1))
    assert expanded(coefficient, domain) == {coefficient: 1}


@pytest.mark.parametrize(
    "key, words, place",
    [
        ("1/(k - 0.3)**2", "a pole", 0.3),
        ("tan(k)", "a pole", np.pi / 2),
        ("sqrt(k)", "branch point", 0),
        ("c + 1e-30/(k*k - 2)", "a pole", 2**0.5),
        ("exp(400*k)", "no finite", np.log(np.finfo(float).max) / 400),
        ("abs(k - 1)", "a kink", 1),
        ("c*min(3*k, 1)", "a kink", 1 / 3),
        (lambda k: abs(k - 0.7), "a kink", 0.7),
        (lambda k, c: c + (k > 0.7), "a kink", 0.7),
        (lambda k: 1 / (k - 0.7), "a pole|no number", 0.7),
        (lambda k: math.sqrt(k), "a kink", 0),
        (lambda k: math.log(k), "no number", 0),
    ],
)
def test_a_rough_coefficient_is_refused_at_its_place(key, words, place):
    with pytest.raises(InputError, match=f"the coefficient .*({words}).*split the range") as error:
        read(key, (0, 2), (1, 2))
    found = float(re.search(r"k = ([-+.e\d]+)", str(error.value))[1])
    assert found == pytest.approx(place, abs=1e-11)
    if "kink" in words and isinstance(key, str):
        read(key, (0, found), (1, 2))
        read(key, (found, 2), (1, 2))


@pytest.mark.parametrize(
    "key, part, words",
    [
        ("1/k", Disc(0.1, 1), "smaller Disc"),
        ("sqrt(k)", Disc(-2, 1), "smaller Disc"),
        ("abs(k)", Disc(3, 1), "complex value"),
        ("exp(1j*k)", (0, 1), "real scalars"),
        (lambda k: (k - 3) ** 0.5, (0, 1), "real scalars"),
        (lambda k: k**3 - k, (1e-3, 1e3), "too many decades"),
        (lambda x: x, (0, 1), "by name"),
        (np.cos, (0, 1), "by name"),
        ("step(k)", (0, 1), "unknown name"),
    ],
)
def test_other_refusals(key, part, words):
    with pytest.raises(InputError, match=words):
        read(key, part)


@pytest.mark.parametrize(
    "function, text, ranges",
    [
        (lambda k, c: math.cos(k * c) + 2, "cos(k*c) + 2", [(0, 3), (-1, 1)]),
        (lambda c, scale=3: -scale * c**1.5, "-3*c**1.5", [(0, 1), (1e-6, 1e6)]),
        (lambda k: math.exp(-2e4 / k), "exp(-2e4/k)", [(300, 900), (1, 1)]),
        (lambda **p: np.exp(p["k"]) / p["c"], "exp(k)/c", [Disc(0, 1), (1, 2)]),
    ],
)
def test_a_callable_is_fitted_to_rounding(function, text, ranges):
    (fitted, domain), (exact, _) = read(function, *ranges), read(text, *ranges)
    points = from_unit(linear(domain), np.array([[-1, -1], [0.3, -0.9999], [0.9, 0.7]]))
    assert_allclose(fitted.values(points), exact.values(points), 3e-13)
    order = (2, int(domain[1].radius > 0))
    assert_allclose(fitted.taylor(points[2:], order), exact.taylor(points[2:], order), 1e-8)
    assert fitted.axes == exact.axes and fitted.error < 1e-12
    both = fitted.times(exact).times(Monomial((1, 0)))
    assert_allclose(both.values(points), exact.values(points) ** 2 * points[:, 0], 1e-12)
    for each in (fitted, exact, both):
        assert {Coefficient.from_record(each.record())} == {each}


@pytest.mark.parametrize("part", [Interval(0.5, 40), Interval(-9, -2)])
def test_the_chain_rule_in_each_variable(part):
    eps = np.linspace(part.lo, part.hi, 4)[:, None]
    for variable in choices(part):
        assert Variable.from_record(variable.record()) == variable
        assert_allclose(from_unit((variable,), to_unit((variable,), eps)), eps, 1e-14)
        assert_allclose(variable.to_unit(eps[[0, -1], 0]), [-1, 1])
    reciprocal, logarithmic = (Variable(part, scale) for scale in ("reciprocal", "logarithmic"))
    # In these variables exp(a x) is a power of ε, and x is a + b/ε.
    a = 2.5 * np.log(part.hi / part.lo) / 2
    power = derivative(
        (logarithmic,), eps, (3,), lambda x, k: a ** k[0] * np.exp(a * (x[:, 0] + 1))
    )
    assert_allclose(power, 2.5 * 1.5 * 0.5 * (eps[:, 0] / part.lo) ** 2.5 / eps[:, 0] ** 3)
    slope = derivative((reciprocal,), eps, (4,), lambda x, k: np.full(len(x), k == (1,)))
    assert_allclose(slope, -24 * part.lo * part.hi / part.radius / eps[:, 0] ** 5)


def test_a_fit_has_the_known_coefficients_and_bounds_its_error():
    coefficient, domain = read("exp(k + c)", (-1, 1), Disc(0, 1))
    polynomial = fit(coefficient, linear(domain), 1e-8)
    for (i, j), value in polynomial.items():
        assert value == pytest.approx(
            iv(i, 1) * 2 ** (0.5 * (i > 0)) / math.factorial(j), abs=1e-11
        )
    x = np.array([[1, 1], [-1, 1j], [0.2, -1]])
    error = abs(polynomial.at(x) - np.exp(x.sum(axis=1))).max()
    assert polynomial.error / 10 < error <= polynomial.error <= 1e-8 * np.e**2
    assert {polynomial} == {fit(coefficient, linear(domain), 1e-8)}


def test_a_fit_does_not_miss_a_narrow_peak():
    coefficient, domain = read("k + exp(-((k - 0.31)/1e-8)**2)", (0, 1))
    with pytest.raises(InputError, match="near eps = 0.3"):
        fit(coefficient, linear(domain), 1e-6)


@pytest.mark.parametrize(
    "texts, scales, degree",
    [
        (["1/k", "c"], ["reciprocal", "linear"], 1),
        (["log(k)*c**2", "1"], ["logarithmic", "linear"], 2),
        (["k", "1/k", "cos(c)"], ["logarithmic", "linear"], 19),
    ],
)
def test_the_variables_of_the_lowest_degrees(texts, scales, degree):
    coefficients, domains = zip(*(read(text, (0.01, 100), (1, 2)) for text in texts), strict=True)
    variables = best_variables(coefficients, domains[0])
    assert [each.scale for each in variables] == scales
    assert max(max(fit(each, variables, 1e-12).degrees) for each in coefficients) == degree
