"""Tables of numbers: printed, or written as CSV or .npy. Nothing here is collective."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._store.drafts import require_room, rewriting

# The lists that label one axis, by name. They are equally long.
Axis = dict[str, list[Any]]

_FORMATS = {
    **{f".{kind}": kind for kind in ("npy", "csv", "npz", "mat", "petsc", "xdmf")},
    **{".bin": "petsc", ".dat": "petsc", ".xmf": "xdmf"},
}
_MOST_PRINTED = 5_000_000


@dataclass(frozen=True)
class Stream:
    """An array that comes in blocks, in C order. They may be computed as they are read, once."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    blocks: Iterable[NDArray[Any]]

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    def array(self) -> NDArray[Any]:
        whole, start = np.empty(prod(self.shape), self.dtype), 0
        for block in self.blocks:
            whole[start : start + block.size] = block.ravel()
            start += block.size
        return whole.reshape(self.shape)

    def write_npy(self, file: IO[bytes]) -> None:
        file.write(npy_header(self.shape, self.dtype))
        for block in self.blocks:
            file.write(np.ascontiguousarray(block, self.dtype).ravel().view(np.uint8).data)


@dataclass(frozen=True)
class Table:
    """A row for each combination of the axes, the last running fastest."""

    axes: list[Axis]
    columns: list[str]
    # As in a `Stream`. Each holds whole rows.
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

    @property
    def values(self) -> Stream:
        return Stream(self.shape, self.dtype, self.blocks)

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
    require_room(path, table.values.nbytes)
    with rewriting(path) as file:
        if format_of(path) == "csv":
            _write_csv(file, table.header, table.rows())
        else:
            table.values.write_npy(file)


def _write_csv(file: BinaryIO, header: list[str], rows: Iterable[list[str]]) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    try:
        writer = csv.writer(text, lineterminator="\n")
        # A spreadsheet would run a name that starts like a formula, also after a semicolon.
        writer.writerow([re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", name) for name in header])
        writer.writerows(rows)
    finally:
        text.detach()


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
