"""The small matrices, integrated by scipy, give the outputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from parkrylov import InputError, solve, solve_second_order
from tests.reduced.stiff_problems import consistent_mass, diffusion

WIDTHS = np.full(10, 0.1)
M, K, ROWS = consistent_mass(WIDTHS), -diffusion(1.0, WIDTHS), np.eye(10)
TIMES = np.linspace(0, 3, 31)


def simulated(model, signals):
    A, B = (np.linalg.solve(model["E"], model[key]).real for key in "AB")
    inputs = np.transpose([signals[name] + 0 * TIMES for name in model["inputs"]])
    system = A, B, model["C"].real, model["D"].real
    return signal.lsim(system, inputs, TIMES, model["x0"].real)[1]


def test_with_walls_signals_and_an_open_input():
    inputs = {"ramp": ({"k": ROWS[3]}, "40*t"), "open": (ROWS[5], None)}
    fixed = [([0], {"k": 2.0}), ([9], 1.0, "t")]
    parts = {"inputs": inputs, "fixed": fixed, "outputs": {"1": ROWS[[0, 4]], "k": ROWS[[9, 6]]}}
    span = np.arange(10.0), 3, {"k": (1, 2)}
    solution = solve({"k": -K}, *span, mass=M, **parts, method="stiff", pieces=2)
    model = solution.reduced_model({"k": 1.7})
    signals = {"1": 1, "ramp": 40 * TIMES, "open": 5 - TIMES}
    signals |= {
        name: 1 if name.endswith("'") else TIMES for name in {*model["inputs"]} - {*signals}
    }
    expected = solution.response(["5 - t"], TIMES, 1.7)
    assert_allclose(simulated(model, signals), expected, atol=1e-6)


def test_a_structure_stays_symmetric():
    span, parts = (ROWS[2], 3, (0, 0.1), ROWS[4]), {"source": ROWS[0], "outputs": ROWS[:2]}
    solution = solve_second_order(M, [0 * K, K], K, *span, **parts, method="stiff")
    model = solution.reduced_model(0.02)
    assert_allclose(simulated(model, {"1": 1}), solution.outputs(TIMES, 0.02), atol=1e-8)
    assert_allclose(model["damping"], 0.02 * model["stiffness"].conj().T, atol=1e-13)
    assert np.linalg.eigvalsh(model["mass"]).min() > 0
    with pytest.raises(InputError, match="one value"):
        solution.reduced_model([0.01, 0.02])


def test_the_krylov_method_has_none():
    with pytest.raises(InputError, match='method="stiff"'):
        solve([-ROWS, ROWS], ROWS[0], 1, (0, 1), method="krylov").reduced_model(0.5)
