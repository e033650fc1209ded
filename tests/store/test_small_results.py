"""`save(states=False)` and `load_outputs` give what the whole result gives."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import parkrylov
from parkrylov import InputError, load_outputs
from tests.cases.draw import random_case
from tests.cases.models import dense, wave
from tests.solution.models import METHODS


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k not in (2, 24, 85))) for k in range(90)]
)
def test_random_equations(seed, shared_path):
    case = random_case(seed, (dense, wave)[seed // 2 % 2], "small", METHODS[seed % 2])
    model, eps, sol = case.equation, case.points[2], case.solve(rtol=1e-3)
    times = sol.t * np.array([0, 0.3, 1])
    for states in (True, False):
        sol.save(shared_path / f"{states}.h5", states=states)
        small = load_outputs(shared_path / f"{states}.h5")
        assert (small.t, small.eps, small.stats.method) == (sol.t, sol.eps, sol.stats.method)
        assert_allclose(small.error(times, eps), sol.error(times, eps), 1e-6)
        if model.outputs is not None:
            assert_allclose(*(each.response(model.signals, times, eps) for each in (small, sol)))
            errors = (each.output_error(times, eps, model.signals) for each in (small, sol))
            assert_allclose(*errors, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_has_the_size_of_the_problem(method, shared_path):
    size, path = 1009, shared_path / "small.h5"
    A, x = [None, sparse.diags([-1, 0.1], [0, -1], (size, size))], np.arange(size)
    options = {"outputs": np.eye(1, size, 7), "fixed": ([0], 1.0), "coordinates": x}
    parkrylov.solve(A, np.ones(size), 1, (0, 1), method=method, **options).save(path, states=False)
    sizes = []
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        file.visititems(lambda name, node: sizes.extend(getattr(node, "shape", ())))
    assert max(sizes) < size / 2
    assert_allclose(load_outputs(path).outputs(1, 0.5), [np.exp(-0.45)], 1e-6)
    for needs_states in (parkrylov.load, parkrylov.resume):
        with pytest.raises(InputError, match="load_outputs"):
            needs_states(path)
