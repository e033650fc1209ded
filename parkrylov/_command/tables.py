"""Tables of numbers: printed, or written as CSV, .npy, .npz or .mat. Nothing here is collective."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat

from .._errors import InputError
from .._small.sizes import format_size, parse_size
from .._store.drafts import require_room, rewriting

# The lists that label one axis, by name. They are equally long.
Axis = dict[str, list[Any]]

_FORMATS = {
    **{f".{kind}": kind for kind in ("npy", "csv", "npz", "mat", "petsc", "xdmf")},
    **{".bin": "petsc", ".dat": "petsc", ".xmf": "xdmf"},
}
_MOST_PRINTED = 5_000_000
# A MATLAB file of version 5 holds no more in one variable.
_MOST_BYTES = 2**31 - 2**12
_VARIABLE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,30}")
_TAKEN = (
    *("t", "u", "y", "q", "error", "mean", "variance", "std", "quantiles", "sobol"),
    *("index", "parameter", "parameters", "outputs", "labels"),
)


@dataclass(frozen=True)
class Table:
    """A row for each combination of the axes, the last running fastest."""

    axes: list[Axis]
    columns: list[str]
    # Arrays that hold the rows in order. They may be computed as they are read, and only once.
    blocks: Iterable[NDArray[Any]]
    dtype: np.dtype[Any]
    # Words and units, by the name of an axis or a column.
    labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return *kept_shape(self.axes), len(self.columns)

    @property
    def header(self) -> list[str]:
        names = [*(name for axis in self.axes for name in axis), *self.columns]
        return [f"{n} [{self.labels[n]}]" if n in self.labels else n for n in names]

    def array(self) -> NDArray[Any]:
        return np.concatenate([block.ravel() for block in self.blocks]).reshape(self.shape)

    def rows(self, digits: int | None = None) -> Iterator[list[str]]:
        """With no `digits`, numbers read back to the same bits."""
        axes = [
            [
                [_text(value, digits) for value in entry]
                for entry in zip(*each.values(), strict=True)
            ]
            for each in self.axes
        ]
        rows = (row.tolist() for block in self.blocks for row in block.reshape(-1, self.shape[-1]))
        for labels, row in zip(product(*axes), rows, strict=True):
            yield [*(cell for part in labels for cell in part), *(_text(x, digits) for x in row)]

    def __str__(self) -> str:
        if prod(self.shape) > _MOST_PRINTED:
            raise InputError(f"the table has {prod(self.shape)} values; write it with -o FILE.npy")
        cells = [self.header, *self.rows(digits=10)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def format_of(path: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"the name {path} does not tell the format; end it with .npy, .csv, .mat, .npz, .xdmf, "
            "or .petsc for PETSc binary"
        )
    return _FORMATS[suffix]


def length(axis: Axis) -> int:
    return len(next(iter(axis.values())))


def kept_shape(axes: Iterable[Axis]) -> tuple[int, ...]:
    """An axis with a single value is dropped."""
    return tuple(count for count in map(length, axes) if count > 1)


def write_table(path: str, table: Table) -> None:
    """As CSV or .npy, a block at a time."""
    require_room(path, prod(table.shape) * table.dtype.itemsize)
    with rewriting(path) as file:
        if format_of(path) == "csv":
            write_csv(file, table.header, table.rows())
            return
        file.write(npy_header(table.shape, table.dtype))
        for block in table.blocks:
            file.write(np.ascontiguousarray(block, table.dtype).data)


def write_csv(file: BinaryIO, header: list[str], rows: Iterable[list[str]]) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    try:
        writer = csv.writer(text, lineterminator="\n")
        # A spreadsheet would run a name that starts like a formula, also after a semicolon.
        writer.writerow([re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", name) for name in header])
        writer.writerows(rows)
    finally:
        text.detach()


def require_small(shape: tuple[int, ...], dtype: np.dtype[Any], memory: str | None) -> None:
    """For an array that is held whole, and copied once."""
    if memory and (size := 2 * prod(shape) * dtype.itemsize) > parse_size(memory):
        raise InputError(
            f"this format is made in memory, and needs {format_size(1.005 * size)}; raise "
            "--memory, or write it as .npy or .csv, which are streamed"
        )
    if prod(shape) * dtype.itemsize > _MOST_BYTES:
        raise InputError(
            f"an array of the shape {shape} is over the 2 GB that .mat and .npz may take; write "
            "it as .npy"
        )


def axis_variables(axes: Iterable[Axis], parameters: Iterable[str]) -> dict[str, Any]:
    """A variable for each list. Parameters whose names do not all suit are eps1, eps2, …."""
    names = list(parameters)
    variables = {name: np.array(values) for axis in axes for name, values in axis.items()}
    if not all(_VARIABLE.fullmatch(name) and name not in _TAKEN for name in names):
        numbered = {name: f"eps{k}" for k, name in enumerate(names, 1)}
        variables = {numbered.get(name, name): values for name, values in variables.items()}
    return variables | {"parameters": np.array(names)}


def write_variables(path: str, variables: dict[str, Any]) -> None:
    """As .mat, in which text becomes cell arrays, or as .npz."""
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    with rewriting(path) as file:
        if format_of(path) == "npz":
            np.savez(file, **arrays)
        else:
            cells = {k: v.astype(object) for k, v in arrays.items() if v.dtype.kind == "U"}
            savemat(file, arrays | cells, oned_as="column")


def npy_header(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    header = io.BytesIO()
    description = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    return header.getvalue()


def _text(value: Any, digits: int | None) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, complex) and not value.imag:
        value = value.real
    return str(value).strip("()") if digits is None else f"{value:.{digits}g}"
