"""MATLAB files: versions 4 to 7 through scipy, and 7.3, which is HDF5, through h5py.

An array inside a struct or a cell has the name it has in MATLAB, such as sys.A{2}.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from .contents import Contents, choose, from_array

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")


def is_matlab(start: bytes) -> bool:
    """Whether these are the first bytes of a MATLAB file."""
    if start.startswith(b"MATLAB ") and b"MAT-file" in start[:20]:
        return True
    if start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    # Version 4 has no signature: a type code, two sizes, a flag, and a name that ends in zero.
    for order, machine in (("<", 0), (">", 1000)):
        code, _, _, imaginary, length = np.frombuffer(start[:20].ljust(20), f"{order}u4").tolist()
        if 0 <= code - machine <= 52 and imaginary <= 1 and length >= 2:
            return re.fullmatch(rb"[ -~]+\0", start[20 : 20 + length]) is not None
    return False


def read(stream: IO[bytes], path: str, name: str | None, files: ExitStack) -> Contents:
    is_hdf5 = stream.read(128)[124:] in (b"\0\2IM", b"\2\0MI")
    stream.seek(0)
    if is_hdf5:
        file = files.enter_context(h5py.File(stream, "r"))
        # MATLAB keeps the contents of cells and objects in groups whose names start with #.
        variables = (key for key in file if not key.startswith("#"))
        nodes = dict(found for key in variables for found in _hdf5_arrays(file[key], key))
        return from_array(_load_hdf5(nodes[choose(nodes, name, path)]))
    variable = re.split(r"[.{]", name)[0] if name else None
    arrays = _classic_arrays(stream, [variable] if variable else None)
    if name is not None and name not in arrays:
        arrays = _classic_arrays(stream, None)  # To tell the user what there is.
    return from_array(arrays[choose(arrays, name, path)])


def _classic_arrays(stream: IO[bytes], variables: list[str] | None) -> dict[str, Any]:
    stream.seek(0)
    loaded = loadmat(stream, variable_names=variables)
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
        for field in node:
            yield from _hdf5_arrays(node[field], f"{name}.{field}")
    elif kind == "cell" and not node.attrs.get("MATLAB_empty"):
        for k, reference in enumerate(node[()].flat, 1):
            yield from _hdf5_arrays(node.file[reference], f"{name}{{{k}}}")


def _load_hdf5(node: Any) -> Any:
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if isinstance(node, h5py.Dataset):
        return _numbers(node).T  # HDF5 sees MATLAB's axes in reverse.
    starts = node["jc"][()].astype(np.int64)
    shape = (np.asarray(node.attrs["MATLAB_sparse"]).item(), starts.size - 1)
    if not starts[-1]:
        return sparse.coo_matrix(shape)
    return sparse.csc_matrix(
        (_numbers(node["data"]), node["ir"][()].astype(np.int64), starts), shape
    )


def _numbers(dataset: h5py.Dataset) -> Any:
    values = dataset[()]
    if not values.dtype.names:
        return values
    joined = values["real"].astype(complex)
    joined.imag = values["imag"]
    return joined
