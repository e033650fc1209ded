"""The sample files with inputs, walls, names and the second order, through public calls only."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import InputError, load, load_outputs, resume
from parkrylov._command.main import main
from tests.solve.equations import DOUBT, total
from tests.store.samples import EQUATION_RTOL, EQUATIONS, FAST, SECOND_ORDER

FILES = [path for path in Path(__file__).parent.glob("format-*/*.h5") if path.stem in EQUATIONS]
# Several files hold one equation.
KNOWN = {}


def files(wanted):
    chosen = [path for path in sorted(FILES) if wanted(EQUATIONS[path.stem])]
    return pytest.mark.parametrize("path", chosen, ids=lambda p: f"{p.parent.name}/{p.stem}")


def exact(equation, with_open):
    """Some times, a point inside the range, and the states there."""
    times, eps = equation.t * np.array([0.37, 0.93, 1]), equation.points()[-1]
    if (key := (id(equation), with_open)) not in KNOWN:
        KNOWN[key] = equation.states(times, eps, with_open)
    return times, eps, KNOWN[key]


def assert_states_are_right(sol, name):
    times, eps, states = exact(EQUATIONS[name].equation, with_open=False)
    size, reported = np.linalg.norm(states, axis=1).max(), sol.error(times, eps)
    true = np.linalg.norm(sol.array(times, eps) - states, axis=1)
    assert np.all(true <= reported + DOUBT * size), "the reported error is below the true one"
    # These few times may miss the peak.
    assert np.all(reported <= 2 * EQUATION_RTOL * size), "the promise is broken"


@files(lambda sample: sample.states and "wall_time" not in sample.options)
def test_a_file_has_the_states_of_its_equation(path):
    sample, sol = EQUATIONS[path.stem], load(path)
    assert (sol.t, sol.eps) == (sample.equation.t, sample.equation.eps)
    assert sol.stats.method == sample.options["method"]
    assert_states_are_right(sol, path.stem)


@pytest.mark.once
@files(lambda sample: not sample.states or "labels" in sample.options)
def test_the_responses_load_alone(path):
    equation, sol = EQUATIONS[path.stem].equation, load_outputs(path)
    times, eps, states = exact(equation, with_open=True)
    outputs, size = states @ total(equation.outputs, eps).T, abs(states).max()
    reported = sol.output_error(times, eps, equation.signals)
    true = abs(sol.response(equation.signals, times, eps) - outputs)
    assert np.all(true <= reported + DOUBT * size) and reported.max() < 20 * EQUATION_RTOL * size


@pytest.mark.once
@files(lambda sample: sample.states and sample.equation is SECOND_ORDER)
def test_the_velocity_is_kept(path):
    equation, h = EQUATIONS[path.stem].equation, 1e-4
    before, after = equation.states([0.1 - h, 0.1 + h], {"k": 1.5})
    assert_allclose(load(path).velocity(0.1, 1.5), (after - before) / (2 * h), atol=1e-2)


@pytest.mark.once
@files(lambda sample: "labels" in sample.options)
def test_the_words_are_kept(path, tmp_path):
    table = tmp_path / "y.csv"
    assert main(["eval", str(path), "--eps", "k=1", "rho=1", "-o", str(table)]) == 0
    header = table.read_text("utf-8").splitlines()[0]
    assert header == "t [time (s)],k [κ (W/(m K))],rho,wall,tip [temperature (°C)]"


@files(lambda sample: "earliest" in sample.options)
def test_the_first_instants_stay_given_up(path):
    with pytest.raises(InputError, match="earliest"):
        load(path).array(EQUATIONS[path.stem].options["earliest"] / 2, 1)


@files(lambda sample: not sample.states)
def test_a_file_without_states_says_what_opens_it(path):
    with pytest.raises(InputError, match="load_outputs"):
        load(path)


@files(lambda sample: "wall_time" in sample.options and sample.equation is not FAST)
def test_an_unfinished_run_is_finished(shared_path, path):
    sol = resume(path, checkpoint=shared_path / "whole.h5")
    assert load(path).t < sol.t == EQUATIONS[path.stem].equation.t
    assert_states_are_right(sol, path.stem)


@pytest.mark.slow
@files(lambda sample: sample.states)
def test_a_run_is_finished_extended_and_saved_again(shared_path, path):
    sample, longer = EQUATIONS[path.stem], shared_path / "longer.h5"
    walls = enumerate(sample.equation.walls)
    tables = {f"fixed{k}": g.given for k, (*_, g) in walls if isinstance(g.given, tuple)}
    resume(path, t=1.5 * sample.equation.t, signals=tables, checkpoint=longer)
    sample.equation.check(load(longer), EQUATION_RTOL)
