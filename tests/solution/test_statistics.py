"""Statistics of formulas, against closed forms and scipy's own quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from parkrylov import ComputationError, Disc, InputError
from parkrylov._results import surrogate
from tests.solution.closed_form import formula_solution, whole


def decay(t, eps):
    return [np.exp(-t * eps), eps]


def beta_transform(a, b):
    return lambda s: special.hyp1f1(a, a + b, -s)


# Each with E exp(-s ε).
LAWS = {
    "uniform": (None, lambda s: -np.expm1(-s) / s),
    "arcsine": (stats.beta(0.5, 0.5), beta_transform(0.5, 0.5)),
    "very singular": (stats.beta(0.05, 3), beta_transform(0.05, 3)),
    "normal": (stats.norm(0.4, 0.03), lambda s: np.exp(-0.4 * s + (0.03 * s) ** 2 / 2)),
    "box": (stats.uniform(0.3, 0.01), lambda s: np.exp(-0.3 * s) * -np.expm1(-s / 100) * 100 / s),
    "triangle": (
        stats.triang(0.3),
        lambda s: 2 * (0.7 - np.exp(-0.3 * s) + 0.3 * np.exp(-s)) / (0.21 * s**2),
    ),
    "log-uniform": (
        stats.loguniform(1e-9, 1),
        lambda s: (special.exp1(1e-9 * s) - special.exp1(s)) / np.log(1e9),
    ),
    "coin": (stats.bernoulli(0.3), lambda s: 0.7 + 0.3 * np.exp(-s)),
    "table": (
        stats.rv_discrete(values=([0.1, 0.25, 1.0], [0.2, 0.3, 0.5])),
        lambda s: np.exp(-s * np.array([0.1, 0.25, 1.0])) @ [0.2, 0.3, 0.5],
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_moments_for_awkward_distributions(comm, name):
    law, transform = LAWS[name]
    sol = formula_solution(comm, decay, (0, 1), cuts=(0.25,) if len(name) % 2 else ())
    mean, variance = transform(2.0), transform(4.0) - transform(2.0) ** 2
    found = sol.output_statistics(2.0, law)
    assert found.mean[0] == pytest.approx(mean, abs=1e-10)
    assert found.variance[0] == pytest.approx(variance, abs=1e-10)
    assert whole(sol.mean(2.0, law))[0] == pytest.approx(mean, abs=1e-10)
    assert whole(sol.variance(2.0, law))[0] == pytest.approx(variance, abs=1e-10)


def test_a_tiny_variance_does_not_cancel(comm):
    sol = formula_solution(comm, lambda t, eps: [1e3 + eps], (0, 1))
    law = stats.norm(0.4, 1e-6)
    assert sol.output_statistics(1, law).variance[0] == pytest.approx(1e-12, rel=1e-5, abs=0)
    assert whole(sol.variance(1, law))[0] == pytest.approx(1e-12, rel=1e-5, abs=0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(comm, scale):
    sol = formula_solution(comm, lambda t, eps: [scale * np.sin(9 * eps)], (0, 1))
    mean = (1 - np.cos(9)) / 9
    assert whole(sol.mean(1))[0] / scale == pytest.approx(mean, rel=1e-9)
    std = np.sqrt(0.5 - np.sin(18) / 36 - mean**2)
    assert sol.output_statistics(1).std[0] / scale == pytest.approx(std, rel=1e-9)


@pytest.mark.parametrize("lo", [0, 1e-4])
@pytest.mark.once
def test_a_function_that_varies_over_decades(comm, lo):
    shift, hi = 1e-4 - lo, 1e4
    sol = formula_solution(comm, lambda t, eps: [1 / (eps + shift)], (lo, hi), rtol=1e-8)
    mean = np.log((hi + shift) / 1e-4) / (hi - lo)
    variance = (1e4 - 1 / (hi + shift)) / (hi - lo) - mean**2
    found = sol.output_statistics(1)
    assert found.mean[0] == pytest.approx(mean, abs=1e-8)
    assert found.variance[0] == pytest.approx(variance, rel=1e-8)


@pytest.mark.once
def test_many_atoms(comm):
    sol = formula_solution(comm, lambda t, eps: [np.cos(eps)], (0, 400))
    found = sol.output_statistics(1, stats.binom(400, 0.3))
    assert found.mean[0] == pytest.approx(((0.7 + 0.3 * np.exp(1j)) ** 400).real, abs=1e-10)


def test_a_disc_is_uniform_by_area(comm):
    sol = formula_solution(comm, lambda t, eps: [np.exp(eps)], Disc(1j, 2))
    found = sol.output_statistics(1)
    assert found.mean[0] == pytest.approx(np.exp(1j), abs=1e-9)
    assert found.variance[0] == pytest.approx(special.i1(4) / 2 - 1, rel=1e-9)
    assert sol.output_statistics(1, stats.uniform()).mean[0] == pytest.approx(np.e - 1, rel=1e-9)
    with pytest.raises(InputError, match="complex"):
        found.quantile(0.5)


@pytest.mark.once
def test_quantiles_of_one_parameter_meet_the_tolerance(comm):
    sol = formula_solution(comm, lambda t, e: [np.exp(-t * e), (e - 0.5) ** 2], (0, 1), rtol=1e-8)
    q, law = np.array([0.01, 0.5, 0.9]), stats.beta(2, 2)
    found = sol.output_statistics([0, 2], law).quantile(q)
    assert found.shape == (3, 2, 2)
    np.testing.assert_allclose(found[:, 0, 0], 1, atol=1e-8)
    np.testing.assert_allclose(found[:, 1, 0], np.exp(-2 * law.isf(q)), atol=1e-8)
    np.testing.assert_allclose(found[:, 1, 1], (law.ppf((1 + q) / 2) - 0.5) ** 2, atol=1e-9)
    table = sol.output_statistics(2, LAWS["table"][0]).quantile([0.4, 0.5, 0.6, 0.9])
    np.testing.assert_allclose(table[:, 0], np.exp(-2 * np.array([1, 1, 0.25, 0.1])))


@pytest.mark.once
def test_quantiles_of_two_parameters(comm):
    sol = formula_solution(comm, lambda t, a, b: [a + b], (0, 1), (0, 1))
    q = np.array([0.05, 0.5, 0.95])
    levels = stats.triang(0.5, scale=2).cdf(sol.output_statistics(1).quantile(q)[:, 0])
    np.testing.assert_allclose(levels, q, atol=1e-3)


@pytest.mark.parametrize("cuts", [(), (-1.0, 0.5)])
@pytest.mark.once
def test_sobol_indices_of_the_ishigami_function(comm, cuts):
    def ishigami(t, x, y, z):
        return [np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x), 1.0]

    found = formula_solution(comm, ishigami, *[(-np.pi, np.pi)] * 3, cuts=cuts).output_statistics(1)
    x, y, xz = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    total = x + y + xz
    assert found.variance[0] == pytest.approx(total, rel=1e-9)
    np.testing.assert_allclose(found.sobol_first[:, 0] * total, [x, y, 0], atol=1e-8)
    np.testing.assert_allclose(found.sobol_total[:, 0] * total, [x + xz, y, xz], atol=1e-8)
    assert np.isnan(found.sobol_first[:, 1]).all()


def test_a_parameter_with_one_value_has_no_share(comm):
    sol = formula_solution(comm, lambda t, a, b: [a * b], (0, 1), (3, 3))
    found = sol.output_statistics(1)
    np.testing.assert_allclose(found.sobol_total[:, 0], [1, 0], atol=1e-12)
    assert found.quantile(0.2)[0] == pytest.approx(0.6)


@pytest.mark.once
def test_four_parameters_over_decades_take_few_evaluations(comm):
    def network(t, a, b, c, d):
        return [1 / (a + b) + 1 / (b + c) + 1 / (c + d) + 1 / (a + b + c + d)]

    sol = formula_solution(comm, network, *[(0.1, 10)] * 4, rtol=1e-4)

    def mean_of_inverse_sum(count):
        def transform(s):
            return (np.exp(-0.1 * s) * -np.expm1(-9.9 * s) / (9.9 * s)) ** count

        return integrate.quad(transform, 0, np.inf, epsabs=1e-12)[0]

    mean = 3 * mean_of_inverse_sum(2) + mean_of_inverse_sum(4)
    assert sol.output_statistics(1).mean[0] == pytest.approx(mean, rel=1e-4)
    assert sol._pieces[0].evaluations < 8**4


def test_what_cannot_be_integrated_raises(comm, monkeypatch):
    monkeypatch.setattr(surrogate, "_MOST_EVALUATIONS", 500)
    sol = formula_solution(comm, lambda t, eps: [np.sin(1e6 * eps)], (0, 1))
    for statistic in (sol.mean, sol.output_statistics):
        with pytest.raises(ComputationError, match="larger rtol"):
            statistic(1)


@pytest.mark.parametrize(
    ("law", "complaint"),
    [
        (stats.norm(0.5, 0.2), "mass of 0.0124 outside"),
        (stats.poisson(0.1), "outside"),
        (stats.norm(0.5, -1), "invalid"),
        (stats.beta, "frozen"),
        ("normal", "frozen"),
        ([None, None], "one distribution for each"),
    ],
)
def test_bad_distributions_are_refused(comm, law, complaint):
    sol = formula_solution(comm, decay, (0, 1))
    for statistic in (sol.variance, sol.output_statistics):
        with pytest.raises(InputError, match=complaint):
            statistic(1, law)
