"""A record without its rows: the small data, and the shape and checksum of each large array.

Rank 0 alone writes and reads this part of a file.
"""

import hashlib
import io
import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._errors import InputError
from .._parallel.record import Record
from .opening import Source, damaged, members, opened

FORMAT_VERSION = 2

_FORMAT = "parkrylov result"


@dataclass(frozen=True)
class Dense:
    """A dataset whose first axis is spread over the ranks."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    crc32: int

    @property
    def row_bytes(self) -> int:
        return int(np.prod(self.shape[1:])) * self.dtype.itemsize


@dataclass(frozen=True)
class Sparse:
    """A CSR matrix whose rows are spread over the ranks."""

    columns: int
    indptr: Dense
    indices: Dense
    data: Dense


def map_leaves(node: Any, change: Callable[[str, Any], Any], name: str = "") -> Any:
    """The tree with `change(name, leaf)` for each leaf, visited in the order of the names."""
    if isinstance(node, dict):
        return {key: map_leaves(node[key], change, f"{name}/{key}") for key in sorted(node)}
    if isinstance(node, list):
        return [map_leaves(item, change, f"{name}/{k}") for k, item in enumerate(node)]
    return change(name, node)


def write_outline(path: Path, outline: Record) -> dict[str, int]:
    """`lay_out` for a result."""
    header = {"@format": _FORMAT, "@version": FORMAT_VERSION, "@sha256": digest(outline)}
    return lay_out(path, header | outline)


def lay_out(path: Path, tree: Record) -> dict[str, int]:
    """Write an HDF5 file with room for each `Dense`, and give the byte at which each starts."""
    offsets: dict[str, int] = {}
    with _Forgiving(path, "r+") as raw:
        # From this version of HDF5's format on, its own structures carry checksums.
        with h5py.File(raw, "w", libver=("v108", "v108")) as file:
            for key, node in tree.items():
                _write(file, key, node, offsets)
        if raw.failure:
            raise raw.failure
    return offsets


def read_outline(path: Source) -> Record:
    """What `write_outline` wrote, checked."""
    with opened(path) as file:
        if _plain(file.attrs.get("@format")) != _FORMAT:
            raise InputError(f"{path} is an HDF5 file, but not a result of parkrylov")
        version = _plain(file.attrs["@version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, which is newer than this parkrylov reads "
                f"(up to {FORMAT_VERSION}); upgrade parkrylov"
            )
        outline = _read(file)
        if digest(outline) != _plain(file.attrs["@sha256"]):
            raise damaged(path, "the checksum of its small data is wrong")
    return outline


def column_norms(path: Source, matrix: Sparse) -> np.ndarray[Any, Any]:
    """The 2-norm of each column, from a few megabytes at a time."""
    squares, crcs = np.zeros(matrix.columns), [0, 0]
    with opened(path) as file:
        for start in range(0, matrix.data.shape[0], 1 << 20):
            part = slice(start, start + (1 << 20))
            runs = [file[each.name][part] for each in (matrix.indices, matrix.data)]
            squares += np.bincount(runs[0], abs(runs[1]) ** 2, matrix.columns)
            crcs = [zlib.crc32(run.tobytes(), crc) for run, crc in zip(runs, crcs, strict=True)]
    if crcs != [matrix.indices.crc32, matrix.data.crc32]:
        raise damaged(path, f"the checksum of {matrix.data.name} is wrong")
    return np.sqrt(squares)


def version_of(path: Source) -> int:
    """The format of a file whose outline has been read."""
    with opened(path) as file:
        return int(file.attrs["@version"])


def stamp_of(path: Source) -> str:
    """What tells one result from another."""
    with opened(path) as file:
        return str(file.attrs.get("@sha256"))


class _Forgiving(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash later."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest:
                rest = rest[os.write(self.fileno(), rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


def _write(group: h5py.Group, key: str, node: Any, offsets: dict[str, int]) -> None:
    if isinstance(node, dict | list | Sparse):
        if isinstance(node, list):
            node = {"@kind": "list"} | {str(k): item for k, item in enumerate(node)}
        elif isinstance(node, Sparse):
            node = {"@kind": "csr"} | vars(node)
        branch = group.create_group(key)
        for name, child in node.items():
            _write(branch, name, child, offsets)
    elif isinstance(node, Dense):
        plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        plan.set_obj_track_times(False)
        kind, space = h5py.h5t.py_create(node.dtype), h5py.h5s.create_simple(node.shape)
        dataset = h5py.h5d.create(group.id, key.encode(), kind, space, plan)
        h5py.Dataset(dataset).attrs["@crc32"] = node.crc32
        offsets[node.name] = dataset.get_offset() if all(node.shape) else 0
    elif isinstance(node, np.ndarray):
        group.create_dataset(key, data=node, track_times=False)
    else:
        # Strings of fixed length lie where HDF5's checksums cover them; others do not.
        group.attrs[key] = np.bytes_(node.encode()) if isinstance(node, str) else node


def _read(node: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(node, h5py.Dataset):
        if "@crc32" in node.attrs:
            return Dense(node.name, node.shape, np.dtype(node.dtype.str), int(node.attrs["@crc32"]))
        return node[...]
    children = {key: _plain(value) for key, value in node.attrs.items()}
    children |= {key: _read(node[key]) for key in members(node)}
    kind = children.get("@kind")
    children = {key: child for key, child in children.items() if not key.startswith("@")}
    if kind == "list":
        return [children[str(k)] for k in range(len(children))]
    return Sparse(**children) if kind == "csr" else children


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def digest(outline: Record) -> str:
    """A hash of every name, value and checksum."""
    sha = hashlib.sha256()

    def add(name: str, leaf: Any) -> None:
        if isinstance(leaf, Sparse):
            map_leaves(vars(leaf), add, name)
            return
        if isinstance(leaf, Dense):
            leaf = f"{leaf.dtype.str} {leaf.shape} {leaf.crc32}"
        values = np.frombuffer(leaf.encode(), "u1") if isinstance(leaf, str) else np.asarray(leaf)
        sha.update(f"{name} {values.dtype.str} {values.shape}".encode() + values.tobytes())

    map_leaves(outline, add)
    return sha.hexdigest()
