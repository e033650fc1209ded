"""PETSc's binary format, from a build with any index and scalar type.

MatLoad reads only what its own build wrote. The file is big-endian and holds objects one after
another. It does not record its types: the first word shows the width of an index, and the place
where an object ends shows the width of a scalar.
"""

import io
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import BATCH, Contents, Entries, Kind, damaged, dense_batches, rows_of_entries
from .streams import open_bytes, read_array, read_runs

_VEC, _MAT, _INDEX_SET = 1211214, 1211216, 1211218
_CLASS_IDS = range(1211211, 1211300)
_DENSE = -1  # In place of the number of entries.
_SCALARS = ("float32", "float64", "complex64", "complex128")
_BY_WIDTH = {4: "float32", 8: "float64", 16: "complex128"}


@dataclass(frozen=True)
class _Object:
    kind: Kind
    shape: tuple[int, int]
    count: int
    rows_at: int | None  # Where the lengths of the rows start, if it is sparse.
    values_at: int
    width: int


def index_type(start: bytes) -> np.dtype[Any] | None:
    """The type of the indices, if these are the first bytes of a PETSc binary file."""
    for width in (4, 8):
        if len(start) >= width and int.from_bytes(start[:width], "big") in _CLASS_IDS:
            return np.dtype(f">i{width}")
    return None


def read(
    path: str, index: np.dtype[Any], scalar: str | None, wanted: Kind, files: ExitStack
) -> Contents:
    """The first object of the wanted kind, or else the first of the other kind."""
    if scalar is not None and scalar not in _SCALARS:
        raise InputError(
            f"the objects in a PETSc binary file have no names; leave out ':{scalar}', or give "
            f"the scalar type there ({', '.join(_SCALARS)})"
        )

    def opened_at(offset: int) -> IO[bytes]:
        # One stream for each part, because a compressed one can only go forward cheaply.
        stream = files.enter_context(open_bytes(path))
        stream.seek(offset)
        return stream

    objects = list(_objects(opened_at(0), index, scalar))
    if not objects:
        raise InputError(
            "this PETSc binary file does not start with a Mat or Vec; give one a file of its own"
        )
    found = next((each for each in objects if each.kind == wanted), objects[0])
    dtype = np.dtype(scalar or _scalar_type(found, objects, opened_at(found.values_at), path))
    if found.count and dtype.itemsize != found.width:
        raise InputError(f"its values have {found.width} bytes each; leave out ':{scalar}'")
    dtype = dtype.newbyteorder(">")
    values = opened_at(found.values_at)
    if found.rows_at is None:
        runs = read_runs(values, dtype, found.count)
        return Contents(found.shape, dense_batches(found.shape, "C", runs))
    lengths = read_runs(opened_at(found.rows_at), index, found.shape[0])
    columns = opened_at(found.values_at - found.count * index.itemsize)

    def batches() -> Iterator[Entries]:
        for rows in rows_of_entries(lengths, found.count):
            places = read_array(columns, index, rows.size)
            if places.min() < 0 or places.max() >= found.shape[1]:
                raise damaged(f"a column index lies outside its {found.shape[1]} columns")
            yield Entries(rows, places, read_array(values, dtype, rows.size))

    return Contents(found.shape, batches(), found.count, triangles=("upper",))


def _objects(stream: IO[bytes], index: np.dtype[Any], scalar: str | None) -> Iterator[_Object]:
    """The matrices and vectors, up to the first object whose length cannot be known."""
    size = stream.seek(0, io.SEEK_END)

    def class_at(offset: int) -> int:
        stream.seek(min(offset, size))
        return int.from_bytes(stream.read(index.itemsize), "big")

    offset = 0
    while (class_id := class_at(offset)) in (_MAT, _VEC, _INDEX_SET):
        header = read_array(stream, index, 3 if class_id == _MAT else 1).tolist()
        rows, columns, count = header if class_id == _MAT else (1, header[0], _DENSE)
        if min(rows, columns) < 0 or count < _DENSE:
            raise damaged(f"a header holds a negative size, {min(header)}")
        offset, rows_at = stream.tell(), None
        if class_id == _INDEX_SET:
            offset += columns * index.itemsize
            continue
        if count == _DENSE:
            count = rows * columns
        else:
            offset, rows_at = offset + (rows + count) * index.itemsize, offset
        ends = ((width, offset + count * width) for width in _BY_WIDTH)
        widths = [width for width, end in ends if end == size or class_at(end) in _CLASS_IDS]
        if scalar and not widths:  # A program may have written data of its own after the object.
            widths = [np.dtype(scalar).itemsize]
        if not widths or offset + count * widths[0] > size:
            raise damaged(
                f"its {size} bytes do not fit a header that claims {rows} rows, {columns} columns "
                f"and {count} entries"
            )
        kind: Kind = "matrix" if class_id == _MAT else "vector"
        yield _Object(kind, (rows, columns), count, rows_at, offset, widths[0])
        offset += count * widths[0]


def _scalar_type(found: _Object, objects: list[_Object], values: IO[bytes], path: str) -> str:
    """Tell the types of equal width apart, and single precision from half a file of doubles."""
    if found.width == 16 or not found.count:
        return _BY_WIDTH[found.width]
    # One build wrote the whole file, so another object can vouch for single precision.
    if any(other.width == 4 and other.count for other in objects[:-1]):
        return "float32" if found.width == 4 else "complex64"
    words = abs(read_array(values, ">f4", min(found.count * found.width // 4, BATCH)))
    # The second half of a double is zero or noise. In single precision it is a number too.
    first, second = (np.unique(half[half != 0]) for half in (words[::2], words[1::2]))
    if found.width == 4:
        alike = first.size and second.size and first[0] <= second[-1] and second[0] <= first[-1]
        if alike and (_moderate(second) or not _moderate(first)):
            return "float32"
        raise InputError(
            "the file is either cut off halfway through its values, or in single precision; "
            f"copy or write it again, or read it as {path}:float32"
        )
    if second.size >= 8 and _moderate(second):
        raise InputError(
            "the values look like complex numbers in single precision, which the file cannot "
            f"tell from real doubles; read it as {path}:complex64 or {path}:float64"
        )
    return "float64"


def _moderate(magnitudes: NDArray[Any]) -> bool:
    """Noise, read as a float32, is this near to 1 one time in four."""
    return bool(np.all((magnitudes > 1e-9) & (magnitudes < 1e9)))
