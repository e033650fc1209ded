"""Write states and tables of numbers for other programs to read."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.collective import on_root
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, as_scalars
from .._store.atomic import check_writable, replacing, writing
from .._store.records import write_rows

_FORMATS = {".npy": "npy", ".csv": "csv", ".petsc": "petsc", ".bin": "petsc", ".dat": "petsc"}
_VEC_CLASS = 1211214


@dataclass(frozen=True)
class Table:
    """`values` has one axis for each entry of `axes`, and a last one for `columns`."""

    axes: dict[str, list[Any]]
    columns: list[str]
    values: NDArray[Any]
    # Words and units, by the name of an axis or a column.
    labels: Mapping[str, str] = field(default_factory=dict)

    def cells(self, digits: int | None = None) -> list[list[str]]:
        """The header and the rows. With no `digits`, numbers read back to the same bits."""
        rows = self.values.reshape(-1, len(self.columns)).tolist()
        names = [*self.axes, *self.columns]
        return [[f"{n} [{self.labels[n]}]" if n in self.labels else n for n in names]] + [
            [_text(value, digits) for value in (*labels, *row)]
            for labels, row in zip(product(*self.axes.values()), rows, strict=True)
        ]

    def __str__(self) -> str:
        cells = self.cells(digits=10)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def format_of(path: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"the name {path} does not tell the format; end it with .npy, .csv, or .petsc for "
            "PETSc binary"
        )
    return _FORMATS[suffix]


def check_output(path: str, inputs: Iterable[str | None], comm: MPI.Intracomm) -> None:
    """Raise unless `path` can be written and is none of the inputs. Collective."""

    def is_input() -> bool:
        existing = [name for name in inputs if name and os.path.exists(name)]
        return os.path.exists(path) and any(os.path.samefile(path, name) for name in existing)

    if on_root(comm, is_input):
        raise InputError(f"{path} is an input of this command; give -o another name")
    check_writable(path, comm)


def kept_shape(axes: dict[str, list[Any]]) -> tuple[int, ...]:
    """An axis with a single value is dropped."""
    return tuple(len(values) for values in axes.values() if len(values) > 1)


def norms(comm: MPI.Intracomm, vectors: Iterable[tuple[int, NDArray[Any]]]) -> NDArray[Any]:
    """The 2-norms of distributed vectors, in the order of their numbers. Collective."""
    local = {number: np.hypot.reduce(abs(rows), initial=0) for number, rows in vectors}
    return np.hypot.reduce(comm.allgather([local[number] for number in sorted(local)]))


def write_table(path: str, table: Table, comm: MPI.Intracomm) -> None:
    """Collective."""
    if format_of(path) == "csv":
        (header, *rows), text = table.cells(), io.StringIO()
        # A spreadsheet would run a name that starts like a formula, also after a semicolon.
        header = [re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", name) for name in header]
        csv.writer(text, lineterminator="\n").writerows([header, *rows])
        write_bytes(path, text.getvalue().encode(), comm)
        return
    width = len(table.columns)
    layout = Layout(comm, (0, *[width] * comm.size))
    vectors = enumerate(table.values.reshape(-1, width)[:, layout.owned])
    write_vectors(path, layout, kept_shape(table.axes), table.values.dtype, vectors)


def write_bytes(path: str, data: bytes, comm: MPI.Intracomm) -> None:
    """Write rank 0's `data`. Collective."""
    with replacing(path, comm) as draft, writing(draft, path, comm) as file:
        file.write(data if comm.rank == 0 else b"")


def write_vectors(
    path: str,
    layout: Layout,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    vectors: Iterable[tuple[int, NDArray[Any]]],
) -> None:
    """Write a grid of distributed vectors, each given with its number, in any order. Collective.

    The result is one .npy array, or PETSc Vecs one after another. No rank gathers a vector.
    """
    comm, petsc = layout.comm, format_of(path) == "petsc"
    if petsc:
        dtype, index = SCALAR.newbyteorder(">"), np.dtype(PETSc.IntType).newbyteorder(">")
        header, prefix = b"", np.array([_VEC_CLASS, layout.size], index).tobytes()
    else:
        header, prefix = _npy_header((*shape, layout.size), dtype), b""
    with replacing(path, comm) as draft:
        for batch in _batches(vectors, layout):
            with writing(draft, path, comm) as file:
                for number, rows in batch:
                    start = len(header) + number * (len(prefix) + layout.size * dtype.itemsize)
                    if comm.rank == 0:
                        for offset, text in [(0, header * (number == 0)), (start, prefix)]:
                            write_rows(file, offset, np.frombuffer(text, "u1"), np.dtype("u1"))
                    offset = start + len(prefix) + layout.owned.start * dtype.itemsize
                    rows = as_scalars(rows, "the result, which .npy can hold,") if petsc else rows
                    write_rows(file, offset, rows, dtype)


def _batches(vectors: Iterable[Any], layout: Layout) -> Iterable[list[Any]]:
    """A few megabytes at a time, since each batch is synced to the disk."""
    size = 2**20 // (layout.most_rows + 32) + 1
    iterator = iter(vectors)
    while batch := list(islice(iterator, size)):
        yield batch


def _npy_header(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    header = io.BytesIO()
    description = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    return header.getvalue()


def _text(value: Any, digits: int | None) -> str:
    if isinstance(value, complex) and not value.imag:
        value = value.real
    if isinstance(value, str) or digits is None:
        return str(value).strip("()")
    return f"{value:.{digits}g}"
