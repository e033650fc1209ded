"""Large models whose unknowns and equations are in units that lie far apart."""

import numpy as np
import pytest
from scipy import linalg, sparse

import parkrylov
from parkrylov import ComputationError, solve
from tests.reduced.stiff_problems import assert_close

N, TIMES = 300, np.array([1e-9, 1e-3, 0.3, 1.0])
X = np.arange(1, N + 1) / (N + 1)
LINE = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (N, N))
RATES, SHAPES = linalg.eigh(300 * LINE.toarray())
SINK = -sparse.eye(2 * N)


def two_fields(unit, couplings, u0, rows=1.0):
    """Two fields that diffuse and react. The second is measured in this unit."""
    A = sparse.kron(np.eye(2), 300 * LINE) + sparse.kron(couplings, sparse.eye(N))
    units = np.repeat([1, unit], N)
    left, right = sparse.diags(np.repeat([1, rows], N)), sparse.diags(1 / units)
    given = {"A": [left @ A @ right, left @ SINK @ right], "mass": left @ right, "eps": (0, 3)}

    def exact(eps):
        parts = np.reshape(u0, (2, N)) @ SHAPES
        # The Taylor series keeps the digits of a field that starts from 0.
        flows = (linalg.expm(t * couplings) @ (parts * np.exp(t * (RATES - eps))) for t in TIMES)
        return np.array([(each @ SHAPES.T).ravel() * units for each in flows])

    return given | {"u0": units * u0, "method": "stiff"}, exact


BOTH = np.r_[np.sin(5 * X), X < 0.4]
MUTUAL, ONE_WAY = np.array([[-5.0, 5], [5, -5]]), np.array([[-5.0, 0], [5, -1]])


@pytest.mark.parametrize(
    ("unit", "couplings", "rows"),
    [
        pytest.param(1e24, ONE_WAY, 1e-9),
        pytest.param(1e-24, MUTUAL, 1.0, marks=pytest.mark.slow),
        pytest.param(1.0, MUTUAL, 1e12, marks=pytest.mark.slow),
    ],
)
def test_fields_in_any_units(unit, couplings, rows, shared_path):
    given, exact = two_fields(unit, couplings, BOTH, rows)
    sensor, path = np.eye(1, 2 * N, N + 77), shared_path / "units.h5"
    solve(**given, t=0.5, rtol=1e-6, outputs=sensor).save(path)
    parkrylov.resume(path, t=1.0)
    solution = parkrylov.load(path)
    assert solution.stats.blocks < 150
    assert_close(solution, TIMES, 1.3, exact(1.3), 1e-6, np.linalg.norm(given["u0"]))
    errors = abs(solution.outputs(TIMES, 1.3) - exact(1.3) @ sensor.T)
    assert np.all(errors <= solution.output_error(TIMES, 1.3))


@pytest.mark.slow
def test_the_tolerance_follows_a_start_in_the_small_unit():
    given, exact = two_fields(1e4, MUTUAL, BOTH * (np.arange(2 * N) < N))
    solution = solve(**given, t=1.0, rtol=1e-5)
    assert_close(solution, TIMES, 0.4, exact(0.4), 1e-5, np.linalg.norm(given["u0"]))


@pytest.mark.slow
def test_a_start_below_the_rounding_of_a_larger_unit_needs_an_atol():
    given, exact = two_fields(1e20, MUTUAL, BOTH * (np.arange(2 * N) < N))
    with pytest.raises(ComputationError, match="units.*give an atol"):
        solve(**given, t=1.0, rtol=1e-6)
    solution = solve(**given, t=1.0, rtol=1e-6, atol=1e14)
    errors = np.linalg.norm(solution.array(TIMES, 2.0) - exact(2.0), axis=1)
    assert np.all(errors <= 1e14 + 1e-6 * np.linalg.norm(exact(2.0), axis=1).max())
