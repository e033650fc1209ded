"""`parkrylov eval` with points from a file, several statistics, .mat and XDMF."""

import csv
import os
import re
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy.io import loadmat
from scipy.linalg import expm

from parkrylov import solve
from parkrylov._parallel.collective import on_root
from tests.drivers.test_xdmf import read_frames
from tests.files.reading import written
from tests.solution.closed_form import whole

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0.5, 0.0]])
START = np.arange(1.0, 6)


@pytest.fixture(scope="module")
def decay():
    """u = exp(-t (a + 2 b)) START."""
    one = np.eye(5)
    names = {"outputs": one[[0, 4]], "output_names": ["=near", "far"], "labels": {"far": "K"}}
    return solve({"-a": one, "-2*b": one}, START, 1, {"a": (0, 1), "b": (0, 1)}, **names)


@pytest.fixture
def saved(decay, folder):
    decay.save("run.h5")
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]]), ("line", [[0, 1]])]
    written(folder / "mesh.vtu", lambda path: meshio.write_points_cells(path, POINTS, cells))


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.reader(file))


def test_points_from_a_table_are_found_by_name(command, saved, folder):
    written(folder / "p.csv", "Design points\n\ncase;b;a (W)\nlow;0,25;0\nhigh;1;0,5\n")
    decays = np.exp(-np.array([0.5, 2.5]))
    command("eval run.h5 --points p.csv --t 0,1 -o y.csv")
    header, *rows = rows_of("y.csv")
    assert header == ["t", "a", "b", "'=near", "far [K]"] and len(rows) == 4
    assert_allclose(np.array(rows[3], float), [1, 0.5, 1, decays[1], 5 * decays[1]], 1e-6)
    command("eval run.h5 --points p.csv -o u.npy")
    assert_allclose(np.load("u.npy"), np.outer(decays, START), 1e-6)
    command("eval run.h5 --points p.csv --mean --std -o u.npy")
    assert_allclose(np.load("u.npy"), np.outer([decays.mean(), decays.std()], START), 1e-6)
    for text, complaint in [("a,c\n0,1\n", "no column named b"), ("t,a,b\n1,0,0\n", "--t")]:
        written(folder / "p.csv", text)
        assert complaint in command("eval run.h5 --points p.csv", code=2).stderr


def test_several_statistics_and_matlab_files(command, saved):
    means = -np.expm1(-np.array([[1, 2], [2, 4]])) / [[1, 2], [2, 4]]
    mean, square = means.prod(axis=1)
    command("eval run.h5 --mean --variance --quantiles 0.5 --sobol -o s.csv")
    rows = {row[1]: np.array(row[2:], float) for row in rows_of("s.csv")[1:]}
    assert list(rows)[:4] == ["mean", "variance", "quantile 0.5", "first a"]
    assert_allclose([rows["mean"][1], rows["variance"][0]], [5 * mean, square - mean**2], 1e-6)
    command("eval run.h5 --mean --quantiles 0.1,0.5 --t 0,1 -o s.mat")
    found = loadmat("s.mat", simplify_cells=True)
    assert_allclose(found["mean"], [[1, 5], [mean, 5 * mean]], 1e-6)
    assert_allclose(found["quantiles"][1, 1], [np.exp(-1.5), 5 * np.exp(-1.5)], 2e-3)
    assert list(found["outputs"]) == ["=near", "far"] and found["q"].tolist() == [0.1, 0.5]
    command("eval run.h5 --eps a=0,1 b=0.5 -o u.mat")
    found = loadmat("u.mat", simplify_cells=True)
    assert_allclose(found["u"], np.outer(np.exp([-1, -2]), START), 1e-6)
    assert found["a"].tolist() == [0, 1]
    command("eval run.h5 --mean --variance -o u.npz")
    assert_allclose(np.load("u.npz")["variance"], (square - mean**2) * START**2, 1e-6)


def test_a_parameter_named_q_is_not_taken_for_the_levels(command):
    one = np.eye(1)
    solve({"-q": one}, [1], 1, {"q": (0, 1)}, outputs=one, labels={"q": "W"}).save("run.h5")
    command("eval run.h5 --quantiles 0.1,0.5 -o s.npz")
    assert np.load("s.npz")["q"].tolist() == [0.1, 0.5]
    assert command("eval run.h5 --quantiles 0.1,0.5").stdout.split()[:3] == ["t", "q", "y0"]


@pytest.mark.parametrize("signal", ["f=2.csv", "heat=f=2.csv"])
def test_the_name_of_a_signal_may_hold_an_equals_sign(command, folder, signal):
    options = {"inputs": {"heat": ([1], None)}, "outputs": [1], "rtol": 1e-4}
    solve([[[-1.0]]], None, 1, (0, 0), **options).save("run.h5")
    written(folder / "f=2.csv", "t,g\n0.0,2.0\n1.0,2.0\n")
    line = f"eval run.h5 --signal {signal} -o"
    assert "is an input" in command(f"{line} f=2.csv", code=2).stderr
    command(f"{line} y.npy")
    assert_allclose(np.load("y.npy"), 2 - 2 / np.e, 1e-3)


def test_a_table_is_written_in_blocks(command, saved, monkeypatch):
    monkeypatch.setattr("parkrylov._command.eval._BLOCK", 5)
    command("eval run.h5 --t 0:1:3 --eps a=0:1:5 b=0 --outputs -o y.npy")
    decays = np.exp(-np.outer([0, 0.5, 1], np.linspace(0, 1, 5)))
    assert_allclose(np.load("y.npy"), decays[..., None] * [1, 5], 1e-6)
    for name, read in {"y.npz": np.load, "y.mat": loadmat}.items():
        command(f"eval run.h5 --t 0:1:3 --eps a=0:1:5 b=0 --outputs -o {name}")
        assert np.array_equal(read(name)["y"], np.load("y.npy"))
    command("eval run.h5 --t 0:1:3 --eps a=0:1:5 b=0 --outputs -o y.petsc")
    viewer = PETSc.Viewer().createBinary("y.petsc", "r")
    found = [whole(PETSc.Vec().load(viewer)) for _ in range(15)]
    viewer.destroy()
    assert np.array_equal(found, np.load("y.npy").reshape(15, 2))
    line = "eval run.h5 --t 0:1:1000000 --eps a=0:1:3000 b=0:1:300 --outputs -o y.npy"
    assert "would take" in command(line, code=2).stderr


@pytest.mark.parametrize("name, read", [("u.npz", np.load), ("u.mat", loadmat)])
def test_states_are_written_in_blocks(command, saved, monkeypatch, name, read):
    monkeypatch.setattr("parkrylov._command.vectors._BATCH", 7)
    times = np.array([1, 0, 0.5])
    command(f"eval run.h5 --t 1,0,0.5 --eps a=0:1:5 b=0 -o {name}")
    decays = np.exp(-np.outer(times, np.linspace(0, 1, 5)))
    assert_allclose(read(name)["u"], decays[..., None] * START, 1e-6)
    written(Path("p.csv"), "a,b\n0,0\n1,0\n")
    command(f"eval run.h5 --t 1,0,0.5 --points p.csv --mean --std -o {name}")
    found = read(name)
    assert_allclose(found["mean"], np.outer(1 + np.exp(-times), START) / 2, 1e-6)
    assert_allclose(found["std"], np.outer(1 - np.exp(-times), START) / 2, atol=1e-6)
    assert found["std"].dtype == float and found["t"].ravel().tolist() == [1, 0, 0.5]


def test_states_and_statistics_on_a_mesh(command, saved, folder):
    command("eval run.h5 --t 0,1 --eps 1,0 --mean --variance --mesh mesh.vtu -o run.xdmf")
    for t, frame in read_frames(folder / "run.xdmf"):
        mean = (1 - 1 / np.e) * (1 - np.exp(-2)) / 2 if t else 1
        assert [frame.GetCellType(k) for k in range(frame.GetNumberOfCells())] == [9, 5]
        assert frame.GetPoint(4) == (2, 0.5, 0) and frame.GetPointData().HasArray("variance")
        for name, factor in {"u at a = 1, b = 0": np.exp(-t), "mean": mean}.items():
            assert_allclose(memoryview(frame.GetPointData().GetArray(name)), factor * START, 1e-6)
    assert t == 1


@pytest.mark.parametrize("numbering", ["by-point", "by-field", None])
def test_several_unknowns_at_a_point(command, saved, folder, numbering):
    values, order = np.arange(15.0).reshape(5, 3), np.arange(15).reshape(5, 3)
    order = {"by-point": order, "by-field": order.T}.get(numbering, 7 * order % 15).ravel()
    places = np.c_[POINTS.repeat(3, axis=0), np.arange(15) % 3][order]
    stated = [None, -np.eye(15)], values.ravel()[order], 1, (0, 1)
    solve(*stated, coordinates=None if numbering else places).save("run.h5")
    line = "eval run.h5 --eps 1 --mesh mesh.vtu -o u.xdmf"
    if numbering:
        assert "--numbering" in command(line, code=2).stderr
    command(line + f" --numbering {numbering}" * bool(numbering))
    ((_, frame),) = [*read_frames(folder / "u.xdmf")]
    assert_allclose(
        memoryview(frame.GetPointData().GetArray("u at eps = 1")), values / np.e, atol=1e-6
    )


def test_a_failed_export_leaves_the_older_files_to_their_viewer(comm, command, saved, folder):
    def contents():
        return on_root(comm, lambda: {name: (folder / name).read_bytes() for name in os.listdir()})

    line = "eval run.h5 --eps 1,0 --mesh mesh.vtu -o u.xdmf"
    command(line)
    before = contents()
    with h5py.File("u.xdmf.h5", "r") as viewer:
        for words, complaint in [
            (f"{line} --mean --distribution 'a=norm(0, 1)'", "outside the solved range"),
            (line.replace("mesh.vtu", "A0.mtx"), "meshio cannot read"),
            (line.replace("--mesh mesh.vtu", ""), "needs the mesh"),
            (line.replace("u.xdmf", "u.npy"), "no meaning"),
        ]:
            assert complaint in command(words, code=2).stderr
        assert contents() == before
        command(f"{line} --t 0")
        assert_allclose(viewer["0-0-0"], START / np.e, 1e-6)
    assert_allclose(meshio.xdmf.TimeSeriesReader("u.xdmf").read_points_cells()[0], POINTS)
    with h5py.File("u.xdmf.h5", "r") as file:
        assert_allclose(file["0-0-0"], START)


def test_the_reduced_model_of_a_small_result_is_simulated_by_scipy(command):
    """A held wall at 2 heats one cell: u = 2 (1 - exp(-k t))."""
    A, options = {"k": np.array([[-1, 1], [1, -1]])}, {"outputs": np.eye(2), "method": "stiff"}
    solve(A, None, 1, {"k": (1, 3)}, fixed=([0], 2.0), **options).save("run.h5", states=False)
    for name, read in {"model.mat": loadmat, "model.npz": np.load}.items():
        command(f"eval run.h5 --reduced-model --eps k=1.5 -o {name}")
        E, A, B, C, D, x0 = map(read(name).__getitem__, ["E", "A", "B", "C", "D", "x0"])
        steady = -np.linalg.solve(A, B[:, 0])
        x = steady + expm(np.linalg.solve(E, A)) @ (x0.ravel() - steady)
        assert_allclose(C @ x + D[:, 0], [2, 2 - 2 * np.exp(-1.5)], 1e-6)
    assert "one value" in command("eval run.h5 --reduced-model --eps 1,2 -o m.mat", code=2).stderr


@pytest.mark.parametrize("wanted, name", [("--outputs", "y"), ("", "u")])
def test_a_matlab_file_that_does_not_fit_is_refused_with_its_cures(command, saved, wanted, name):
    line = f"eval run.h5 {wanted} --eps a=0:1:300 b=0:1:3 --memory"
    refusal = command(f"{line} 20K -o x.mat", code=2).stderr
    assert "write .npz" in refusal and not os.path.exists("x.mat")
    command(f"{line} {re.search('--memory (.*?),', refusal)[1]} -o x.mat")
    command(f"{line} 20K -o x.npz")
    assert np.array_equal(loadmat("x.mat")[name], np.load("x.npz")[name])
