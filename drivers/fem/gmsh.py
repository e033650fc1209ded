"""Gmsh files, in and out through meshio. Serial."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, BinaryIO

import meshio
import numpy as np
from numpy.typing import NDArray

from parkrylov import InputError
from parkrylov._files.arrays.text import open_text

from .mesh import Mesh

_TEXT_FORMAT = re.compile(r"\$MeshFormat\s+\S+\s+0\s")


def read(path: str | Path) -> Mesh:
    """The tetrahedra and surface groups of a file in format 2.2 or 4.1, text or binary.

    Elements of higher order keep their corners. A group with no name goes by its number.
    """
    raw, surfaces = _parse(path)
    solids = {block.type for block in raw.cells if block.dim == 3}
    if not solids:
        raise InputError(
            f"{path} holds no tetrahedra; mesh it with `gmsh -3`, and put the volume in a "
            "Physical Volume, since Gmsh saves only what is in a group"
        )
    if others := sorted(kind for kind in solids if not kind.startswith("tetra")):
        raise InputError(f"{path} holds {', '.join(others)} cells; only tetrahedra can be used")

    # Format 2.2 repeats an element for each group that it is in.
    cells = _distinct([block.data[:, :4] for block in raw.cells if block.dim == 3])
    # A node outside every tetrahedron would make the mass matrix singular.
    used = np.unique(cells)
    numbers = np.full(len(raw.points), -1)
    numbers[used] = np.arange(len(used))
    groups = {}
    for name, triangles in _surface_groups(raw, surfaces).items():
        attached = (numbers[triangles] >= 0).all(axis=1)
        if attached.any():
            groups[name] = numbers[triangles[attached]]
    mesh = Mesh(raw.points[used], numbers[cells], groups)

    extents = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    broken = used[0] < 0 or not np.isfinite(extents).all()
    if broken or np.any(np.abs(mesh.volumes()) <= 1e-14 * extents**3):
        raise InputError(f"{path} holds a flat or broken tetrahedron; mesh the geometry again")
    return mesh


def write(mesh: Mesh, path: str | Path) -> None:
    """Write format 2.2, as text."""
    blocks = [("triangle", triangles) for triangles in mesh.groups.values()]
    blocks.append(("tetra", mesh.cells))
    tags = [np.full(len(block), tag) for tag, (_, block) in enumerate(blocks, start=1)]
    raw = meshio.Mesh(
        mesh.points,
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([tag, 2]) for tag, name in enumerate(mesh.groups, start=1)},
    )
    meshio.gmsh.write(path, raw, "2.2", binary=False)


def _parse(path: str | Path) -> tuple[meshio.Mesh, dict[int, set[int]]]:
    try:
        with _as_gmsh_writes(path) as plain, open(plain, "rb") as file:
            file.seek(max(0, plain.stat().st_size - 256))
            # meshio would only warn, and make up the last element from what is there.
            if not re.search(rb"\$End\w+\s*$", file.read()):
                raise ValueError("it does not close with an $End line")
            return meshio.gmsh.read(plain), _groups_of_surfaces(file)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # meshio meets a damaged file with whatever numpy raises.
        raise InputError(
            f"{path} is not a whole Gmsh mesh in format 2.2 or 4.1 "
            f"({str(error) or 'a section is missing or out of place'}); "
            "write it again with `gmsh -3`, without -save_all or -part"
        ) from error


@contextmanager
def _as_gmsh_writes(path: str | Path) -> Iterator[Path]:
    """A binary file itself; of a text, which an editor may have saved, a copy in plain UTF-8."""
    with open_text(str(path)) as text:
        if not _TEXT_FORMAT.search(text.read(1 << 16)):
            yield Path(path)
            return
    with open_text(str(path)) as text, NamedTemporaryFile("w", encoding="utf-8") as copy:
        shutil.copyfileobj(text, copy)
        copy.flush()
        yield Path(copy.name)


def _groups_of_surfaces(file: BinaryIO) -> dict[int, set[int]]:
    """From format 4.1's entities, of whose groups meshio keeps only the first."""
    file.seek(0)
    lines = (line.strip() for line in iter(file.readline, b""))
    if b"$MeshFormat" not in lines:
        return {}
    version, is_binary, size = next(lines).decode().split()
    if version not in ("4", "4.1") or b"$Entities" not in lines:
        return {}

    def take(kind: str, count: int) -> list[Any]:
        return np.fromfile(file, kind, count, sep="" if int(is_binary) else " ").tolist()

    groups = {}
    for dimension, entities in enumerate(take(f"u{size}", 4)[:3]):
        for _ in range(entities):
            (entity,), _ = take("i4", 1), take("f8", 6 if dimension else 3)
            tags = take("i4", *take(f"u{size}", 1))
            if dimension:
                take("i4", *take(f"u{size}", 1))
            if dimension == 2:
                groups[entity] = set(tags)
    return groups


def _surface_groups(raw: meshio.Mesh, surfaces: dict[int, set[int]]) -> dict[str, NDArray[Any]]:
    names = {tag: name for name, (tag, dimension) in raw.field_data.items() if dimension == 2}
    members: dict[str, list[NDArray[Any]]] = {}
    labels = raw.cell_data.get("gmsh:geometrical" if surfaces else "gmsh:physical", [])
    for block, own in zip(raw.cells, labels, strict=False):
        for label in np.unique(own) if block.type.startswith("triangle") else ():
            # A minus sign only says that the group holds the surface turned over.
            for tag in sorted(set(map(abs, surfaces[label] if surfaces else [label])) - {0}):
                name = names.get(tag, str(tag))
                members.setdefault(name, []).append(block.data[own == label, :3])
    return {name: _distinct(blocks) for name, blocks in members.items()}


def _distinct(blocks: list[NDArray[Any]]) -> NDArray[Any]:
    elements = np.concatenate(blocks).astype(np.int64)
    firsts = np.unique(np.sort(elements, axis=1), axis=0, return_index=True)[1]
    return elements[np.sort(firsts)]
