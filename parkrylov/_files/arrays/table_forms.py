"""What a table of numbers stands for: a dense matrix, one of its columns, or a list of entries."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import InputError
from .contents import Contents, Kind, from_array
from .table import Table, read_table

# What may follow a file's name, besides a column.
WORDS = "table", "triplets"

_ROW, _COLUMN = re.compile(r"(?i)i|r|i?rows?(.?ind\w*)?"), re.compile(r"(?i)j|c|j?col\w*")


def read(path: str, name: str | None, wanted: Kind) -> Contents:
    table = read_table(path, wanted if name in (None, "table") else "matrix", name is not None)
    if name == "triplets" or (name is None and _is_triplets(table, wanted, path)):
        return _entries(table.values)
    if name in (None, "table") and (wanted == "matrix" or min(table.values.shape) == 1):
        return from_array(table.values)
    return from_array(column(table, None if name == "table" else name, path))


def column(table: Table, name: str | None, path: str) -> NDArray[Any]:
    """The one with this name, or with this number from 1 on."""
    rows, count = table.values.shape
    place = table.place_of(name) if name else None
    if place is None and name and name.isdecimal() and 1 <= int(name) <= count:
        place = int(name) - 1
    if place is None:
        cause = f"this is a {rows}×{count} matrix, not a vector"
        names = f" or by name ({', '.join(table.headers[0][:12])})" if table.headers else ""
        raise InputError(
            f"{f'the table has no column {name!r}' if name else cause}; pick one of its {count} "
            f"columns of numbers, as in {path}:{count}{names}"
        )
    return table.values[:, [place]]


def _is_triplets(table: Table, wanted: Kind, path: str) -> bool:
    """Whether the lines are row, column and value. A dense matrix may have three columns too."""
    count, width = table.values.shape
    if width not in (3, 4) or not _are_indices(table.values[:, :2]):
        return False
    if any(_ROW.fullmatch(names[0]) and _COLUMN.fullmatch(names[1]) for names in table.headers):
        return True
    indices, values = table.values[:, :2].real, table.values[:, 2]
    if wanted == "vector" or np.count_nonzero(values[:-1]) <= (count - 1) / 2:
        return False
    rows, columns = map(np.unique, indices.T)
    is_square = np.array_equal(rows, columns) and rows[0] <= 1 and rows[-1] - rows[0] < len(rows)
    has_fractions = np.any(values.real % 1) or np.iscomplexobj(values)
    if count > width and (is_square or (has_fractions and width == 3)):
        return True
    written = r"\s*\d+[\s,;]+\d+[\s,;]+\S*[.eE]\S*\s*"
    is_likely = count > 3 or all(re.fullmatch(written, text) for text in table.lines)
    if width == 3 and count > 1 and is_likely:
        raise InputError(
            "the table is ambiguous: a dense matrix of three columns, or triplets of row, column "
            f"and value; read it as {path}:table or as {path}:triplets"
        )
    return False


def _are_indices(columns: NDArray[Any]) -> bool:
    return bool(np.all(columns == columns.real.clip(0, 2.0**53).round()))


def _entries(table: NDArray[Any]) -> Contents:
    """They count from 1 unless an index is 0. A first line may give the sizes and their count."""
    if table.shape[1] not in (3, 4) or not _are_indices(table[:, :2]):
        raise InputError(
            "triplets need a row, a column and a value on each line, and indices that are whole "
            "numbers from 0 or 1 on; correct the file, or leave out ':triplets'"
        )
    indices = table[:, :2].real.astype(np.int64)
    values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
    has_sizes = values[0] == len(table) - 1 > 1 and np.all(indices[1:] <= indices[0])
    sizes, indices, values = indices[0], indices[int(has_sizes) :], values[int(has_sizes) :]
    indices = indices - min(indices.min(), 1)
    shape = np.maximum(indices.max(axis=0) + 1, sizes * has_sizes)
    listed = sparse.coo_matrix((values, tuple(indices.T)), tuple(shape))
    return replace(from_array(listed), count=len(values), triangles=("upper", "lower"))
