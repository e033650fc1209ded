"""The matrices, vectors and signals that a command line or a problem file names."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._files.read import read_matrix, read_vector
from .._parallel.layout import Layout
from .._parallel.petsc import as_scalars, local_rows, new_vec
from .expressions import Sum, file_of
from .values import in_order

_TABLE_NAME = re.compile(r".*\.(csv|tsv|txt|dat|npy|npz|mat|mtx|gz|bz2|xz)(:[\w./{}]+)?", re.I)
# Of a table that every rank holds whole.
_MOST_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Files:
    """A sum of files. A vector of the length `whole_if` is wanted as an array on every rank."""

    summands: Sum
    is_vector: bool
    whole_if: int = -1


@dataclass(frozen=True)
class Uniform:
    """A vector with this value in every row."""

    value: float


def mapped(node: Any, change: Callable[[Any], Any]) -> Any:
    """Arguments of `solve`, with `change` applied to all that is no dictionary, list or tuple."""
    if isinstance(node, dict):
        return {key: mapped(item, change) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return type(node)(mapped(item, change) for item in node)
    return change(node)


def files_in(node: Any) -> list[str]:
    leaves: list[Any] = []
    mapped(node, leaves.append)
    return [name for leaf in leaves if isinstance(leaf, Files) for _, name in leaf.summands]


def read_operands(stated: dict[str, Any], comm: MPI.Intracomm, objects: ExitStack) -> Any:
    """With PETSc objects, which `objects` destroys, for the stand-ins. Collective."""
    sizes: list[int] = []

    def read(leaf: Any) -> Any:
        if isinstance(leaf, Uniform):
            layout = Layout.even(comm, sizes[0] if sizes else 1)
            leaf = new_vec(layout, np.full(layout.local_size, leaf.value))
            objects.callback(leaf.destroy)
        elif isinstance(leaf, Files):
            whole_if, leaf = leaf.whole_if, _sum(leaf, comm, objects)
            if leaf.getSize() == whole_if:
                return np.concatenate(comm.allgather(leaf.array_r))
        if isinstance(leaf, PETSc.Mat | np.ndarray):
            sizes.append(leaf.getSize()[0] if isinstance(leaf, PETSc.Mat) else len(leaf))
        return leaf

    # The main matrix comes first, since it tells the size.
    return mapped(dict(sorted(stated.items(), key=lambda item: item[0] != "A")), read)


def signals_of(texts: list[str] | None, names: Sequence[str]) -> list[Any] | None:
    """The signal of each open input, from `[NAME=]SIGNAL`. Not collective."""

    def split(text: str) -> tuple[str, Any]:
        name, _, signal = ("", "", text) if file_of(text) else text.rpartition("=")
        return name.strip(), read_signal(signal) if names_a_table(signal) else signal

    return in_order(list(map(split, texts)), names, "--signal", None) if texts else None


def names_a_table(text: str) -> bool:
    """Whether a signal is the name of a file, and no expression."""
    return _TABLE_NAME.fullmatch(text.strip()) is not None


def read_signal(path: str, column: int | None = None) -> tuple[NDArray[Any], NDArray[Any]]:
    """The times in the first column, and the values in another, from 1 on. Not collective."""
    table = read_whole(path, is_vector=False)
    width = table.shape[1]
    if not (width == 2 if column is None else 0 < column < width):
        raise InputError(
            f"{path} has {width} column(s); a signal needs two, of times and of values. In a "
            "problem file, column = 1 picks the first after the times"
        )
    if table[:, 0].imag.any():
        raise InputError(f"{path} has complex times; put the times in its first column")
    return table[:, 0].real, table[:, column or 1]


def read_whole(path: str, is_vector: bool) -> NDArray[Any]:
    """A small matrix or vector, as an array. Not collective."""
    read: Any = read_vector if is_vector else read_matrix
    found = read(path, comm=MPI.COMM_SELF)
    try:
        if np.prod(found.getSize(), dtype=float) > _MOST_ENTRIES:
            raise InputError(f"{path} has over {_MOST_ENTRIES} entries; thin the table out")
        return found.array_r.copy() if is_vector else local_rows(found).toarray()
    finally:
        found.destroy()


def _sum(files: Files, comm: MPI.Intracomm, objects: ExitStack) -> Any:
    total: Any = None
    for factor, path in files.summands:
        scalar = as_scalars(np.array(factor), f"the factor of {path}").item()
        part = (read_vector if files.is_vector else read_matrix)(path, comm=comm)
        objects.callback(part.destroy)
        if total is None:
            total = part
            total.scale(scalar)
        elif part.getSize() != total.getSize():
            raise InputError(
                f"sizes disagree: {files.summands[0][1]} has the size {total.getSize()}, but "
                f"{path} has {part.getSize()}, so they cannot be added"
            )
        else:
            pattern = [PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN] * (not files.is_vector)
            total.axpy(scalar, part, *pattern)
            part.destroy()
    return total
