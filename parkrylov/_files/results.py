"""Load a saved solution, on any number of ranks."""

import os
from dataclasses import replace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from .._errors import InputError
from .._methods.piece import Piece, StepResponse
from .._methods.reduced.piece import StiffPiece
from .._methods.stepping.piece import KrylovPiece
from .._parallel.collective import collective, on_root
from .._parallel.layout import Layout
from .._parallel.memory import budget, format_size
from .._parallel.petsc import SCALAR, logged
from .._parallel.record import Record, Rows
from .._problem.problem import Problem, Settings
from .._problem.sums import Summands
from .._problem.superposition import superposed
from .._problem.terms import comm_of
from .._results.costs import stats_from
from .._solution.solution import Solution
from .._store import format1
from .._store.description import domain_from, require_states
from .._store.drafts import PathLike
from .._store.outline import map_leaves, read_outline, version_of
from .._store.problem import problem_from
from .._store.records import held_by_all, read_rows
from .supplied import completed, supplied

_PIECES: dict[str, type[Piece]] = {"krylov": KrylovPiece, "stiff": StiffPiece}


def load(
    path: PathLike,
    *,
    A: Any = None,
    mass: Any = None,
    damping: Any = None,
    memory: int | str | None = None,
    comm: Any = None,
) -> Solution:
    """The solution that `Solution.save` wrote. Collective.

    `A` and `mass`, as given to `solve`, supply shell matrices that were too large to store. For
    `solve_second_order` they are `A`, which is the stiffness, `mass` and `damping`.
    `memory` limits what each rank allocates to evaluate the solution.
    """
    comm = comm_of(comm, A, mass, damping)
    with logged("Load"), held_by_all(path, comm) as source:
        outline, version = on_root(comm, lambda: (read_outline(source), version_of(source)))
        require_states(path, outline)
        _check_fits(path, comm)
        given = supplied({"A": A, "mass": mass, "damping": damping}, outline["problem"], comm)
        layout = _layout(comm, tuple(outline["problem"]["starts"].tolist()), given)
        record = read_rows(source, outline, layout)
    if version == 1:
        record = format1.converted(record)
    with collective(comm):
        problem = problem_from(record["problem"], layout)
    problem = completed(problem, record["problem"], given)
    settings = Settings(budget(comm, memory))

    def pieces(run: Record, solved: Problem) -> list[Piece]:
        return [
            _piece_class(path, piece["method"]).from_record(
                map_leaves(piece["data"], _promoted),
                replace(solved, domain=domain_from(piece["domain"])),
                settings,
            )
            for piece in run["pieces"]
        ]

    free, stepped = superposed(problem)
    steps = [
        StepResponse(s["name"], s["atol"], pieces(s, replace(stepped[s["name"]], atol=s["atol"])))
        for s in record.get("step_responses", [])
    ]
    return Solution(problem, pieces(record, free), stats_from(record["stats"]), steps)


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


def _layout(comm: MPI.Intracomm, saved: tuple[int, ...], given: dict[str, Summands]) -> Layout:
    """That of a given Mat, a shell for choice; else that of the run, if it fits the ranks."""
    operands = [operand for summands in given.values() for _, operand in summands]
    shells_first = sorted(operands, key=lambda each: not isinstance(each.rows, PETSc.Mat))
    for operand in shells_first:
        if operand.layout is not None:
            return operand.layout
    return Layout(comm, saved) if len(saved) == comm.size + 1 else Layout.even(comm, saved[-1])
