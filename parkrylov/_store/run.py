"""A run as a record: the problem, the pieces of its solution, and what they cost."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import __version__
from .._errors import InputError
from .._methods.piece import Piece, Stats, StepResponse
from .._parallel.petsc import SCALAR, logged
from .._parallel.record import Record
from .._problem.problem import Problem
from .description import MATRIX_KEYS, domain_record, left_out, without_states
from .drafts import PathLike
from .problem import problem_record
from .records import write_record


def write_run(
    path: PathLike,
    problem: Problem,
    pieces: Sequence[Piece],
    steps: Sequence[StepResponse],
    stats: Stats,
    sensors: Record,
    states: bool = True,
) -> None:
    """`sensors` is what the outputs need of the problem's large arrays. Collective."""
    if not states:
        # A shell matrix would be assembled for nothing.
        empty = {key: getattr(problem, key).mapped(lambda _: np.zeros(0)) for key in MATRIX_KEYS}
        problem = replace(problem, **empty)
    if problem.matrices.is_missing:
        raise InputError(
            "this result was loaded without its shell matrices, so it cannot be saved; copy its "
            "file, or give the matrices to load as A="
        )
    with logged("Save"):
        record: Record = {
            "written_by": f"parkrylov {__version__}",
            "scalars": SCALAR.name,
            "problem": problem_record(problem),
            "pieces": list(map(_piece_record, pieces)),
            "stats": dict(stats),
            "sensors": sensors,
        }
        if steps:
            record["step_responses"] = [
                {"name": s.name, "atol": s.atol, "pieces": list(map(_piece_record, s.pieces))}
                for s in steps
            ]
        write_record(path, record if states else without_states(record), problem.layout.comm)
    if left_out(record["problem"]) and problem.layout.comm.rank == 0:
        warnings.warn(
            f"{path} was saved without its shell matrices, which are too large to assemble; give "
            "them to load as A= to resume or to get the state at times outside t_eval",
            stacklevel=3,
        )


def _piece_record(piece: Piece) -> Record:
    return {
        "method": piece.method,
        "domain": domain_record(piece.domain),
        "t_reached": float(piece.t_reached),
        "data": piece.record(),
    }
