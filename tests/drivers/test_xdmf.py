"""XDMF files, read back by the reader that ParaView takes from VTK."""

import numpy as np
import pytest

from drivers import advection, mesh_wave, wave, xdmf
from drivers.fem.closed_forms import BOX
from parkrylov import ComputationError, InputError
from tests.drivers.gathering import node_points

TIMES = [0.0, 0.25, 1.0]


def pattern(points, t, eps, field):
    """Differs along every axis, so that no permutation goes unseen."""
    return points @ [1, 10, 100][: points.shape[1]] + 1e3 * t + 1e4 * eps + 1e5 * field


def write_pattern(path, model):
    def solution(t, eps):
        u, points = model.u0.duplicate(), node_points(model)
        columns = [pattern(points, t, eps, field) for field in range(len(model.fields))]
        u.array[:] = np.column_stack(columns).ravel()
        return u

    xdmf.write(path, model, solution, TIMES, {"0": 0.0, "1.5": 1.5})


def read_frames(path):
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for t in reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS()):
        reader.UpdateTimeStep(t)
        yield t, reader.GetOutputDataObject(0)


@pytest.mark.parametrize(
    ("assemble", "volume"),
    [
        (lambda: wave.assemble(5), 1),
        (lambda: advection.assemble(4), 0.6**3),
        (lambda: advection.assemble_1d(9), 0),
        (lambda: mesh_wave.assemble(BOX), 1),
    ],
    ids=["wave", "advection", "line", "mesh"],
)
def test_vtk_finds_each_value_at_its_node(shared_path, assemble, volume):
    sizes = pytest.importorskip("vtkmodules.vtkFiltersVerdict").vtkCellSizeFilter()
    path = shared_path / "a run.xdmf"
    with assemble() as model:
        write_pattern(path, model)
        nodes = model.u0.size // len(model.fields)
    times = []
    for t, frame in read_frames(path):
        times.append(t)
        points = np.array([frame.GetPoint(i) for i in range(nodes)])
        assert frame.GetNumberOfPoints() == nodes
        for field, name in enumerate(model.fields):
            for eps in (0, 1.5):
                values = frame.GetPointData().GetArray(f"{name} at eps = {eps}")
                np.testing.assert_allclose(memoryview(values), pattern(points, t, eps, field))
    assert times == TIMES
    sizes.SetInputData(frame)
    sizes.Update()
    assert np.sum(sizes.GetOutput().GetCellData().GetArray("Volume")) == pytest.approx(volume)


@pytest.mark.parametrize(
    ("name", "complaint"),
    [("absent/run.xdmf", "cannot write"), ("run.h5", "end in .xdmf"), ("a:b.xdmf", "colon")],
)
def test_bad_paths_are_refused_on_every_rank(comm, shared_path, name, complaint):
    with pytest.raises(InputError, match=complaint):
        xdmf.check_path(shared_path / name, comm)


def test_a_failed_write_is_raised_on_every_rank(shared_path, monkeypatch):
    def fail(*arguments):
        raise OSError("No space left on device")

    with wave.assemble(4) as model:
        write_pattern(shared_path / "run.xdmf", model)
        before = (shared_path / "run.xdmf.h5").read_bytes()
        monkeypatch.setattr("parkrylov._store.shared.Writer.write", fail)
        with pytest.raises(ComputationError, match="No space"):
            write_pattern(shared_path / "run.xdmf", model)
    assert (shared_path / "run.xdmf.h5").read_bytes() == before
