"""The sample files of every format, through public calls only."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import InputError, load, load_outputs, resume
from tests.conftest import COMPLEX
from tests.solve.truth import sample_points
from tests.store.samples import EQUATIONS, RTOL, SAMPLES

ROUNDING = 1e-15
FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
FILES = [path for folder in FOLDERS for path in sorted(folder.glob("*.h5"))]


def files(wanted):
    chosen = [path for path in FILES if path.stem in SAMPLES and wanted(SAMPLES[path.stem])]
    return pytest.mark.parametrize("path", chosen, ids=lambda p: f"{p.parent.name}/{p.stem}")


readable = files(lambda sample: COMPLEX or not sample.is_complex)


def lacking(sample):
    """The arguments that supply what the file does not hold."""
    return {"A": sample.model.A} if sample.shells == "fingerprint" else {}


def stored_times(sol):
    return [t for t in sol.t_eval if abs(t) < abs(sol.t)] + [sol.t]


def assert_right_at(sol, sample, times):
    points, C = sample_points(sample.eps)[-3:], sample.options.get("outputs")
    # The axes are time, ε, all times up to that one, and the entries.
    paths = np.array([[sample.model.states(t, eps) for eps in points] for t in times], complex)
    exact, allowed = paths[:, :, -1], RTOL * np.linalg.norm(paths, axis=-1).max(axis=-1)
    true = np.linalg.norm(sol.array(times, points) - exact, axis=-1)
    reported = sol.error(times, points)
    # The last bit of a model depends on the CPU that computes it.
    assert np.all(true <= reported + ROUNDING), "the reported error is below the true one"
    assert np.all(reported <= allowed), "the promise is broken"
    if C is not None:
        errors = abs(sol.outputs(times, points) - exact @ C.T)
        assert np.all(errors <= (reported[..., None] + ROUNDING) * np.linalg.norm(C, axis=1))


@pytest.mark.once
def test_the_newest_format_has_every_sample():
    newest = max(FOLDERS, key=lambda folder: int(folder.name.removeprefix("format-")))
    assert {path.stem for path in newest.glob("*.h5")} == {*SAMPLES, *EQUATIONS}


@readable
def test_a_file_is_right_at_its_stored_times_and_between_them(path):
    sample = SAMPLES[path.stem]
    sol = load(path, **lacking(sample))
    expected = {"method": sample.options["method"]} | sample.stats
    assert {name: sol.stats[name] for name in expected} == expected
    assert (sol.eps, sol.t_eval) == (sample.eps, tuple(sample.options.get("t_eval", ())))
    assert (sol.t != sample.t) == ("wall_time" in sample.options)
    assert_right_at(sol, sample, [0, *stored_times(sol), *sol.t * np.array([1e-3, 0.37, 0.93])])


@pytest.mark.once
@files(lambda sample: "outputs" in sample.options)
def test_the_outputs_of_a_file_load_alone(path):
    sample, sol = SAMPLES[path.stem], load_outputs(path)
    t, eps = 0.37 * sol.t, sample_points(sample.eps)[-1]
    exact = sample.options["outputs"] @ sample.model.states(t, eps)[-1]
    assert np.all(abs(sol.outputs(t, eps) - exact) <= sol.output_error(t, eps) + 10 * ROUNDING)
    assert sol.output_error(t, eps).max() < 100 * RTOL


@readable
def test_a_file_is_saved_again(shared_path, path):
    sample = SAMPLES[path.stem]
    sol = load(path, **lacking(sample))
    sol.save(shared_path / "copy.h5")
    copy = load(shared_path / "copy.h5")
    assert (copy.t, copy.eps, copy.t_eval, copy.stats) == (sol.t, sol.eps, sol.t_eval, sol.stats)
    where = stored_times(sol), sample_points(sample.eps)
    for name in ["array", "error", *sample.options.keys() & {"outputs"}]:
        assert_allclose(getattr(copy, name)(*where), getattr(sol, name)(*where), 1e-9, 1e-13)
    assert_right_at(copy, sample, [0.37 * sol.t])


@files(lambda sample: "wall_time" in sample.options)
def test_an_unfinished_run_is_finished(shared_path, path):
    sample = SAMPLES[path.stem]
    with pytest.raises(InputError):
        load(path).array(sample.t, sample.eps[0])
    sol = resume(path, checkpoint=shared_path / "whole.h5")
    assert sol.t == sample.t
    assert_right_at(sol, sample, [load(path).t, 0.6 * sol.t, *stored_times(sol)])


@readable
def test_a_run_is_extended(shared_path, path):
    sample, longer = SAMPLES[path.stem], shared_path / "longer.h5"
    resume(path, t=1.5 * sample.t, checkpoint=longer, **lacking(sample))
    assert_right_at(load(longer), sample, sample.t * np.array([0.37, 1, 1.2, 1.5]))


@files(lambda sample: sample.shells == "fingerprint")
def test_a_fingerprint_serves_the_stored_times_and_knows_its_matrix(shared_path, path):
    sample, sol = SAMPLES[path.stem], load(path)
    assert_right_at(sol, sample, stored_times(sol))
    with pytest.raises(InputError, match="A="):
        sol.array(0.37 * sol.t, sample.eps[0])
    with pytest.raises(InputError, match="A="):
        resume(path, t=2 * sol.t, checkpoint=shared_path / "longer.h5")
    with pytest.raises(InputError, match="not the one"):
        load(path, A=sample.model.A[::-1])


@pytest.mark.real_only
@files(lambda sample: sample.is_complex)
def test_a_real_build_refuses_a_complex_file(path):
    with pytest.raises(InputError, match="complex"):
        load(path)
