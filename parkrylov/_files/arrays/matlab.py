"""MATLAB files: versions 4 to 7 through scipy, and 7.3, which is HDF5, through h5py.

An array inside a struct or a cell has the name it has in MATLAB, such as sys.A{2}.
"""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from inspect import signature
from typing import IO, Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from ..._store.opening import members
from .contents import Contents, choose, damaged, from_array
from .streams import read_array

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")
# The last four bytes of the header, in either byte order. Versions 6 and 7 are stored as 5.
_VERSION_5 = {b"\0\1IM": "<u4", b"\1\0MI": ">u4"}
_VERSION_73 = (b"\0\2IM", b"\2\0MI")
# Version 5's codes for the type of an element, and for the class of an array.
_DATA, _ARRAY, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18), 14, 15
_PARTS_OF_CLASS = {5: 6} | dict.fromkeys((4, *range(6, 16)), 4)
_COMPLEX_FLAG = 0x800


def is_matlab(start: bytes) -> bool:
    """Whether these are the first bytes of a MATLAB file."""
    if start.startswith(b"MATLAB ") and b"MAT-file" in start[:20]:
        return True
    if start[124:128] in _VERSION_5:
        return True
    # Version 4 has no signature: a type code, two sizes, a flag, and a name that ends in zero.
    for order, machine in (("<", 0), (">", 1000)):
        code, _, _, imaginary, length = np.frombuffer(start[:20].ljust(20), f"{order}u4").tolist()
        if 0 <= code - machine <= 52 and imaginary <= 1 and length >= 2:
            return re.fullmatch(rb"[ -~]+\0", start[20 : 20 + length]) is not None
    return False


def read(stream: IO[bytes], path: str, name: str | None, files: ExitStack) -> Contents:
    version = stream.read(128)[124:]
    if version in _VERSION_5:
        _check_elements(stream, _VERSION_5[version], stream.tell(), stream.seek(0, io.SEEK_END))
    if version in _VERSION_73:
        file = files.enter_context(h5py.File(stream, "r"))
        # MATLAB keeps the contents of cells and objects in groups whose names start with #.
        variables = (key for key in members(file) if not key.startswith("#"))
        nodes = dict(found for key in variables for found in _hdf5_arrays(file[key], key))
        return from_array(_load_hdf5(nodes[choose(nodes, name, path)]))
    variable = re.split(r"[.{]", name)[0] if name else None
    arrays = _classic_arrays(stream, [variable] if variable else None)
    if name is not None and name not in arrays:
        arrays = _classic_arrays(stream, None)  # To tell the user what there is.
    return from_array(arrays[choose(arrays, name, path)])


def _check_elements(stream: IO[bytes], word: str, offset: int, end: int) -> list[int]:
    """The types of the elements between two offsets.

    scipy ends the process if it meets an unknown type, or an array that lacks a part.
    """
    types = []
    while offset + 8 <= end:
        stream.seek(offset)
        code, size = read_array(stream, word, 2).tolist()
        if code >> 16:  # A small element lies within its tag.
            code, size = code & 0xFFFF, 0
        offset += 8
        if code not in (*_DATA, _ARRAY, _COMPRESSED):
            raise damaged(f"the element at byte {offset - 8} has an unknown type")
        if code == _ARRAY and size:
            flags = int(read_array(stream, word, 3)[2])
            parts = _check_elements(stream, word, offset, offset + size)
            needed = _PARTS_OF_CLASS.get(flags & 0xFF)
            if needed and sum(p in _DATA for p in parts) < needed + bool(flags & _COMPLEX_FLAG):
                raise damaged(f"the array at byte {offset - 8} lacks a part")
        types.append(code)
        offset += size if code == _COMPRESSED else size + -size % 8
    return types


def _classic_arrays(stream: IO[bytes], variables: list[str] | None) -> dict[str, Any]:
    stream.seek(0)
    # A recent scipy warns unless it is told which of its sparse types to return.
    kind = {"spmatrix": False} if "spmatrix" in signature(loadmat).parameters else {}
    loaded = loadmat(stream, variable_names=variables, **kind)
    keys = (key for key in loaded if not key.startswith("__"))
    return dict(found for key in keys for found in _nested_arrays(loaded[key], key))


def _nested_arrays(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if sparse.issparse(value):
        yield name, value
    elif type(value) is not np.ndarray:  # An object or a function handle.
        return
    elif value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _nested_arrays(value[field].item(), f"{name}.{field}")
    elif value.dtype == object:
        for k, cell in enumerate(value.ravel("F"), 1):
            yield from _nested_arrays(cell, f"{name}{{{k}}}")


def _hdf5_arrays(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if _NUMERIC.fullmatch(kind):
        yield name, node
    elif kind == "struct" and isinstance(node, h5py.Group):
        for field in members(node):
            yield from _hdf5_arrays(node[field], f"{name}.{field}")
    elif kind == "cell" and not node.attrs.get("MATLAB_empty"):
        for k, reference in enumerate(_stored(node).flat, 1):
            yield from _hdf5_arrays(node.file[reference], f"{name}{{{k}}}")


def _load_hdf5(node: Any) -> Any:
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if isinstance(node, h5py.Dataset):
        return _numbers(node).T  # HDF5 sees MATLAB's axes in reverse.
    starts = _stored(node["jc"]).astype(np.int64)
    shape = (np.asarray(node.attrs["MATLAB_sparse"]).item(), starts.size - 1)
    if not starts[-1]:
        return sparse.coo_matrix(shape)
    return sparse.csc_matrix(
        (_numbers(node["data"]), _stored(node["ir"]).astype(np.int64), starts), shape
    )


def _numbers(dataset: h5py.Dataset) -> Any:
    values = _stored(dataset)
    if not values.dtype.names:
        return values
    joined = values["real"].astype(complex)
    joined.imag = values["imag"]
    return joined


def _stored(dataset: h5py.Dataset) -> Any:
    """The values. HDF5 would read past their end if the shape is damaged."""
    needed = dataset.size * dataset.id.get_type().get_size()
    if dataset.chunks is None and dataset.id.get_storage_size() != needed:
        raise damaged(f"the shape of {dataset.name} does not fit its data")
    return dataset[()]
