"""Reading, refining and writing meshes, and finding their surfaces."""

from pathlib import Path

import meshio
import numpy as np
import pytest

from drivers.fem import gmsh
from drivers.fem.mesh import boundary_faces, refined
from parkrylov import InputError

pytestmark = pytest.mark.once

MESHES = Path(__file__).parents[2] / "meshes"

# One tetrahedron that is in two volumes, with a stray node and a face in a group with no name.
FORMAT_2 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n1\n2 1 "floor"\n$EndPhysicalNames
$Nodes\n5\n1 9 9 9\n2 0 0 0\n3 1 0 0\n4 0 1 0\n5 0 0 1\n$EndNodes
$Elements\n4\n1 2 2 1 1 2 3 4\n2 2 2 7 2 2 3 5\n3 4 2 3 1 2 3 4 5\n4 4 2 4 1 2 3 4 5\n$EndElements
"""

# One tetrahedron with a face that is in two groups.
FORMAT_4 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$PhysicalNames\n3\n2 1 "floor"\n2 2 "cold"\n3 3 "body"\n$EndPhysicalNames
$Entities\n0 0 1 1\n1 0 0 0 1 1 0 2 1 2 0\n1 0 0 0 1 1 1 1 3 1 1\n$EndEntities
$Nodes\n1 4 1 4\n3 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n$EndNodes
$Elements\n2 2 1 2\n2 1 2 1\n1 1 2 3\n3 1 4 1\n2 1 2 3 4\n$EndElements
"""


def read_text(folder, text):
    (folder / "mesh.msh").write_text(text)
    return gmsh.read(folder / "mesh.msh")


def areas(mesh):
    def area(triangles):
        a, b, c = mesh.points[triangles.T]
        return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2

    return {name: area(triangles) for name, triangles in mesh.groups.items()}


def worst_shape(mesh):
    corners = mesh.points[mesh.cells]
    longest = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
    return (mesh.volumes() / longest**3).min()


@pytest.mark.parametrize(
    ("name", "volume", "expected", "slack"),
    [
        ("box", 1, {"left": 1, "right": 1, "sides": 4}, 1e-12),
        ("heat_sink", 0.1872, {"base": 0.6, "skin": 3.672}, 1e-12),
        # The pillar is a polygon.
        ("hall", 1.379, {"curtain": 0.72, "pillar": 0.679, "walls": 7.716}, 0.03),
    ],
)
def test_our_meshes_match_their_geometry(name, volume, expected, slack):
    mesh = gmsh.read(MESHES / f"{name}.msh")
    assert mesh.volumes().sum() == pytest.approx(volume, rel=slack)
    assert areas(mesh) == pytest.approx(expected, rel=slack)


def test_repeated_cells_and_stray_nodes_are_dropped(tmp_path):
    mesh = read_text(tmp_path, FORMAT_2)
    assert len(mesh.points) == 4
    assert mesh.volumes() == pytest.approx([1 / 6])
    assert areas(mesh) == pytest.approx({"floor": 0.5, "7": 0.5})


@pytest.mark.parametrize("text", [FORMAT_2, FORMAT_4], ids=["2.2", "4.1"])
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_a_mesh_that_an_editor_saved(tmp_path, text, encoding, end):
    (tmp_path / "saved.msh").write_text(text.replace("floor", "Fußboden"), encoding, newline=end)
    mesh = gmsh.read(tmp_path / "saved.msh")
    assert mesh.volumes() == pytest.approx([1 / 6])
    assert areas(mesh)["Fußboden"] == pytest.approx(0.5)


def test_a_binary_mesh(tmp_path):
    meshio.gmsh.write(tmp_path / "binary.msh", meshio.gmsh.read(MESHES / "box.msh"), binary=True)
    assert areas(gmsh.read(tmp_path / "binary.msh")) == areas(gmsh.read(MESHES / "box.msh"))


def test_a_surface_can_be_in_two_groups(tmp_path):
    assert areas(read_text(tmp_path, FORMAT_4)) == pytest.approx({"floor": 0.5, "cold": 0.5})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "not a whole Gmsh mesh"),
        ("solid cube\n", "not a whole Gmsh mesh"),
        (FORMAT_2[:-30], "not a whole Gmsh mesh"),
        (FORMAT_4[:-20], "not a whole Gmsh mesh"),
        (FORMAT_2.replace("5 0 0 1", "5 1 1 0"), "flat"),
        (FORMAT_2.replace("5 0 0 1", "5 0 0 nan"), "flat or broken"),
        (FORMAT_2.replace("4 4 2 4 1 2", "4 7 2 4 1 1 2"), "pyramid"),
        (FORMAT_2.replace("$Elements\n4", "$Elements\n2"), "no tetrahedra"),
    ],
    ids=["empty", "other", "cut 2.2", "cut 4.1", "flat", "nan", "pyramid", "surface"],
)
def test_unusable_files_are_refused(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read_text(tmp_path, text)


def test_refinement_keeps_the_body_its_groups_and_the_shape_of_cells():
    coarse = gmsh.read(MESHES / "box.msh")
    once, twice = refined(coarse), refined(coarse, 2)
    assert len(twice.cells) == 64 * len(coarse.cells)
    assert twice.volumes().sum() == pytest.approx(1)
    assert areas(twice) == pytest.approx(areas(coarse))
    assert worst_shape(twice) > 0.9 * worst_shape(once) > 0
    # Cells that did not fit together would leave more boundary than the groups cover.
    faces = boundary_faces(twice, {"all": None})["all"]
    assert faces.sum() == sum(map(len, twice.groups.values()))


def test_a_written_mesh_reads_back(tmp_path):
    mesh = gmsh.read(MESHES / "heat_sink.msh")
    gmsh.write(mesh, tmp_path / "copy.msh")
    copy = gmsh.read(tmp_path / "copy.msh")
    np.testing.assert_array_equal(copy.points[copy.cells], mesh.points[mesh.cells])
    assert areas(copy) == areas(mesh)


def test_a_group_inside_the_body_is_refused(data):
    mesh = gmsh.read(data / "meshes" / "cuubat.msh")
    with pytest.raises(InputError, match="'interface' is not on the boundary"):
        boundary_faces(mesh, {"cooled": ["interface"]})


@pytest.mark.parametrize("tags", ["-1 2", "1 -2", "-1 -2"])
def test_a_group_keeps_the_surfaces_that_it_holds_turned_over(tmp_path, tags):
    mesh = read_text(tmp_path, FORMAT_4.replace(" 2 1 2 0\n", f" 2 {tags} 0\n"))
    assert areas(mesh) == {"floor": 0.5, "cold": 0.5}


def test_the_skin_of_an_extruded_cube(data):
    assert areas(gmsh.read(data / "meshes" / "signed_tags.msh")) == pytest.approx({"skin": 6})
