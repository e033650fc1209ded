"""The drivers as a user starts them."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import parkrylov
from drivers import running

pytestmark = pytest.mark.once

ROOT = Path(__file__).parents[2]
DECAY = [-np.eye(2), np.eye(2)], np.ones(2), 1.0, (0, 1)


@pytest.fixture
def python(launch):
    def run(ranks, words, *more):
        return launch(ranks, "python", *words.split(), *map(str, more), cwd=ROOT)

    return run


def test_demo(python, tmp_path):
    picture = tmp_path / "output" / "demo.png"
    done = python(2, "-m drivers.demo --grid 10 --picture", picture)
    assert done.returncode == 0, done.stderr
    assert "on the tuned path" in done.stdout
    assert done.stdout.count("check passed") == 1
    assert imread(picture).std() > 0.1


def test_wave_as_a_script_with_two_parameters_files_and_petsc_options(python, tmp_path):
    words = "drivers/wave.py -options_view --grid 5 --gamma1 0:1 --eps -0.1:1 --t 0.3 --check"
    files = ["-o", tmp_path / "run.h5", "--xdmf", tmp_path / "run.xdmf"]
    done = python(2, words, *files, "-log_view", f":{tmp_path / 'log'}")
    assert done.returncode == 0, done.stderr
    assert "check passed" in done.stdout
    assert "Sobol total, ε2" in done.stdout
    assert "MFNSolve" in (tmp_path / "log").read_text()
    assert (tmp_path / "run.xdmf").read_text().count("<Time ") == 11
    start = parkrylov.load(tmp_path / "run.h5").array(0.0, (0.5, -0.1))
    assert np.abs(start).max() == pytest.approx(1)


def test_advection(python):
    done = python(None, "-m drivers.advection --paper 2 --check")
    assert done.returncode == 0, done.stderr
    assert "200 unknowns" in done.stdout and "check passed" in done.stdout


def test_heat_on_a_mesh_from_the_refine_command(python, tmp_path):
    fine = tmp_path / "fine.msh"
    assert "tetrahedra" in python(None, "-m drivers.refine meshes/box.msh -o", fine).stdout
    words = "-m drivers.mesh_heat --heated left --cooled right --eps 2:4 --t 50 --check --mesh"
    done = python(2, words, fine)
    assert done.returncode == 0, done.stderr
    # The steady state is 1/ε + 1 − x.
    row = next(line.split() for line in done.stdout.splitlines() if line.startswith("  4 "))
    assert [float(word) for word in row] == pytest.approx([4, 0.75, 0.25], rel=1e-4)


@pytest.mark.parametrize(
    "words", ["mesh_heat --held left --heated right --t 400", "mesh_wave --ricker 300 --t 0.007"]
)
@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_the_models_in_si_units(python, words, method):
    done = python(2, f"-m drivers.{words} --lumped --rtol 1e-4 --method {method} --check 0")
    assert done.returncode == 0, done.stderr
    assert "check passed" in done.stdout and not done.stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [("mesh_wave --absorbing roof", "no group of triangles"), ("wave --gird 8", "unrecognized")],
)
def test_bad_input_is_reported_once_with_no_traceback(python, words, complaint):
    done = python(2, f"-m drivers.{words}")
    assert done.returncode == 2
    assert done.stderr.count(complaint) == 1
    assert "Traceback" not in done.stderr


def test_every_kind_of_bad_input_exits_with_2():
    with pytest.raises(SystemExit, match="2"):
        running.launch(lambda: parkrylov.solve(*DECAY, mass=np.diag([1.0, 0]), method="krylov"))
