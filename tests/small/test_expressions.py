from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import InputError
from parkrylov._small.coefficients import Formula
from parkrylov._small.enclosures import enclose
from parkrylov._small.expressions import evaluate, parse, unparse

pytestmark = pytest.mark.once

A, B = 0.4, 1.3
CASES = {
    "-a**2 + 2^-b - (a - b) / 3e0 / b": lambda a, b: -(a**2) + 2**-b - (a - b) / 3 / b,
    "a**b**2 * (-2)**3 * (a**b)**2": lambda a, b: a ** (b**2) * -8 * a ** (2 * b),
    "sin(pi*a) * cos(b) / tan(a*b)": lambda a, b: np.sin(np.pi * a) * np.cos(b) / np.tan(a * b),
    "exp(-b/a) + log(a + b) - log10(b)": lambda a, b: np.exp(-b / a) + np.log(a + b) - np.log10(b),
    "sqrt(a*b) * sinh(a) - cosh(a - b)": lambda a, b: np.sqrt(a * b) * np.sinh(a) - np.cosh(a - b),
    "tanh(a*b) + (a + b)**-3": lambda a, b: np.tanh(a * b) + (a + b) ** -3.0,
    "asin(a/b) * acos(a) + atan(b)": lambda a, b: np.arcsin(a / b) * np.arccos(a) + np.arctan(b),
}


@pytest.mark.parametrize("text", [*CASES, "exp(1j*a) * sin((1 - 2j)*b)"])
def test_taylor_coefficients_are_cauchy_integrals(text):
    function = CASES.get(text, lambda a, b: np.exp(1j * a) * np.sin((1 - 2j) * b))
    tree, circle = parse(text, ["a", "b"]), 0.1 * np.exp(2j * np.pi * np.arange(64) / 64)
    assert parse(unparse(tree, ["a", "b"]), ["a", "b"]) == tree
    grid = A + circle[:, None], B + circle
    assert_allclose(evaluate(tree, grid), function(*grid), 1e-13)
    expected = np.fft.fft2(function(*grid))[:5, :4] / 64**2
    found = Formula(tree).taylor(np.array([[A, B]]), (4, 3))[..., 0]
    assert_allclose(found * 0.1 ** np.add.outer(range(5), range(4)), expected, atol=1e-14)


def test_a_derivative_of_a_high_order_keeps_its_digits():
    found = Formula(parse("cos(2*x) + x**3", ["x"])).taylor(np.zeros((1, 1)), (60,))[:, 0]
    assert_allclose(found[[3, 60]], [1, 2.0**60 / factorial(60)], 1e-13)


@pytest.mark.parametrize("text", [*CASES, "abs(a - 0.5)**3 + min(a, b - 1) * max(sin(9*a), a)"])
def test_an_enclosure_holds_the_values_in_its_box(text):
    rng, tree = np.random.default_rng(0), parse(text, ["a", "b"])
    lo, hi = np.sort(rng.uniform([0.1, 1], [0.9, 2.5], (2, 200, 2)), axis=0)
    bounds = enclose(tree, lo, hi)
    values = evaluate(tree, np.moveaxis(rng.uniform(lo, hi, (50, 200, 2)), -1, 0))
    assert np.all((bounds.lo <= values) & (values <= bounds.hi))


@pytest.mark.parametrize(
    "text, words",
    [
        ("9**9**9", "overflows"),
        ("1/0", "overflows"),
        ("__import__('os')", "unknown name '__import__'"),
        ("t.real", "needs an operator"),
        ("2t", "needs an operator"),
        ("(t", "needs '\\)'"),
        ("", "needs a number"),
        ("sin", "1 argument"),
        ("max(t, 1, 2)", "2 argument"),
        ("square(t, 1, 30)", "duty from 0 to 1"),
        ("step(1j*t)", "real arguments"),
        ("(" * 900 + "t" + ")" * 900, "deep"),
        ("-" * 1900 + "t", "deep"),
        ("t+" * 200 + "t", "deep"),
        ("t" + " " * 2000, "limit is 2000"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse(text, ["t"], signal=True)
