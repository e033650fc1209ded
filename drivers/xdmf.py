"""Fields over time for ParaView: FILE.xdmf describes the arrays in FILE.xdmf.h5.

Rank 0 writes one rank's block at a time, so that a serial h5py will do and no rank holds a whole
field.
"""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parkrylov import InputError
from parkrylov._store.atomic import replacing

from .model import Model
from .ranks import root_only


def check_path(path: Path, comm: MPI.Intracomm) -> None:
    """Refuse, before any long work, a path that cannot be written. Collective."""

    def attempt() -> None:
        if path.suffix not in (".xdmf", ".xmf") or ":" in path.name or path.is_dir():
            raise InputError(f"{path} must name a file that ends in .xdmf, with no colon")
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error

    root_only(comm, attempt)


def write(
    path: Path,
    model: Model,
    solution: Callable[[float, Any], PETSc.Vec],
    times: Sequence[float],
    points: Mapping[str, Any],
) -> None:
    """Write each field of the model at these times, and at each labelled ε. Collective.

    Older files stay whole if this fails, and a viewer may hold them open.
    """
    data = path.with_name(path.name + ".h5")
    with replacing(path, model.comm) as text, replacing(data, model.comm) as draft:
        root_only(model.comm, lambda: h5py.File(draft, "w").close())
        store = partial(_store, draft, data.name, model.comm)
        tree = _frames(model, store, solution, times, points)
        root_only(model.comm, lambda: tree.write(text, "utf-8", xml_declaration=True))


def _frames(
    model: Model,
    store: Callable[..., Element],
    solution: Callable[[float, Any], PETSc.Vec],
    times: Sequence[float],
    points: Mapping[str, Any],
) -> Any:
    if model.part is None:
        shape, corner, sizes, geometry = _grid(model)
    else:
        shape, corner, sizes, geometry = _mesh(model, store)

    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
    )
    for frame, t in enumerate(times):
        grid = SubElement(series, "Grid", Name="fields", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(t)))
        grid.extend(geometry)
        for number, (label, point) in enumerate(points.items()):
            u = solution(t, point)
            values = u.array_r.real.reshape(*sizes, len(model.fields)).copy()
            u.destroy()
            for column, field in enumerate(model.fields):
                item = store(f"{field}/{number}/{frame}", shape, corner, values[..., column])
                name = f"{field} at eps = {label}"
                SubElement(grid, "Attribute", Name=name, Center="Node").append(item)
    tree = ElementTree.ElementTree(root)
    ElementTree.indent(tree)
    return tree


# The shape of a whole field, the corner and the sizes of this rank's block, and the geometry.
_Layout = tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...], list[Element]]


def _grid(model: Model) -> _Layout:
    def zyx(values: Sequence[Any], missing: Any) -> tuple[Any, ...]:
        return (*values, missing, missing)[2::-1]

    assert model.da is not None
    nodes, (corner, sizes), (first, last) = model.da.getSizes(), model.da.getCorners(), model.span
    origin = zyx([first] * len(nodes), 0.0)
    spacing = zyx([(last - first) / (count - 1) for count in nodes], 1.0)
    shape = zyx(nodes, 1)
    topology = Element("Topology", TopologyType="3DCoRectMesh", Dimensions=_words(shape))
    geometry = Element("Geometry", GeometryType="ORIGIN_DXDYDZ")
    for values in (origin, spacing):
        item = SubElement(geometry, "DataItem", Dimensions="3", Precision="8", Format="XML")
        item.text = _words(values)
    return shape, zyx(corner, 0), zyx(sizes, 1), [topology, geometry]


def _mesh(model: Model, store: Callable[..., Element]) -> _Layout:
    assert model.part is not None
    part, comm, cells = model.part, model.comm, model.part.owned_cells
    first_node, first_cell = (comm.exscan(count) or 0 for count in (part.owned, len(cells)))
    cell_count = comm.allreduce(len(cells))
    topology = Element("Topology", TopologyType="Tetrahedron", NumberOfElements=str(cell_count))
    topology.append(store("cells", (cell_count, 4), (first_cell, 0), cells))
    geometry = Element("Geometry", GeometryType="XYZ")
    geometry.append(store("points", (part.total, 3), (first_node, 0), part.owned_points))
    return (part.total,), (first_node,), (part.owned,), [topology, geometry]


def _store(
    data: Path,
    final_name: str,
    comm: MPI.Intracomm,
    name: str,
    shape: tuple[int, ...],
    corner: tuple[int, ...],
    block: NDArray[Any],
) -> Element:
    """Write an array from each rank's block of it, and return the element that refers to it."""

    def write_blocks() -> None:
        blocks = ((corner, block) if r == 0 else comm.recv(source=r) for r in range(comm.size))
        try:
            with h5py.File(data, "r+") as file:
                array = file.create_dataset(name, shape, block.dtype)
                for start, values in blocks:
                    array[tuple(map(slice, start, np.add(start, values.shape)))] = values
        finally:
            # After a failure too, the other ranks must get their messages off.
            for _ in blocks:
                pass

    if comm.rank != 0:
        comm.ssend((corner, block), 0)
    root_only(comm, write_blocks)
    kind = "Float" if block.dtype.kind == "f" else "Int"
    item = Element("DataItem", Dimensions=_words(shape), NumberType=kind, Format="HDF")
    item.set("Precision", str(block.itemsize))
    item.text = f"{final_name}:/{name}"
    return item


def _words(values: Sequence[Any]) -> str:
    return " ".join(map(str, values))
