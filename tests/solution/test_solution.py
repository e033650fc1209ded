"""What a Solution takes and returns."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from parkrylov import InputError, solve
from tests.solution.closed_form import whole
from tests.solution.models import METHODS, Modes, rod

MODEL = Modes()


@pytest.fixture(scope="module", params=METHODS)
def sol(request):
    return solve(
        MODEL.A, MODEL.u0, 1.0, (0, 2), t_eval=[0.5], outputs=MODEL.C, method=request.param
    )


def test_arrays_of_t_and_eps_give_every_combination(sol):
    times, values = [0.9, 0.0, 0.5, 0.9], np.linspace(2, 0, 12).reshape(2, 6)
    exact = np.array([[[MODEL.state(t, eps) for eps in row] for row in values] for t in times])
    errors = np.linalg.norm(sol.array(times, values) - exact, axis=-1)
    assert errors.max() <= 1e-8
    assert np.all(errors <= sol.error(times, values) + 1e-14)
    np.testing.assert_allclose(sol.outputs(times, values), exact[..., :2], atol=1e-8, rtol=0)
    assert times == [0.9, 0.0, 0.5, 0.9]


def test_single_values_and_empty_lists(sol):
    assert np.linalg.norm(whole(sol(0.3, 1)) - MODEL.state(0.3, 1)) <= 1e-8
    assert isinstance(sol.error(0.3, 1), float)
    assert sol.outputs(0.3, 1).shape == (2,)
    assert sol.array([], [1, 2]).shape == (0, 2, 12)
    assert sol.outputs([0.3], []).shape == (1, 0, 2)
    assert (sol.t, sol.eps, sol.t_eval) == (1.0, (0, 2), (0.5,))
    assert "12 unknowns, t from 0 to 1, eps in [0, 2]" in repr(sol)


def test_a_result_is_the_callers_to_change(sol):
    for t in (0.0, 0.5, 0.7):
        before = sol.array(t, 1.0).copy()
        vec = sol(t, 1.0)
        vec.set(7)
        vec.destroy()
        sol.array(t, 1.0)[:] = 7
        np.testing.assert_array_equal(sol.array(t, 1.0), before)


def test_an_end_that_is_missed_by_rounding_is_the_end(sol):
    np.testing.assert_array_equal(sol.array(1 + 2e-16, np.nextafter(2, 3)), sol.array(1, 2))


def test_one_rank_alone_may_ask_for_outputs_and_errors(comm, sol):
    if comm.rank == comm.size - 1:
        assert sol.outputs(0.21, 0.4) == pytest.approx(MODEL.state(0.21, 0.4)[:2], abs=1e-8)
        assert 0 < sol.error(0.21, 0.4) <= 1e-8
        assert sol.output_statistics(0).mean == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((1.001, 1), "outside the solved span"),
        ((-1e-3, 1), "outside the solved span"),
        ((1, 2.001), "outside the solved range"),
        ((1, 1j), "Disc"),
        ((np.nan, 1), "finite"),
        ((1, None), "finite"),
        (("1", 1), "must be a number"),
        ((1, 1, -1), "whole numbers"),
        ((1, 1, 10**6), "past the order 170"),
        ((1, 1, 1.5), "whole numbers"),
        ((1, 1, np.array(1.5)), "whole numbers"),
    ],
)
def test_bad_arguments_are_refused(sol, arguments, complaint):
    for call in (sol.array, sol.derivative, sol.outputs, sol.error):
        with pytest.raises(InputError, match=complaint):
            call(*arguments)


def test_a_vec_holds_one_value(sol):
    with pytest.raises(InputError, match="sol.array takes several"):
        sol([0.5, 1], 1)
    with pytest.raises(InputError, match="single time"):
        sol.mean([0.5, 1])


def test_ranks_that_disagree_all_raise(comm, sol):
    if comm.size == 1:
        pytest.skip("needs two ranks")
    with pytest.raises(InputError, match="same on every rank"):
        sol(0.5, comm.rank / 2)
    with pytest.raises(InputError, match="outside"):
        sol(0.5, 5 * comm.rank)


@pytest.mark.once
@pytest.mark.parametrize("method", METHODS)
def test_a_grid_of_outputs_needs_nothing_of_the_size_of_the_state(method):
    """One copy of the larger state would show above the 0.3 MB of the grid itself."""

    def peak(size):
        rates, u0 = np.resize([1.0, 2, 3, 5], size), np.ones(size)
        A, C = [-sparse.identity(size), -sparse.diags(rates)], sparse.eye(1, size, 3)
        sol = solve(A, u0, 1.0, (0, 1), outputs=C, method=method, rtol=1e-6)
        grid = np.linspace(0, 1, 200)
        tracemalloc.start()
        try:
            found = sol.outputs(grid, grid)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert abs(found[..., 0] - np.exp(-np.outer(grid, 1 + 5 * grid))).max() < 1e-5
        return peak

    assert peak(100_000) < peak(40) + 8 * 100_000 / 4


@pytest.mark.parametrize("method", METHODS)
def test_arrays_give_what_single_calls_give(method, monkeypatch):
    """Also when they are too long to keep at once, and whatever was asked before."""
    monkeypatch.setattr("parkrylov._results.stepping.result._KEPT_ENTRIES", 3000)
    (A0, A1, _), u0, C = rod(12)
    options = {"outputs": C, "fixed": ([0], {"eps": 0.1}), "t_eval": [0.5], "rtol": 1e-6}
    sol = solve([A0, A1], u0, 1, (0, 1), method=method, **options)
    times, values = np.linspace(0, 1, 41)[::-1], [0.9, 0, 0.4]
    for call, tolerances in (sol.error, (1e-9, 0)), (sol.outputs, (0, 1e-6)):
        single = [[call(t, eps) for eps in values] for t in times]
        for _ in range(2):
            np.testing.assert_allclose(call(times, values), single, *tolerances)
