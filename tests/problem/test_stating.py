"""Terms with coefficients, named parameters, inputs and the second order, as a user states them."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from parkrylov import InputError, LogRange, infinite_arnoldi, solve
from tests.solve.models import as_mat, as_shell, as_vec

RNG = np.random.default_rng(0)
A0, A1, A2 = RNG.standard_normal((3, 4, 4)) / 3
U, B = RNG.standard_normal((2, 4))
MASS = np.eye(4) + 0.1
EPS = {"k": LogRange(0.01, 1), "c": (-1, 1)}


@pytest.mark.parametrize("convert", [as_mat, as_shell])
@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_polynomial_expressions(method, convert):
    A = {"2*k**2 + 1": convert(A0), "k*c": A1, "c*k/2 - 1": convert(A2), "k": None}
    start = {"1 + c/2": as_vec(U)}
    options = {"mass": {"2": MASS}, "source": {"k": B}, "method": method, "rtol": 1e-6}
    sol = solve(A, start, 0.3, EPS, **options)
    k, c = 0.3, -0.8
    right = np.c_[(2 * k * k + 1) * A0 + k * c * A1 + (c * k / 2 - 1) * A2, k * B]
    generator = np.vstack([np.linalg.solve(2 * MASS, right), np.zeros(5)])
    expected = (expm(0.3 * generator) @ np.r_[(1 + c / 2) * U, 1])[:4]
    assert_allclose(sol.array(0.3, {"c": c, "k": k}), expected, atol=1e-6)
    assert list(sol._problem.matrices) == [(0, 0), (1, 1), (2, 0)]
    assert sol.eps == EPS


@pytest.mark.parametrize(
    "given, words",
    [
        ({"A": {"1": A0, 1: A1}, "eps": (0, 1)}, "both exponents and coefficients"),
        ({"A": {"q": A0}}, "unknown name 'q'; it may use k, c"),
        ({"A": {"k": A0}, "eps": [(0, 1), (0, 1)]}, "name them"),
        ({"A": {"1/c": A0}}, "'1/c' has a pole.* c = 0;"),
        ({"A": {"1": A0, "k": np.eye(3)}}, r"A\['k'\] is 3 x 3"),
        ({"source": {lambda k: 1 / 0: B}}, "ZeroDivisionError"),
        ({"mass": {}}, "mass holds no term"),
        ({"eps": {}}, "must be a range"),
        ({"eps": {"t": (0, 1)}}, "reserved"),
        ({"eps": {"a b": (0, 1)}}, "letters"),
        ({"eps": LogRange(0, 1)}, "positive"),
        ({"eps": LogRange(2, 1)}, "reversed"),
        ({"inputs": (B, "t")}, "list of pairs"),
        ({"inputs": [(None, "t")]}, "holds no term"),
        ({"inputs": [(B[:3], "t")]}, "input 'g0' is of length 3"),
        ({"inputs": {"heater": (B, lambda t: 1 / 0)}}, "'heater'.*ZeroDivisionError"),
        ({"inputs": [(B, "k*t")]}, "unknown name 'k'"),
        ({"outputs": {"1": U, "k": A0}}, "1 and 4 rows"),
        ({"outputs": U, "output_names": ["a", "b"]}, "2 name"),
        ({"outputs": U, "output_names": ["k"]}, "used twice"),
        ({"outputs": U, "output_names": "a"}, "list of names"),
        ({"labels": {"q": "m"}}, "unknown name 'q'"),
        ({"labels": {"k": "a\nb"}}, "one line"),
    ],
)
def test_bad_input(given, words):
    with pytest.raises(InputError, match=words):
        solve(**{"A": A0, "u0": U, "t": 1, "eps": EPS} | given)


def test_ranks_that_disagree_are_refused(comm):
    for given in (
        {"A": {f"{comm.rank}*k": A0}},
        {"inputs": [(B, f"{comm.rank}*t")]},
        {"inputs": [(B, ([0, 1], [0, comm.rank]))]},
        {"inputs": [(B, None)] * comm.rank},
    )[: 4 * (comm.size > 1)]:
        with pytest.raises(InputError, match="collective"):
            solve(**{"A": A0, "u0": U, "t": 1, "eps": EPS} | given)


def test_the_papers_method_takes_no_coefficients():
    with pytest.raises(InputError, match="parkrylov.solve"):
        infinite_arnoldi({"eps": A0}, U)


@pytest.mark.parametrize(
    "outputs, warns", [([A0[:1], A1[:1]], True), ([U, B], False), ([A0[:1], A1], False)]
)
def test_a_list_of_outputs_is_stacked_but_may_warn(comm, outputs, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sol = solve(A0, U, 0, (0, 1), outputs=outputs)
    found = [each.filename for each in caught if "polynomial" in str(each.message)]
    assert found == [__file__] * (warns and comm.rank == 0)
    assert_allclose(sol.outputs(0, 0.5), np.vstack(outputs) @ U)
