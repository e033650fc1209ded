"""Load a saved solution, on any number of ranks."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._methods.piece import Piece, Stats
from .._methods.problem import Problem, Settings
from .._parallel.collective import collective, largest, on_root, private_comm
from .._parallel.layout import Layout
from .._parallel.memory import budget
from .._parallel.petsc import SCALAR, Matrix, as_scalars, logged
from .._parallel.record import Record, Rows
from .._solution.solution import Solution
from .._store.atomic import PathLike, as_path
from .._store.outline import map_leaves, read_outline
from .._store.records import read_rows
from .._store.run import domain_from, powers_of, problem_from
from .._store.shells import fingerprint

_PIECES = {"krylov": ("restarts", "KrylovPiece"), "stiff": ("stiff", "StiffPiece")}

# Products with the same matrix differ by rounding between numbers of ranks.
_SAME_MATRIX = 1e-12


def load(
    path: PathLike,
    *,
    A: Any = None,
    mass: Any = None,
    memory: int | str | None = None,
    comm: Any = None,
) -> Solution:
    """The solution that `Solution.save` wrote. Collective.

    `A` and `mass`, as given to `solve`, supply shell matrices that were too large to store.
    `memory` limits what each rank allocates to evaluate the solution.
    """
    given = _given_terms(A) | ({} if mass is None else {"mass": mass})
    mats = [matrix for matrix in given.values() if isinstance(matrix, PETSc.Mat)]
    comm = private_comm(mats[0].comm if comm is None and mats else comm)
    with logged("Load"):
        outline = on_root(comm, lambda: read_outline(as_path(path)))
        layout = _layout(comm, tuple(outline["problem"]["starts"].tolist()), mats)
        record = read_rows(Path(path), outline, layout)
    with collective(comm):
        problem = problem_from(record["problem"], layout)
    problem = _completed(problem, record["problem"], given)
    settings = Settings(budget(comm, memory))
    pieces = [
        _piece_class(path, piece["method"]).from_record(
            map_leaves(piece["data"], _promoted),
            replace(problem, domain=domain_from(piece["domain"])),
            settings,
        )
        for piece in record["pieces"]
    ]
    stats = Stats(**{name: value for name, value in record["stats"].items() if name in Stats()})
    return Solution(problem, pieces, stats)


def _piece_class(path: PathLike, method: str) -> type[Piece]:
    if method not in _PIECES:
        raise InputError(f"{path} comes from the method {method!r}; upgrade parkrylov to read it")
    package, name = _PIECES[method]
    return getattr(import_module(f".._methods.{package}.piece", __package__), name)


def _promoted(name: str, leaf: Any) -> Any:
    """Rows with no imaginary part are stored as real, whatever the build."""
    if isinstance(leaf, Rows) and leaf.local.dtype == float:
        return Rows(leaf.local.astype(SCALAR, copy=False))
    return leaf


def _layout(comm: MPI.Intracomm, saved: tuple[int, ...], mats: list[PETSc.Mat]) -> Layout:
    """That of a shell matrix, which cannot move; else that of the run, if it fits the ranks."""
    for mat in mats:
        if mat.getSize() != (saved[-1],) * 2:
            raise InputError(f"the file has {saved[-1]} unknowns, but a matrix is {mat.getSize()}")
    if mats:
        first = min(mats, key=lambda mat: "aij" in mat.getType())
        return Layout.of_local_size(comm, first.getLocalSize()[0])
    return Layout(comm, saved) if len(saved) == comm.size + 1 else Layout.even(comm, saved[-1])


def _given_terms(A: Any) -> dict[Any, Any]:
    if A is None:
        return {}
    if not isinstance(A, Mapping):
        A = dict(enumerate(A if isinstance(A, list | tuple) else [A]))
    return {k if isinstance(k, tuple) else (k,): a for k, a in A.items() if a is not None}


def _completed(problem: Problem, record: Record, given: dict[Any, Any]) -> Problem:
    """The problem with the given matrices where the file has none. All are checked first."""
    layout = problem.layout
    terms: dict[Any, Record] = {powers_of(term): term for term in record["matrices"]}
    terms |= {"mass": record["mass"]} if "mass" in record else {}
    matrices: dict[Any, Any] = {**problem.matrices, "mass": problem.mass}
    for key, matrix in given.items():
        name = "the mass matrix" if key == "mass" else f"the matrix of the exponents {key}"
        own_layout, matrix = _distributed(layout, matrix, name)
        if "fingerprint" in terms.get(key, {}):
            if own_layout != layout:
                raise InputError(f"{name} must have the same row layout as the other matrices")
            matrices[key], expected = matrix, terms[key]["fingerprint"].local
        else:
            expected = fingerprint(layout, matrices[key]) if key in terms else np.zeros(1)
        found = own_layout.move(fingerprint(own_layout, matrix), layout)
        mismatch = largest(layout.comm, np.nan_to_num(abs(found - expected), nan=np.inf))
        if mismatch > _SAME_MATRIX * largest(layout.comm, abs(expected)):
            raise InputError(
                f"{name} is not the one that the file was solved with; give the same matrices, "
                "with their rows in the same order"
            )
    mass = matrices.pop("mass")
    if mass is None and "mass" in terms:
        if given:
            raise InputError("the file lacks its mass matrix too; give it to load as mass=")
        # With no mass matrix, the others would stand for a different problem.
        matrices = dict.fromkeys(matrices)
    return replace(problem, matrices=matrices, mass=mass)


def _distributed(layout: Layout, matrix: Any, name: str) -> tuple[Layout, Matrix]:
    if isinstance(matrix, PETSc.Mat):
        return Layout.of_local_size(layout.comm, matrix.getLocalSize()[0]), matrix
    with collective(layout.comm):
        if np.shape(matrix) != (layout.size,) * 2:
            raise InputError(f"{name} must be a matrix of order {layout.size}")
        rows = sparse.csr_matrix(matrix)[layout.owned]
        rows.data = as_scalars(rows.data, name)
    return layout, rows
