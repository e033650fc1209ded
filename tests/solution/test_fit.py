"""Fits to data that closed forms give. The references are least squares and quadrature by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import parkrylov
from parkrylov import Disc, InputError, LogRange
from tests.solution.closed_form import formula_solution
from tests.solution.models import METHODS, Modes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(0.1, 2, 20)
NOISE = np.random.default_rng(0).normal(size=(1000, len(TIMES), 2))


def traces(formula, *eps):
    return np.transpose(formula(TIMES, *eps))


def line(t, a, b):
    return [a + b * t, a - b * t**2]


@pytest.mark.parametrize("method", METHODS)
def test_a_run_finds_the_parameter_of_its_own_model_across_pieces(method):
    model = Modes()
    sol = parkrylov.solve(
        model.A, model.u0, 2, {"k": (0, 2)}, outputs=model.C, method=method, pieces=2
    )
    data = np.array([model.C @ model.state(t, 1.0) for t in TIMES])
    slopes = np.array([model.C @ model.state(t, 1.0, order=1) for t in TIMES])
    found = sol.fit(TIMES, data, 1e-3)
    assert found.eps == {"k": pytest.approx(1, abs=1e-6)}
    assert_allclose(found.covariance, [[1e-6 / np.sum(slopes**2)]], 1e-3)
    spread = sol.output_statistics(2, found.samples(2000))
    assert_allclose(spread.std, abs(slopes[-1]) * found.std, 0.1)


def test_a_tiny_damping_in_si_units_is_found():
    """x'' + β ω² x' + ω² x = 0, in metres, from a micrometre."""
    omega, beta, times = 6000.0, 2e-6, np.linspace(0, 0.02, 200)
    A0, A1 = omega * np.array([[0, 1], [-1, 0]]), np.diag([0, -(omega**2)])
    sol = parkrylov.solve([A0, A1], [1e-6, 0], 0.02, (0, 1e-5), outputs=[1, 0])
    rate = beta * omega**2 / 2
    phase = np.sqrt(omega**2 - rate**2)
    data = (
        1e-6
        * np.exp(-rate * times)
        * (np.cos(phase * times) + rate / phase * np.sin(phase * times))
    )
    assert sol.fit(times, data, 1e-9).eps == pytest.approx(beta, rel=1e-6)


@pytest.mark.once
class TestOnFormulas:
    @pytest.mark.parametrize("seed", range(6))
    def test_the_least_of_many_minima_is_found_in_any_units(self, comm, seed):
        rng = np.random.default_rng(seed)
        size, unit = 10.0 ** rng.uniform(-12, 12, 2)
        rate, decay = rng.uniform(20, 400), 10 ** rng.uniform(-3, 0)

        def wave(t, w, d):
            return [size * np.exp(-d * t) * np.sin(w / unit * t**2)]

        sol = formula_solution(comm, wave, (10 * unit, 400 * unit), (0, 1))
        data = traces(wave, rate * unit, decay) + 1e-4 * size * NOISE[seed, :, :1]
        found = sol.fit(TIMES, data, 1e-4 * size)
        assert np.all(abs(found.eps - [rate * unit, decay]) < 4 * found.std)
        assert np.all(found.std < [1e-3 * unit, 1e-3])

    @pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
    def test_the_covariance_is_that_of_repeated_noisy_fits(self, comm, count):
        def decay(t, a, b):
            return [a * np.exp(-b * t), 1e3 * np.sin(a * b * t)]

        sol, sigma, times = (
            formula_solution(comm, decay, (0.5, 2), (0.1, 1)),
            [0.01, 20],
            TIMES[::4],
        )
        data = traces(decay, 1.2, 0.5)[::4]
        fits = [sol.fit(times, data + sigma * noise[::4], sigma) for noise in NOISE[:count]]
        errors = np.array([each.eps for each in fits]) - [1.2, 0.5]
        whitened = np.linalg.solve(np.linalg.cholesky(fits[0].covariance), errors.T)
        assert_allclose(np.cov(whitened), np.eye(2), atol=3.5 / np.sqrt(count))
        assert np.mean([each.chi_square for each in fits]) == pytest.approx(
            8, rel=1.5 / np.sqrt(count)
        )

    def test_gaps_priors_and_an_unknown_sigma_follow_linear_algebra(self, comm):
        sol = formula_solution(comm, line, (-9, 9), (-9, 9))
        data = traces(line, 1, 2) + 0.1 * NOISE[0]
        data[::3, 0] = np.nan
        kept = ~np.isnan(data.ravel())
        G, y = (
            np.c_[traces(line, 1, 0).ravel(), traces(line, 0, 1).ravel()][kept],
            data.ravel()[kept],
        )
        best, (squares,), *_ = np.linalg.lstsq(G, y, rcond=None)
        found, variance = sol.fit(TIMES, data), squares / (len(y) - 2)
        assert_allclose(found.eps, best, 1e-7)
        assert_allclose(found.covariance, variance * np.linalg.inv(G.T @ G), 1e-5)

        precision = G.T @ G / 0.01 + np.diag([2500, 0])
        found = sol.fit(TIMES, data, 0.1, prior=[stats.norm(0.9, 0.02), None])
        assert_allclose(found.eps, np.linalg.solve(precision, G.T @ y / 0.01 + [2250, 0]), 1e-5)
        assert_allclose(found.covariance, np.linalg.inv(precision), 1e-3)
        samples = found.samples(20_000)
        assert_allclose(np.cov(samples.T), found.covariance, atol=0.03 * found.covariance.max())
        again = sol.fit(TIMES, data, 0.1, prior=samples)
        assert_allclose(again.covariance, np.linalg.inv(precision + G.T @ G / 0.01), 0.05)

    @pytest.mark.parametrize("is_logarithmic", [False, True])
    def test_samples_follow_a_posterior_that_is_far_from_normal(self, is_logarithmic):
        eps = (LogRange if is_logarithmic else lambda *ends: ends)(0.2, 8)
        sol = parkrylov.solve([None, -np.eye(1)], [1], 1, eps, outputs=[1], rtol=1e-6)
        with pytest.warns(UserWarning, match="cannot tell eps"):
            samples = sol.fit([1], [0.1], 0.2).samples(4000)
        grid = np.linspace(0.2, 8, 4001)
        shares = np.cumsum(stats.norm.pdf(np.exp(-grid), 0.1, 0.2) / grid**is_logarithmic)
        assert (
            stats.kstest(samples[:, 0], lambda x: np.interp(x, grid, shares / shares[-1]))[0] < 0.04
        )

    def test_each_doubt_is_a_warning(self, comm):
        def doubted(words, formula, *ranges, eps, sigma=0.01):
            data = traces(formula, *eps) + 0.01 * NOISE[1, :, :1]
            with pytest.warns(UserWarning) as said:
                found = formula_solution(comm, formula, *ranges).fit(TIMES, data, sigma)
            assert words in str(said[0].message)
            return found

        doubted(
            "cannot tell eps[1]:", lambda t, a, b: [a * t + 1e-9 * b], (0, 2), (0, 2), eps=(1, 1)
        )
        ridge = doubted(
            "eps[0] and eps[1] apart", lambda t, a, b: [a * b * t], (1, 4), (1, 4), eps=(2, 2)
        )
        samples = ridge.samples(500)
        assert abs(samples.prod(axis=1) - 4).max() < 0.02 and samples.std(axis=0).min() > 0.75
        edge = doubted("sits at the upper end", lambda t, a: [a * t], (0, 1), eps=[1.003])
        assert edge.eps == pytest.approx(1) and edge.samples(100).max() <= 1
        twins = doubted("from another at", lambda t, a: [a**2 * t], (-2, 2), eps=[1])
        assert 0.4 < np.mean(twins.samples(1000) > 0) < 0.6
        doubted("does not explain", lambda t, a: [a * t], (0, 2), eps=[1], sigma=1e-3)

    def test_bad_input_is_named(self, comm):
        sol, data = formula_solution(comm, line, (0, 3), (0, 3)), traces(line, 1, 2)
        for arguments, cause in [
            ((data.T, 1), "data has the shape"),
            ((data * np.nan, 1), "no value"),
            ((data, 0), "positive"),
            ((data, [1, 2, 3]), "sigma has the shape"),
            ((data, "1"), "sigma must be a number"),
            ((data, 1, ["t"]), "no open input"),
            ((data, 1, None, [stats.uniform(5, 1), None]), "mass in"),
            ((data, 1, None, stats.norm()), "one prior for each"),
        ]:
            with pytest.raises(InputError, match=cause):
                sol.fit(TIMES, *arguments)
        with pytest.raises(InputError, match="real parameters"):
            formula_solution(comm, lambda t, z: [z], Disc(0, 1)).fit(1, [0.5], 1)
