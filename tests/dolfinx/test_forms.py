"""`make test-dolfinx` runs these. The references are closed forms, and DOLFINx's own results."""

import sys

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import parkrylov
from parkrylov import InputError
from parkrylov._command.main import main
from parkrylov._parallel.collective import on_root
from tests.harness.launching import ROOT

pytest.importorskip("dolfinx", reason="`make test-dolfinx` installs it")

import basix.ufl  # noqa: E402
import meshio  # noqa: E402
import ufl  # noqa: E402
from dolfinx import default_scalar_type, fem, graph, mesh  # noqa: E402

from parkrylov.dolfinx import Fields, Probe, solve, solve_second_order  # noqa: E402

WORLD = MPI.COMM_WORLD


def square(comm=WORLD, cells=6, kind="triangle"):
    return mesh.create_unit_square(comm, cells, cells, getattr(mesh.CellType, kind))


def forms(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def held(V, x0, value):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], x0))
    return fem.dirichletbc(default_scalar_type(value), dofs, V)


def frames(path):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, cells = reader.read_points_cells()
        return points, cells[0], [reader.read_data(k)[:2] for k in range(reader.num_steps)]


def test_held_walls_probes_and_fields_follow_a_closed_form(shared_path):
    """u = w (1 − x) + 2 t x + t + exp(−k π² t) sin(π x), with an uncertain wall value w."""
    V = fem.functionspace(square(kind="quadrilateral"), ("Lagrange", 3))
    (M, K), x, v = forms(V), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    sol = solve(
        {"-k": K},
        {"1": lambda x: np.sin(np.pi * x[0]), "w": 1 - x[0]},
        0.1,
        {"k": (0.5, 1), "w": (1, 2)},
        mass=M,
        source=ufl.inner(2 * x[0], v) * ufl.dx,
        bcs=[held(V, 0, 7), {"w": held(V, 0, 1)}, (held(V, 1, 2), "t")],
        outputs={"inside": (0.37, 0.5), "edge": (1, 1), "heat": {"k": ufl.inner(1, v) * ufl.dx}},
        rtol=1e-6,
    )

    def exact(x, w=1.5):
        return w * (1 - x) + 0.2 * x + np.exp(-0.07 * np.pi**2) * np.sin(np.pi * x)

    heat = 0.7 * (0.85 + 2 / np.pi * np.exp(-0.07 * np.pi**2))
    assert_allclose(sol.outputs(0.1, (0.7, 1.5)), [exact(0.37), 0.2, heat], atol=1e-4)
    fields = Fields(sol, V)
    found = fields(0.1, {"k": 0.7, "w": 1.5}).x.array
    assert_allclose(found, exact(V.tabulate_dof_coordinates()[:, 0]), atol=1e-4)
    samples = np.array([[0.7, 1], [0.7, 2]])
    statistics = {"statistics": ["mean", "std"], "distribution": samples}
    fields.write(shared_path / "u.xdmf", [0, 0.1], (0.7, 1.25), **statistics, name="T")
    points, cells, (_, (t, data)) = on_root(WORLD, lambda: frames(shared_path / "u.xdmf"))
    x = points[:, 0]
    assert t == 0.1 and (cells.type, len(cells), len(x)) == ("quad", 36, 49)
    assert_allclose(np.linalg.norm(np.diff(points[cells.data], axis=1), axis=2), 1 / 6)
    assert_allclose(data["T at k = 0.7, w = 1.25"], exact(x, 1.25), atol=1e-4)
    assert_allclose([data["mean of T"], data["std of T"]], [exact(x), (1 - x) / 2], atol=1e-4)


def vector(x):
    return np.array([np.sin(x[0] + 2 * x[1]), x[0] * x[1] + 1])


def mixed(domain):
    cell = domain.basix_cell()
    parts = basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)
    return basix.ufl.mixed_element(parts)


def started(V):
    function = fem.Function(V)
    for part in (function.sub(0), function.sub(1)) if V.ufl_element().is_mixed else (function,):
        part.interpolate(vector if part.ufl_shape else lambda x: vector(x)[0])
    if V.ufl_element().discontinuous:
        # So that it jumps between the cells.
        centres = mesh.compute_midpoints(V.mesh, 2, np.arange(len(V.dofmap.list), dtype="i4"))
        function.x.array[V.dofmap.list] += (centres @ [1, 3, 0])[:, None]
    function.x.scatter_forward()
    return function


@pytest.mark.parametrize(
    "element", [("P", 1), ("P", 4), ("P", 2, (2,)), ("DG", 1), ("N1curl", 1), ("RT", 1), mixed]
)
@pytest.mark.parametrize("saved_by_all", [True, False])
def test_a_field_is_right_on_other_ranks_than_saved_it(shared_path, element, saved_by_all):
    def space(comm):
        domain = square(comm, 4)
        return fem.functionspace(domain, element(domain) if callable(element) else element)

    path, comms = shared_path / "run.h5", [WORLD, MPI.COMM_SELF][:: 1 if saved_by_all else -1]
    if saved_by_all or WORLD.rank == 0:
        V = space(comms[0])
        M = forms(V)[0]
        solve({"-eps": M}, started(V), 1, (0, 1), mass=M, rtol=1e-7).save(path)
    WORLD.barrier()
    V = space(comms[1])
    fields = Fields(parkrylov.load(path, comm=comms[1]), V)
    assert_allclose(fields(1, 0.5).x.array, np.exp(-0.5) * started(V).x.array, atol=1e-5)
    assert_allclose(fields.mean(1).x.array, (1 - np.exp(-1)) * started(V).x.array, atol=1e-5)
    fields.write(shared_path / f"u{WORLD.rank * saved_by_all}.xdmf", 1, 0.5)


def test_eval_places_a_vector_field_on_a_mesh_file_in_any_order(shared_path):
    V = fem.functionspace(square(cells=2), ("P", 2, (2,)))
    M, probes = forms(V)[0], [Probe((0.5, 0.25), 1)]
    sol = solve_second_order(M, None, {"eps": M}, vector, 1, (1, 4), outputs=probes, rtol=1e-7)
    assert_allclose(sol.outputs(1, 4), [1.125 * np.cos(2)], atol=1e-5)
    assert_allclose(
        Fields(sol, V).velocity(1, 1).x.array, -np.sin(1) * started(V).x.array, atol=1e-4
    )
    sol.save(shared_path / "run.h5")
    points = np.array([[1, 1, 0], [0, 0, 0], [0.5, 0, 0.0]])
    cells = [("triangle", [[0, 1, 2]])]
    on_root(WORLD, lambda: meshio.write_points_cells(shared_path / "m.vtu", points, cells))
    line = f"eval {shared_path}/run.h5 --eps 1 --mesh {shared_path}/m.vtu -o {shared_path}/u.xdmf"
    assert main(line.split()) == 0
    data = on_root(WORLD, lambda: frames(shared_path / "u.xdmf"))[2][0][1]
    assert_allclose(list(data.values()), np.cos(1) * vector(points.T), atol=1e-5)


def test_ranks_without_cells(shared_path):
    def all_to_the_first(comm, count, kinds, cells):
        lists = graph.adjacencylist(np.zeros((len(cells[0]) // 2, 1), np.int32))
        return getattr(lists, "_cpp_object", lists)

    V = fem.functionspace(
        mesh.create_unit_interval(WORLD, 3, partitioner=all_to_the_first), ("P", 1)
    )
    M = forms(V)[0]
    sol = solve({"-eps": M}, 2.0, 1, (0, 1), mass=M, outputs={"y": (0.5,)}, rtol=1e-7)
    assert_allclose([*Fields(sol, V)(1, 1).x.array, *sol.outputs(1, 1)], 2 / np.e, 1e-5)
    Fields(sol, V).write(shared_path / "u.xdmf", 1, 1)
    (values,) = on_root(WORLD, lambda: frames(shared_path / "u.xdmf"))[2][0][1].values()
    assert_allclose(values, np.full(4, 2 / np.e), 1e-5)


def test_mistakes_are_named():
    V, other = (fem.functionspace(square(cells=2), ("P", 1)) for _ in range(2))
    M, stated = forms(V)[0], (1.0, 1, (0, 1))
    for keywords, cause in [
        ({"outputs": {"y": (2, 0)}}, "outside the mesh"),
        ({"outputs": [Probe((0, 0), 1)]}, "1 component"),
        ({"source": M}, "form of rank 2"),
        ({"mass": forms(other)[0]}, "different spaces"),
        ({"bcs": [held(other, 0, 1)]}, "another space"),
        ({"bcs": [held(V, 5, 1)]}, "holds no unknown"),
    ]:
        with pytest.raises(InputError, match=cause):
            solve({"-eps": M}, *stated, **keywords)
    with pytest.raises(InputError, match="UFL form"):
        solve(fem.form(M), *stated)
    sol = solve({"-eps": M}, *stated)
    other.mesh.geometry.x[:, 0] *= 1 + 1e-6
    with pytest.raises(InputError, match="same mesh"):
        Fields(sol, other)
    with pytest.raises(InputError, match="which unknown is which"):
        Fields(parkrylov.solve([-np.eye(9)], np.ones(9), 1, (0, 1)), V)


@pytest.mark.once
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("name", "eps", "t"), [("heat", (200, 10), 300), ("room", 1000, 0.04)])
def test_an_example_gives_the_same_on_one_and_two_ranks(name, eps, t, tmp_path, launch):
    script, found = ROOT / "examples" / f"dolfinx_{name}.py", []
    assert len(script.read_text().splitlines()) < 60
    for ranks in (1, 2):
        job = launch(
            ranks, sys.executable, "-W", "error::UserWarning", script, cwd=tmp_path, timeout=250
        )
        assert job.returncode == 0, job.stderr
        sol, (points, _, steps) = (
            parkrylov.load(tmp_path / f"{name}.h5"),
            frames(tmp_path / f"{name}.xdmf"),
        )
        field = next(iter(dict(steps)[t].values()))
        # The second output lies on a vertex, or for the bar in the middle of its uniform tip.
        assert field[np.argmax(points.sum(axis=1))] == pytest.approx(sol.outputs(t, eps)[1], 1e-3)
        found.append(field[np.lexsort(points.round(9).T)])
    assert_allclose(*found, atol=1e-3 * np.ptp(found[0]))
    assert sol.check(eps).passed
