"""The public benchmarks, through their driver, against Radau IIA."""

import re

import numpy as np
import pytest

from drivers import public_models
from tests.reduced.stiff_problems import rod

pytestmark = pytest.mark.once


def run(launch, data, ranks, *words):
    command = "python", "-m", "drivers.public_models", "--data", data, *words
    job = launch(ranks, *command, timeout=1800)
    assert job.returncode == 0, job.stdout + job.stderr
    assert "stiff method" in job.stdout and "check passed" in job.stdout
    return job.stdout


def test_the_reference_agrees_with_a_dense_exponential():
    problem = rod(30)
    system = public_models.System(problem.A, problem.mass, problem.source[(0,)], None, None, 1.0)
    for t in (1e-5, 1e-2, 1.0):
        exact = problem.exact(t, 3.0)
        error = public_models.radau(system, t, 3.0) - exact
        assert np.linalg.norm(error) < 1e-10 * np.linalg.norm(exact)


def test_microthruster(launch, data):
    run(launch, data, 2, "microthruster", "--random", 1)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", public_models.NAMES)
def test_one_parameter(launch, data, name, ranks):
    run(launch, data, ranks, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["microthruster", "thermal_block"])
def test_several_parameters(launch, data, name):
    rows = re.findall(r"^  y\d.*", run(launch, data, 2, name, "--several"), re.MULTILINE)
    indices = np.array([re.findall(r"(\S+) / (\S+)", row) for row in rows], float)
    first, total = np.moveaxis(indices, 2, 0)
    assert np.all(first <= total + 1e-3) and np.all(first.sum(axis=1) <= 1.003)
    assert np.all(total.sum(axis=1) >= 0.997)
