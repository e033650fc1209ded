"""`parkrylov fit` and `check`, and the commands where there is no PETSc and no MPI."""

import re
import sys

import numpy as np
import pytest

from parkrylov import solve
from tests.files.reading import written
from tests.solution.models import Modes

MODEL, TIMES = Modes(4), np.linspace(0.1, 2, 30)
DATA = np.array([MODEL.C @ MODEL.state(t, 0.7) for t in TIMES])
DATA += np.random.default_rng(0).normal(0, [1e-4, 2e-4], DATA.shape)


@pytest.fixture(scope="module")
def solution():
    labels = {"t": "time (s)", "k": "cost $5_$", "left": "rise (K)", "right": "rise (K)"}
    names = {"outputs": MODEL.C, "output_names": ["left", "right"], "labels": labels}
    return solve(MODEL.A, MODEL.u0, 2, {"k": (0, 2)}, rtol=1e-7, **names)


@pytest.fixture
def saved(solution, folder):
    solution.save("run.h5")

    def table(header, form):
        rows = "".join(form.format(t, *y) + "\n" for t, y in zip(TIMES, DATA, strict=True))
        written(folder / "data.csv", header + rows)

    return table


def fitted(job):
    value, std = map(float, re.match(r"k = (\S+) \+/- (\S+)", job.stdout).groups())
    assert abs(value - 0.7) < 4 * std < 0.01
    return value


def test_columns_are_found_by_name_or_by_place(command, saved, monkeypatch):
    monkeypatch.setattr("parkrylov._command.fit.save_picture", lambda path, draw: None)
    saved("", "{} {} {}")
    value = fitted(command("fit run.h5 data.csv --sigma 1e-4,2e-4 --samples k.csv"))
    assert abs(np.loadtxt("k.csv", delimiter=",", skiprows=1)[:, 1].mean() - value) < 1e-4
    saved("Bench 2\n\nnote,right [K],Time (s),left\nx,,0,n/a\n", "ok,{2},{0},{1}")
    job = command("fit run.h5 data.csv --sigma 1e-4,2e-4")
    assert fitted(job) == pytest.approx(value) and "for 60 values" in job.stdout and not job.stderr
    saved("t (min),probe\n", "{0},{2}")
    assert "--outputs" in command("fit run.h5 data.csv", code=2).stderr
    job = command("fit run.h5 data.csv --outputs right --prior 'k=norm(0.7, 0.1)'")
    assert (
        fitted(job) and "nothing is converted" in job.stderr and "from 30 residuals" in job.stdout
    )
    saved("clock,left,right\n", "12:00:00,{1},{2}")
    assert "times of day" in command("fit run.h5 data.csv", code=2).stderr


def test_check_prints_true_errors(command, saved):
    header, *rows, verdict = command("check run.h5 --eps k=0,2").stdout.splitlines()
    _, eps, true, _, reported, tolerance = np.loadtxt(rows).T
    assert set(eps) == {0, 2} and np.all((true <= reported) & (reported <= tolerance))
    assert "true error" in header and verdict.startswith("No true error")


@pytest.mark.once
def test_a_small_result_serves_without_petsc_and_mpi(command, saved, folder, launch):
    saved("t,left,right\n", "{},{},{}")
    command("eval run.h5 --without-states -o small.h5")
    assert "load_outputs" in command("eval small.h5 --eps 1 -o u.npy", code=2).stderr
    program = """if True:
        import sys
        sys.modules.update(dict.fromkeys("petsc4py slepc4py mpi4py threadpoolctl meshio".split()))
        from parkrylov._command.main import main
        print([main(line.split()) for line in sys.argv[1:]])
    """
    lines = [
        "fit small.h5 data.csv --sigma 1e-4,2e-4 -o fit.svg",
        "eval small.h5 --eps 0.7 --outputs -o y.npy",
        "plot small.h5 --t 0:2:5 --outputs left -o small.svg",
        "info small.h5",
        "eval run.h5 --eps 0.7 -o u.npy",
    ]
    job = launch(None, sys.executable, "-c", program, *lines, cwd=folder)
    assert fitted(job) and job.stdout.endswith("[0, 0, 0, 0, 2]\n"), job.stderr
    assert "states need PETSc" in job.stderr and "left, right" in job.stdout
    np.testing.assert_allclose(np.load("y.npy"), MODEL.C @ MODEL.state(2, 0.7), atol=1e-7)
    for name, words in {"fit": "right: rise (K)", "small": "tolerance"}.items():
        assert words in (folder / f"{name}.svg").read_text()
