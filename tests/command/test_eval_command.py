"""`parkrylov eval` and `plot`, against closed forms."""

import io
import os

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import stats

from parkrylov import Disc, solve
from parkrylov._parallel.collective import on_root
from tests.solution.closed_form import whole
from tests.solution.models import METHODS, Modes

MODEL = Modes(2)


@pytest.fixture(scope="module", params=METHODS)
def solution(request):
    return solve(MODEL.A, MODEL.u0, 1.0, (-1, 1), outputs=MODEL.C, method=request.param)


@pytest.fixture
def saved(solution, folder):
    solution.save("run.h5")


def exact(times, values, order=0):
    return np.array([[MODEL.state(t, eps, order) for eps in values] for t in times])


def assert_close(found, expected, atol=2e-8):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def test_states_as_npy_and_petsc_binary(command, saved):
    command("eval run.h5 --t 0.5 --eps -0.3 -o u.npy")
    assert_close(np.load("u.npy"), MODEL.state(0.5, -0.3))
    command("eval run.h5 --t 1,0.01:1:3:log --eps -1:1:3 -0.2 --derivative 1 -o u.npy")
    assert_close(np.load("u.npy"), exact([1, 0.01, 0.1, 1], [-1, 0, 1, -0.2], 1), 1e-6)

    command("eval run.h5 --t 0.5,1 --eps -1,1 -o u.petsc")
    viewer = PETSc.Viewer().createBinary("u.petsc", "r")
    found = [whole(PETSc.Vec().load(viewer)) for _ in range(4)]
    viewer.destroy()
    assert_close(found, exact([0.5, 1], [-1, 1]).reshape(4, 2))


def test_outputs_as_csv_npy_and_a_table(command, saved):
    line, expected = "eval run.h5 --t 0:1:3 --eps -1,0.5", exact([0, 0.5, 1], [-1, 0.5])
    command(f"{line} --outputs -o y.npy")
    assert_close(np.load("y.npy"), expected)
    command(f"{line} -o y.csv")
    for table in (
        np.genfromtxt("y.csv", delimiter=",", names=True),
        np.genfromtxt(io.StringIO(command(line).stdout), names=True),
    ):
        assert table.dtype.names == ("t", "eps", "y0", "y1")
        assert table[["t", "eps"]].tolist() == [(t, e) for t in (0, 0.5, 1) for e in (-1, 0.5)]
        assert_close(table["y1"], expected[..., 1].ravel())


def test_statistics(command, saved):
    x, w = np.polynomial.legendre.leggauss(12)
    states, w = exact([1], x)[0], w * (1 - x**2) * 3 / 4
    law = "--distribution 'beta(2, 2, loc=-1, scale=2)'"
    command(f"eval run.h5 --mean {law} -o mean.npy")
    assert_close(np.load("mean.npy"), w @ states)
    command(f"eval run.h5 --variance {law} --outputs --t 0,1 -o variance.npy")
    assert_close(np.load("variance.npy"), [[0, 0], w @ (states - w @ states) ** 2])
    command(f"eval run.h5 --quantiles 0.1,0.9 {law} --rtol 1e-6 -o q.npy")
    falling = exact([1], stats.beta(2, 2, -1, 2).isf([0.1, 0.9]))[0, :, 0]
    assert_close(np.load("q.npy")[:, 0], falling, 2e-6)


def test_two_parameters(command):
    """u = exp(-t (a + 2 b))."""
    one = np.ones((1, 1))
    solve({(1, 0): -one, (0, 1): -2 * one}, one[0], 1, [(0, 1), (0, 1)], outputs=one).save("run.h5")
    command("eval run.h5 --eps 0,1 --eps 0:1:3 --derivative 0,1 -o u.npy")
    assert_close(np.load("u.npy"), -2 * np.exp(-np.add.outer([0, 1], [0, 1, 2]))[..., None], 1e-5)
    command("eval run.h5 --eps 1,0.5 -o u.npy")
    assert_close(np.load("u.npy"), [np.exp(-2)])

    command("eval run.h5 --sobol -o sobol.npy")
    rates = np.array([1, 2])
    spread = -np.expm1(-2 * rates) * rates / 2 / np.expm1(-rates) ** 2 - 1
    first = spread / (np.prod(1 + spread) - 1)
    assert_close(np.load("sobol.npy")[..., 0], [first, 1 - first[::-1]], 1e-6)


def test_without_outputs_norms_are_printed(command):
    solve(MODEL.A, MODEL.u0, 1.0, Disc(0, 1)).save("run.h5")
    t, eps, norm, error = command("eval run.h5 --eps 0.5j").stdout.split()[4:]
    assert float(norm) == pytest.approx(np.linalg.norm(MODEL.state(1, 0.5j)), abs=1e-8)
    assert (float(t), complex(eps)) == (1, 0.5j) and 0 < float(error) < 2e-8
    assert "--outputs" in command("eval run.h5 --eps 0 -o y.csv", code=2).stderr


def test_refusals_leave_the_output_as_it_was(comm, command, folder):
    solve(MODEL.A, MODEL.u0, 1.0, (-1, 1), outputs=MODEL.C).save("run.h5")
    on_root(comm, lambda: (folder / "cut.h5").write_bytes((folder / "run.h5").read_bytes()[:-9]))
    on_root(comm, lambda: (folder / "u.npy").write_text("old"))
    before = on_root(comm, lambda: sorted(os.listdir()))
    for line, complaint in [
        ("eval run.h5 --t 0.5,2 --eps 0 -o u.npy", "outside the solved span"),
        ("eval run.h5 --eps 3 -o u.npy", "outside the solved range"),
        ("eval run.h5 -o u.npy", "give --eps"),
        ("eval run.h5 --eps 0 -o u.txt", "does not tell the format"),
        ("eval run.h5 --eps 0:1:0", "COUNT"),
        ("eval run.h5 --mean --eps 0", "no meaning"),
        ("eval run.h5 --mean --distribution 'norm(0, 1)' -o u.npy", "outside the solved range"),
        ("eval run.h5 --mean --distribution 'gauss(0, 1)'", "not understood"),
        ("eval run.h5 --quantiles 50", "between 0 and 1"),
        ("eval cut.h5 --eps 0 -o u.npy", "damaged"),
        ("info cut.h5", "damaged"),
        ("info A0.mtx", "not a result"),
        ("plot absent.h5", "No such file"),
        ("plot run.h5 -o run.gif", "does not tell the format"),
        ("plot run.h5 --outputs 2", "no output 2"),
    ]:
        text = command(line, code=2).stderr
        assert complaint in text and text.count("\n") == 1
    assert sorted(os.listdir()) == before and (folder / "u.npy").read_text() == "old"


@pytest.mark.once
def test_the_plot_draws_the_solution(command, monkeypatch):
    from matplotlib.figure import Figure

    solve(MODEL.A, MODEL.u0, 1.0, (-1, 1), outputs=MODEL.C).save("run.h5")
    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *a, **k: (figures.append(self), save(self, *a, **k))
    )
    command("plot run.h5 --t 0:1:9 --outputs 0")
    with open("run.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"
    over_time, over_both, _, over_range = figures[0].axes[:4]
    times, (x, w) = np.linspace(0, 1, 9), np.polynomial.legendre.leggauss(12)
    assert_close(over_time.lines[0].get_ydata(), exact(times, x)[..., 0] @ w / 2, 1e-3)
    band = over_time.collections[0].get_paths()[0].vertices
    assert_close(np.unique(band[band[:, 0] == 1, 1]), exact([1], [0.9, -0.9])[0, :, 0], 2e-3)
    (values, tolerances), (_, errors) = (line.get_data() for line in over_range.lines)
    assert_close(tolerances, 1e-8 * np.linalg.norm(exact(times, values), axis=2).max(axis=0), 2e-9)
    assert_close(over_both.collections[0].get_array().ravel(), exact(times, values)[..., 0].ravel())
    assert 0 < errors.min() <= errors.max() < 2e-8


@pytest.mark.once
@pytest.mark.parametrize(
    ("eps", "outputs"),
    [([(1e-2, 1), (1, 1)], MODEL.C[:1]), (Disc(0, 1), MODEL.C[:1]), ((1, 1), None)],
)
def test_other_kinds_of_result_are_plotted(command, folder, eps, outputs):
    A = dict(zip([(1, 0), (0, 1)], MODEL.A, strict=True)) if isinstance(eps, list) else MODEL.A
    solve(A, MODEL.u0, -1.0, eps, outputs=outputs, rtol=1e-4).save("run.h5")
    command("plot run.h5 --t -1:0:5 -o run.svg")
    assert ("Solve with" in (folder / "run.svg").read_text()) == (outputs is None)
