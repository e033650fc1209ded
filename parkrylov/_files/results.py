"""Load a saved solution, on any number of ranks."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._errors import InputError
from .._methods.piece import Piece, Stats
from .._methods.reduced.piece import StiffPiece
from .._methods.stepping.piece import KrylovPiece
from .._parallel.collective import collective, largest, on_root
from .._parallel.layout import Layout
from .._parallel.memory import budget, format_size
from .._parallel.petsc import SCALAR, logged
from .._parallel.record import Record, Rows
from .._problem.affine import AffineOperator
from .._problem.operands import Operand, matrix_operand
from .._problem.problem import Problem, Settings
from .._problem.terms import comm_of, matrix_terms
from .._solution.solution import Solution
from .._store import format1
from .._store.atomic import PathLike, as_path
from .._store.outline import map_leaves, read_outline, version_of
from .._store.records import read_rows
from .._store.run import domain_from, powers_of, problem_from
from .._store.shells import fingerprint

_PIECES: dict[str, type[Piece]] = {"krylov": KrylovPiece, "stiff": StiffPiece}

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
    comm = comm_of(comm, A, mass)
    with logged("Load"):
        outline = on_root(comm, lambda: read_outline(as_path(path)))
        _check_fits(path, comm)
        given = _operands(A, mass, outline["problem"], comm)
        layout = _layout(comm, tuple(outline["problem"]["starts"].tolist()), given)
        record = read_rows(Path(path), outline, layout)
    if on_root(comm, lambda: version_of(as_path(path))) == 1:
        record = format1.converted(record)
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
    return _PIECES[method]


def _promoted(name: str, leaf: Any) -> Any:
    """Rows with no imaginary part are stored as real, whatever the build."""
    if isinstance(leaf, Rows) and leaf.local.dtype == float:
        return Rows(leaf.local.astype(SCALAR, copy=False))
    return leaf


def _check_fits(path: PathLike, comm: MPI.Intracomm) -> None:
    needed, free = on_root(comm, lambda: os.path.getsize(path)) // comm.size, budget(comm, None)
    if needed > free:
        raise InputError(
            f"{path} needs about {format_size(needed)} on each rank, but {format_size(free)} is "
            "free; load it on more nodes"
        )


def _operands(A: Any, mass: Any, problem: Record, comm: MPI.Intracomm) -> dict[Any, Operand]:
    """The matrices that the caller supplies, by their exponents or as "mass"."""
    with collective(comm):
        terms: dict[Any, Any] = matrix_terms(A, "A", len(problem["domain"]))
    terms |= {} if mass is None else {"mass": mass}
    operands, size = {}, int(problem["starts"][-1])
    for key, matrix in terms.items():
        name = "the mass matrix" if key == "mass" else f"the matrix of the exponents {key}"
        operands[key] = matrix_operand(matrix, name, comm)
        if operands[key].shape != (size, size):
            raise InputError(f"the file has {size} unknowns, but {name} is {operands[key].shape}")
    return operands


def _layout(comm: MPI.Intracomm, saved: tuple[int, ...], given: dict[Any, Operand]) -> Layout:
    """That of a given Mat, a shell for choice; else that of the run, if it fits the ranks."""
    shells_first = sorted(given.values(), key=lambda each: not isinstance(each.rows, PETSc.Mat))
    for operand in shells_first:
        if operand.layout is not None:
            return operand.layout
    return Layout(comm, saved) if len(saved) == comm.size + 1 else Layout.even(comm, saved[-1])


def _completed(problem: Problem, record: Record, given: dict[Any, Operand]) -> Problem:
    """The problem with the given matrices where the file has none. All are checked first."""
    layout = problem.layout
    terms: dict[Any, Record] = {powers_of(term): term for term in record["matrices"]}
    terms |= {"mass": record["mass"]} if "mass" in record else {}
    matrices: dict[Any, Any] = {**problem.matrices, "mass": problem.mass}
    for key, operand in given.items():
        matrix = operand.in_layout(layout)
        if "fingerprint" in terms.get(key, {}):
            matrices[key], expected = matrix, terms[key]["fingerprint"].local
        else:
            expected = fingerprint(layout, matrices[key]) if key in terms else np.zeros(1)
        found = fingerprint(layout, matrix)
        mismatch = largest(layout.comm, np.nan_to_num(abs(found - expected), nan=np.inf))
        if mismatch > _SAME_MATRIX * largest(layout.comm, abs(expected)):
            raise InputError(
                f"{operand.name} is not the one that the file was solved with; give the same "
                "matrices, with their rows in the same order"
            )
    mass = matrices.pop("mass")
    if mass is None and "mass" in terms:
        if given:
            raise InputError("the file lacks its mass matrix too; give it to load as mass=")
        # With no mass matrix, the others would stand for a different problem.
        matrices = dict.fromkeys(matrices)
    return replace(problem, matrices=AffineOperator(matrices), mass=mass)
