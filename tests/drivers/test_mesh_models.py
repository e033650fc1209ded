"""The finite-element models: exact integrals, any number of ranks, and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from drivers import mesh_heat, mesh_wave
from drivers.fem import gmsh
from drivers.fem.closed_forms import BOX
from drivers.fem.mesh import Mesh
from drivers.fem.partition import distribute
from parkrylov import InputError
from tests.drivers.gathering import natural_order, node_points, whole_matrix, whole_vector

HALL = Path(__file__).parents[2] / "meshes" / "hall.msh"


def contents(model):
    matrices = [*model.matrices, model.mass, model.outputs]
    vectors = [vec for vec in (model.u0, model.source) if vec is not None]
    return [whole_matrix(model, mat) for mat in matrices] + [
        whole_vector(model, vec) for vec in vectors
    ]


@pytest.mark.parametrize("driver", [mesh_heat, mesh_wave])
def test_any_number_of_ranks_gives_the_serial_model(driver):
    with driver.assemble(HALL) as model, driver.assemble(HALL, comm=MPI.COMM_SELF) as serial:
        for found, expected in zip(contents(model), contents(serial), strict=True):
            assert abs(found - expected).max() <= 1e-13 * abs(expected).max()


def test_heat_integrates_linear_functions_exactly():
    with mesh_heat.assemble(BOX, cooled=["right", "sides"], heated=["left"]) as model:
        A0, A1, M, C, u0, b = contents(model)
        x, y, z = np.concatenate(model.comm.allgather(node_points(model)))[natural_order(model)].T
    assert x @ M @ y == pytest.approx(1 / 4)
    assert -(x + 2 * z) @ A0 @ (x + 2 * z) == pytest.approx(5)
    assert -x @ A1 @ x == pytest.approx(1 + 4 / 3)
    assert [b @ x, b @ y] == pytest.approx([0, 1 / 2])
    assert C @ x == pytest.approx([1 / 2, 3 / 5])
    assert not u0.any()
    assert all(np.all(matrix.data != 0) for matrix in (A0, A1, M, C))


def test_lumping_keeps_the_row_sums():
    with mesh_wave.assemble(BOX) as full, mesh_wave.assemble(BOX, lumped=True) as lumped:
        M, diagonal = whole_matrix(full, full.mass), whole_matrix(lumped, lumped.mass)
    assert diagonal.nnz == M.shape[0]
    np.testing.assert_allclose(diagonal.diagonal(), M @ np.ones(M.shape[0]))


def test_parts_are_balanced_compact_and_banded(comm):
    part = distribute(HALL, {}, 1, comm)
    assert abs(part.owned - part.total / comm.size) <= 1
    assert len(part.points) < 1.35 * part.owned
    inner = part.cells[(part.cells < part.owned).all(axis=1)]
    assert np.ptp(inner, axis=1).max() < part.total / 8
    assert comm.allreduce(len(part.owned_cells)) == 8 * len(gmsh.read(HALL).cells)


def test_one_tetrahedron_is_enough(comm, shared_path):
    if comm.rank == 0:
        gmsh.write(Mesh(np.eye(4, 3), np.array([[0, 1, 2, 3]]), {}), shared_path / "one.msh")
    with mesh_heat.assemble(shared_path / "one.msh") as model:
        assert model.source.sum() == pytest.approx(1 / 6)
        assert -whole_matrix(model, model.matrices[1]).sum() == pytest.approx(1.5 + 3**0.5 / 2)


@pytest.mark.parametrize(
    ("name", "group", "volume", "area"), [("box", "top", 1, 1), ("cuubat", "boundary", 2, 1)]
)
def test_public_meshes(data, name, group, volume, area):
    with mesh_heat.assemble(data / "meshes" / f"{name}.msh", cooled=[group]) as model:
        assert model.source.sum() == pytest.approx(volume)
        assert -whole_matrix(model, model.matrices[1]).sum() == pytest.approx(area)


def test_a_flat_public_mesh_is_refused_on_every_rank(data):
    with pytest.raises(InputError, match="no tetrahedra"):
        mesh_wave.assemble(data / "meshes" / "annulus.msh")


def test_bad_input_is_refused_on_every_rank(shared_path):
    with pytest.raises(InputError, match="no group of triangles 'top'. It has: left, right, sides"):
        mesh_heat.assemble(BOX, cooled=["top"])
    with pytest.raises(InputError, match="nothing of the boundary"):
        mesh_heat.assemble(BOX, heated=["left", "right", "sides"])
    with pytest.raises(InputError, match="cannot read .*absent.msh"):
        mesh_wave.assemble(shared_path / "absent.msh")


@pytest.mark.once
@pytest.mark.parametrize("driver", [mesh_heat, mesh_wave])
def test_order_of_convergence(driver):
    coarse, fine = (driver.closed_form_error(level)[1] for level in (0, 1))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)
