"""The matrices and vectors that a command line or a problem file names."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._errors import InputError
from .._files.arrays.read import read_matrix, read_vector
from .._parallel.layout import Layout
from .._parallel.petsc import as_scalars, new_vec
from .expressions import Sum, file_of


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
    model = [file_of(name) or name for name in files_in(stated)]

    def read(leaf: Any) -> Any:
        if isinstance(leaf, Uniform):
            layout = Layout.even(comm, sizes[0] if sizes else 1)
            leaf = new_vec(layout, np.full(layout.local_size, leaf.value))
            objects.callback(leaf.destroy)
        elif isinstance(leaf, Files):
            whole_if, leaf = leaf.whole_if, _sum(leaf, model, comm, objects)
            if leaf.getSize() == whole_if:
                return np.concatenate(comm.allgather(leaf.array_r))
        if isinstance(leaf, PETSc.Mat | np.ndarray):
            sizes.append(leaf.getSize()[0] if isinstance(leaf, PETSc.Mat) else len(leaf))
        return leaf

    # The main matrix comes first, since it tells the size.
    return mapped(dict(sorted(stated.items(), key=lambda item: item[0] != "A")), read)


def _sum(files: Files, model: list[str], comm: MPI.Intracomm, objects: ExitStack) -> Any:
    total: Any = None
    for factor, path in files.summands:
        scalar = as_scalars(np.array(factor), f"the factor of {path}").item()
        part = (read_vector if files.is_vector else read_matrix)(path, model=model, comm=comm)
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
