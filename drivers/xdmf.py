"""A model's fields over time, for ParaView."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parkrylov._files.xdmf import Grid, Mesh, data_path, write_xdmf
from parkrylov._store.atomic import check_writable

from .model import Model


def check_path(path: Path, comm: MPI.Intracomm) -> None:
    """Refuse, before any long work, a path that cannot be written. Collective."""
    for each in (data_path(path), path):
        check_writable(each, comm)


def write(
    path: Path,
    model: Model,
    solution: Callable[[float, Any], PETSc.Vec],
    times: Sequence[float],
    points: Mapping[str, Any],
) -> None:
    """Write each field of the model at these times, and at each labelled ε. Collective."""
    count = len(model.fields)

    def arrays() -> Iterator[tuple[int, int, NDArray[Any]]]:
        for frame, t in enumerate(times):
            for number, point in enumerate(points.values()):
                u = solution(t, point)
                values = _in_order(model, u).real.reshape(-1, count)
                u.destroy()
                for column in range(count):
                    yield frame, number * count + column, values[:, column]

    fields = [(f"{field} at eps = {label}", 1) for label in points for field in model.fields]
    write_xdmf(path, model.comm, _geometry(model), times, fields, False, arrays())


def _geometry(model: Model) -> Mesh | Grid:
    if model.part is not None:
        cells = model.part.owned_cells
        return Mesh(model.part.owned_points, cells, "Tetrahedron", model.comm.allreduce(len(cells)))
    assert model.da is not None
    counts, (first, last) = model.da.getSizes(), model.span
    flat = 3 - len(counts)
    origin = [first] * len(counts) + [0.0] * flat
    spacing = [(last - first) / (count - 1) for count in counts] + [1.0] * flat
    return Grid([*counts, *[1] * flat], origin, spacing, model.u0.local_size // len(model.fields))


def _in_order(model: Model, u: PETSc.Vec) -> NDArray[Any]:
    """A copy of this rank's entries. A grid's are renumbered from boxes to lines along x."""
    if model.da is None:
        return u.array_r.copy()
    natural = model.da.createNaturalVec()
    model.da.globalToNatural(u, natural)
    values = natural.array_r.copy()
    natural.destroy()
    return values
