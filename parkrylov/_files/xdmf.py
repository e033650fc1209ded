"""Fields on a mesh over time, for ParaView: FILE.xdmf describes the arrays in FILE.xdmf.h5.

Each rank writes its own points. Both files are drafts until both are whole, so that a failure
leaves the older pair, and a viewer that holds that open keeps reading it.
"""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import InputError
from .._parallel.collective import collective, on_root
from .._parallel.layout import Layout
from .._store.atomic import replacing
from .._store.drafts import PathLike, as_path, require_room
from .._store.outline import Dense, lay_out
from .._store.shared import writing

SUFFIXES = ".xdmf", ".xmf"

_FLOAT, _INTEGER = np.dtype("<f8"), np.dtype("<i8")
_MOST_ARRAYS = 100_000


@dataclass(frozen=True)
class Mesh:
    """This rank's points, and its cells by the global numbers of their points."""

    points: NDArray[Any]
    # With the topology "Mixed" it has one axis, and each cell starts with the code of its type.
    cells: NDArray[Any]
    topology: str
    # On all ranks.
    cell_count: int


@dataclass(frozen=True)
class Grid:
    """Evenly spaced points, by x, y and z. They are numbered with x running fastest."""

    counts: Sequence[int]
    origin: Sequence[float]
    spacing: Sequence[float]
    # Each rank holds the next so many points.
    local_count: int


def data_path(path: PathLike) -> Path:
    """The file of the arrays."""
    name = as_path(path).name
    if Path(name).suffix.lower() not in SUFFIXES or ":" in name or name != name.strip():
        raise InputError(f"{path} must end in .xdmf, and XDMF allows no colon in the name")
    return Path(path).with_name(name + ".h5")


def write_xdmf(
    path: PathLike,
    comm: MPI.Intracomm,
    mesh: Mesh | Grid,
    times: Sequence[float],
    fields: Sequence[tuple[str, int]],
    is_complex: bool,
    arrays: Iterable[tuple[int, int, NDArray[Any]]],
) -> None:
    """`fields` have a name and 1 or 3 components. Collective.

    `arrays` gives in any order the number of a time, that of a field, and this rank's points by
    its components.
    """
    with collective(comm):
        data = data_path(path)
        if len(times) * len(fields) > _MOST_ARRAYS:
            raise InputError(f"that is over {_MOST_ARRAYS} fields; write fewer times or values")
    if isinstance(mesh, Grid):
        points, geometry = Layout.of_local_size(comm, mesh.local_count), {}
    else:
        points = Layout.of_local_size(comm, len(mesh.points))
        xyz = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
        cells = Layout.of_local_size(comm, len(mesh.cells))
        geometry = {"points": (points, xyz, _FLOAT), "cells": (cells, mesh.cells, _INTEGER)}
    parts = ["", "Im "][: 1 + is_complex]
    datasets = {
        name: Dense(name, (layout.size, *rows.shape[1:]), dtype, 0)
        for name, (layout, rows, dtype) in geometry.items()
    }
    whole = tuple(mesh.counts[::-1]) if isinstance(mesh, Grid) else (points.size,)
    for i, j, k in np.ndindex(len(times), len(fields), len(parts)):
        shape = (*whole, fields[j][1]) if fields[j][1] > 1 else whole
        datasets[f"{i}-{j}-{k}"] = Dense(f"{i}-{j}-{k}", shape, _FLOAT, 0)
    on_root(comm, lambda: require_room(data, sum(8 * prod(d.shape) for d in datasets.values())))

    with replacing(path, comm) as text_draft, replacing(data, comm) as draft:
        with writing(draft, data, comm):
            offsets = lay_out(draft, datasets) if comm.rank == 0 else {}
        offsets = comm.bcast(offsets)

        def write(name: str, layout: Layout, rows: NDArray[Any]) -> None:
            with writing(draft, data, comm) as file:
                start = offsets[name] + 8 * layout.owned.start * prod(rows.shape[1:])
                file.write(start, rows, datasets[name].dtype)

        for name, (layout, rows, _) in geometry.items():
            write(name, layout, rows)
        for i, j, values in arrays:
            for k, part in enumerate([values.real, values.imag][: len(parts)]):
                write(f"{i}-{j}-{k}", points, part)
        names = [[(part + name, width) for part in parts] for name, width in fields]
        with writing(text_draft, path, comm) as file:
            if comm.rank == 0:
                file.write_bytes(0, _text(os.path.basename(data), mesh, times, names, datasets))


def _text(
    data: str,
    mesh: Mesh | Grid,
    times: Sequence[float],
    names: list[list[tuple[str, int]]],
    sets: dict[str, Dense],
) -> bytes:
    def refer(parent: Element, name: str) -> None:
        shape, kind = sets[name].shape, "Float" if sets[name].dtype == _FLOAT else "Int"
        item = SubElement(parent, "DataItem", Format="HDF", NumberType=kind, Precision="8")
        item.set("Dimensions", _words(shape))
        item.text = f"{data}:/{name}"

    root = Element("Xdmf", Version="3.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
    )
    for i, t in enumerate(times):
        grid = SubElement(series, "Grid", Name="fields", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(t)))
        if isinstance(mesh, Grid):
            # XDMF lists the axes from z to x.
            counts = _words(mesh.counts[::-1])
            SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=counts)
            geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
            for values in (mesh.origin, mesh.spacing):
                item = SubElement(geometry, "DataItem", Dimensions="3", Precision="8", Format="XML")
                item.text = _words(values[::-1])
        else:
            topology = SubElement(grid, "Topology", TopologyType=mesh.topology)
            topology.set("NumberOfElements", str(mesh.cell_count))
            if mesh.cells.ndim == 2:
                topology.set("NodesPerElement", str(mesh.cells.shape[1]))
            refer(topology, "cells")
            refer(SubElement(grid, "Geometry", GeometryType="XYZ"), "points")
        for j, k in np.ndindex(len(names), len(names[0])):
            name, width = names[j][k]
            kind = "Scalar" if width == 1 else "Vector"
            field = SubElement(grid, "Attribute", Name=name, AttributeType=kind)
            field.set("Center", "Node")
            refer(field, f"{i}-{j}-{k}")
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _words(values: Iterable[Any]) -> str:
    return " ".join(map(str, values))
