"""A run as a record: the problem, the pieces of its solution, and what they cost."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from .. import __version__
from .._errors import InputError
from .._methods.piece import Piece, Stats
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, Matrix, as_scalars, logged
from .._parallel.record import Record, Rows
from .._problem.affine import AffineOperator
from .._problem.problem import Problem
from .._small.ranges import Disc, Domain, Interval, Powers
from .atomic import PathLike
from .records import write_record
from .shells import assembled, fingerprint


def write_run(path: PathLike, problem: Problem, pieces: Sequence[Piece], stats: Stats) -> None:
    """Collective."""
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
            "pieces": [
                {
                    "method": piece.method,
                    "domain": _domain_record(piece.domain),
                    "t_reached": float(piece.t_reached),
                    "data": piece.record(),
                }
                for piece in pieces
            ],
            "stats": dict(stats),
        }
        write_record(path, record, problem.layout.comm)
    if left_out(record["problem"]) and problem.layout.comm.rank == 0:
        warnings.warn(
            f"{path} was saved without its shell matrices, which are too large to assemble; give "
            "them to load as A= to resume or to get the state at times outside t_eval",
            stacklevel=3,
        )


def problem_record(problem: Problem) -> Record:
    """Collective."""
    layout = problem.layout
    record: Record = {
        "starts": np.array(layout.starts),
        "matrices": [
            {"powers": np.array(powers)} | _matrix_record(layout, matrix)
            for powers, matrix in problem.matrices.items()
        ],
        "initial": _vectors_record(problem.initial),
        "source": _vectors_record(problem.source),
        "domain": _domain_record(problem.domain),
        "t_end": float(problem.t_end),
        "t_eval": np.array(problem.t_eval, float),
        "rtol": float(problem.rtol),
        "atol": float(problem.atol),
    }
    if problem.mass is not None:
        record["mass"] = _matrix_record(layout, problem.mass)
    if problem.outputs_transposed is not None:
        record["outputs_transposed"] = Rows(problem.outputs_transposed)
    return record


def problem_from(record: Record, layout: Layout) -> Problem:
    """The problem again; a matrix that the file lacks is None. Not collective."""
    mass = _matrix_from(record.get("mass", {}), "mass matrix")
    matrices = {powers_of(term): _matrix_from(term, "matrix") for term in record["matrices"]}
    outputs = {"value": record["outputs_transposed"]} if "outputs_transposed" in record else {}
    return Problem(
        layout=layout,
        matrices=AffineOperator(matrices),
        initial=_vectors_from(record["initial"], "initial value"),
        source=_vectors_from(record["source"], "source"),
        mass=mass,
        outputs_transposed=_matrix_from(outputs, "output matrix"),
        domain=domain_from(record["domain"]),
        t_end=record["t_end"],
        t_eval=tuple(record["t_eval"].tolist()),
        rtol=record["rtol"],
        atol=record["atol"],
    )


def left_out(record: Record) -> bool:
    """Whether the record of a problem lacks one of its matrices."""
    return any("fingerprint" in term for term in [*record["matrices"], record.get("mass", {})])


def powers_of(term: Record) -> Powers:
    return tuple(term["powers"].tolist())


def domain_from(record: list[Record]) -> Domain:
    return tuple(Disc(**part) if "radius" in part else Interval(**part) for part in record)


def _domain_record(domain: Domain) -> list[Record]:
    return [dict(vars(part)) for part in domain]


def _matrix_record(layout: Layout, matrix: Matrix) -> Record:
    rows = assembled(layout, matrix) if isinstance(matrix, PETSc.Mat) else matrix
    if rows is None:
        return {"fingerprint": Rows(fingerprint(layout, matrix))}
    return {"value": Rows(rows)}


def _matrix_from(record: Record, name: str) -> Any:
    if "value" not in record:
        return None
    rows = record["value"].local
    rows.data = as_scalars(rows.data, f"the file's {name}")
    return rows


def _vectors_record(polynomial: AffineOperator) -> list[Record]:
    return [{"powers": np.array(key), "value": Rows(rows)} for key, rows in polynomial.items()]


def _vectors_from(terms: list[Record], name: str) -> AffineOperator:
    vectors = AffineOperator({powers_of(term): term["value"].local for term in terms})
    return vectors.mapped(lambda rows: as_scalars(rows, f"the file's {name}"))
