"""Statistics of the user's own quantity, under samples, and under laws with gaps."""

from collections import UserList

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import parkrylov
from parkrylov import Disc, InputError
from parkrylov._parallel.petsc import SCALAR
from tests.solution.closed_form import formula_solution, whole
from tests.solution.models import METHODS, Modes

TIMES = np.linspace(0, 1, 5)


def ramp(t, a, b):
    return [a * t + b, a * b]


@pytest.mark.once
def test_a_peak_and_a_passed_limit(comm):
    sol = formula_solution(comm, ramp, (-1, 1), (0, 1))
    # The peak is max(a, 0) + b.
    peak = sol.output_statistics(TIMES, of=lambda y: y[:, 0].max())
    assert_allclose([peak.mean, peak.variance, peak.quantile(0.3125)], [3 / 4, 9 / 48, 0.5], 2e-3)
    assert_allclose([peak.sobol_first, peak.sobol_total], [[5 / 9, 4 / 9]] * 2, atol=5e-3)
    passed = sol.output_statistics(TIMES, of=lambda y: y[:, 0].max() > np.array([1, 1.9]))
    assert_allclose(passed.mean, [1 / 4, 1 / 400], atol=5e-4)


@pytest.mark.once
def test_a_smooth_quantity_meets_the_tolerance(comm):
    sol = formula_solution(comm, lambda t, a: [a * t], (-9, 9))
    found = sol.output_statistics(TIMES, stats.norm(0, 0.5), of=lambda y: np.exp(y[-1, 0]))
    assert_allclose([found.mean, found.quantile(0.5)], [np.exp(0.125), 1], 1e-9)
    disc = formula_solution(comm, lambda t, z: [z], Disc(0, 2))
    assert disc.output_statistics(1, of=lambda y: abs(y[0])).mean == pytest.approx(4 / 3, 1e-4)


def test_correlated_samples_in_each_spelling(comm):
    sol = formula_solution(comm, ramp, (-1, 1), (0, 1), cuts=[0.2])
    a = np.random.default_rng(0).uniform(-1, 1, 500)
    samples, y = np.c_[a, a**2], np.transpose(ramp(1, a, a**2))
    for given in samples, samples.tolist(), {"eps[1]": a**2, "eps[0]": a}:
        found = sol.output_statistics(1, given)
        assert_allclose([found.mean, found.std], [y.mean(0), y.std(0)])
        assert_allclose(found.quantile([0.1, 0.8]), np.quantile(y, [0.1, 0.8], 0))
        assert_allclose(
            [whole(sol.mean(1, given)), whole(sol.variance(1, given))], [y.mean(0), y.var(0)]
        )
    assert sol.output_statistics(1, samples, of=lambda y: y[1] > 0).mean == np.mean(a > 0)
    assert_allclose(sol.output_statistics(1, [a, None]).mean, [a.mean() + 0.5, a.mean() / 2])
    with pytest.raises(InputError, match="may be correlated"):
        _ = found.sobol_first
    for given, cause in [
        (samples.T, "2 parameters"),
        (2 * samples, "outside"),
        ([(0, 1), (0, 1)], "could be a range"),
        (samples[:0], "a row each"),
    ]:
        with pytest.raises(InputError, match=cause):
            sol.mean(1, given)
    for of in "max", lambda y: y[y > 0], lambda y: None, lambda y: np.nan:
        with pytest.raises(InputError, match="of must"):
            sol.output_statistics(1, samples, of=of)


@pytest.mark.parametrize("method", METHODS)
def test_the_states_of_a_run_under_samples(method):
    model, samples = Modes(), np.random.default_rng(1).beta(2, 5, 40)
    sol = parkrylov.solve(model.A, model.u0, 1, (0, 1), method=method)
    states = np.array([model.state(0.6, eps) for eps in samples])
    assert_allclose(whole(sol.mean(0.6, samples)), states.mean(0), atol=1e-8)
    assert_allclose(whole(sol.variance(0.6, samples[:, None])), states.var(0), atol=1e-8)


@pytest.mark.once
@pytest.mark.parametrize("counts", [[1, 0, 3], [0, 2, 0, 0, 1, 0, 5, 0]])
def test_quantiles_under_a_law_with_gaps(comm, counts):
    edges = np.linspace(0, 1, len(counts) + 1)
    law, levels = stats.rv_histogram((counts, edges), density=False)(), np.array([0.05, 0.3, 0.7])
    sol = formula_solution(comm, lambda t, a: [np.exp(a), (a - 0.45) ** 2], (0, 1), rtol=1e-8)
    rising, folded = sol.output_statistics(1, law).quantile(levels).T
    assert_allclose(rising, np.exp(law.ppf(levels)), 1e-7)
    assert_allclose(law.cdf(0.45 + folded**0.5) - law.cdf(0.45 - folded**0.5), levels, atol=1e-6)


@pytest.mark.once
def test_a_limit_among_the_small_values_of_a_wide_output(comm):
    sol = formula_solution(comm, lambda t, a: [np.exp(a * t)], (0, 30), rtol=1e-6)
    passed = sol.output_statistics(1, of=lambda y: y[0] > np.exp(3))
    assert passed.mean == pytest.approx(0.9, abs=1e-4)


def test_no_sample_loses_its_imaginary_part(comm):
    sol, z = formula_solution(comm, lambda t, z, b: [z], Disc(0, 1), (0, 1)), np.r_[0.5j, 0.7j, 0.3]
    samples = np.c_[z, z.real]
    if SCALAR.kind == "c":
        assert_allclose(whole(sol.mean(1, samples)), z.mean())
    else:
        with pytest.raises(InputError, match="is complex"):
            sol.mean(1, samples)
    assert_allclose(whole(sol.mean(1, samples.real)), 0.1)
    with pytest.raises(InputError, match="are complex"):
        sol.output_statistics(1, [z, None])


@pytest.mark.once
def test_samples_keep_their_mask_and_the_names_of_their_columns(comm):
    class Table(UserList):
        """Like a frame of pandas: an array whose columns have names."""

        def keys(self):
            return ["eps[1]", "eps[0]"]

        def __getitem__(self, name):
            return np.array(self)[:, self.keys().index(name)]

        def __array__(self, *_, **__):
            return np.array(self.data)

    sol, rows = formula_solution(comm, lambda t, a, b: [a], (0, 1), (0, 1)), [[0.1, 0.8]] * 3
    assert_allclose(sol.output_statistics(1, Table(rows)).mean, 0.8)
    with pytest.raises(InputError, match="masked"):
        sol.output_statistics(1, np.ma.masked_greater(rows, 0.5))
