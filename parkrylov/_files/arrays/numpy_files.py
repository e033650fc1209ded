"""numpy's .npy and .npz, and the .npz of scipy.sparse. Nothing is ever unpickled."""

from contextlib import ExitStack
from typing import IO
from zipfile import ZipFile

from numpy.lib import format as npy
from scipy import sparse

from ..._errors import InputError
from .contents import (
    OFFICE_DOCUMENT,
    Contents,
    choose,
    dense_batches,
    from_array,
    matrix_shape,
    require_numbers,
)
from .streams import open_bytes, read_runs


def read_npy(stream: IO[bytes]) -> Contents:
    # numpy.load would allocate whatever the header claims, and hold all of it on one rank.
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    dimensions, by_columns, dtype = read_header(stream)
    require_numbers(dtype)
    shape = matrix_shape(dimensions)
    runs = read_runs(stream, dtype, shape[0] * shape[1])
    return Contents(shape, dense_batches(shape, "F" if by_columns else "C", runs))


def read_npz(path: str, name: str | None, files: ExitStack) -> Contents:
    archive = files.enter_context(ZipFile(files.enter_context(open_bytes(path))))
    members = archive.namelist()
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise InputError(OFFICE_DOCUMENT)
    names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
    if members and not names:
        raise InputError("this is a zip archive with no numpy array in it; unpack it first")
    if {"format", "shape", "data"} <= set(names):
        if name is not None:
            raise InputError(f"the file holds one sparse matrix, with no name; leave out ':{name}'")
        return from_array(sparse.load_npz(files.enter_context(open_bytes(path))))
    return read_npy(files.enter_context(archive.open(choose(names, name, path) + ".npy")))
