"""A problem as a record. What a problem lacks has no key."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .._parallel.layout import Layout
from .._parallel.petsc import as_scalars
from .._parallel.record import Record, Rows
from .._problem.affine import AffineOperator
from .._problem.problem import Input, Problem
from .._small.coefficients import Coefficient, constant
from .._small.names import Names
from .._small.signals import Signal
from .description import domain_from, domain_record, names_of, terms_of
from .shells import assembled, fingerprint


def problem_record(problem: Problem) -> Record:
    """Collective."""
    terms: Callable[..., list[Record]] = partial(_terms_record, problem.layout)
    mass: Any = terms(problem.mass)
    if list(problem.mass) == [constant(len(problem.domain))]:
        # A constant mass is one term, with no coefficient.
        mass = {key: value for key, value in mass[0].items() if key != "powers"}

    def inputs(given: tuple[Input, ...]) -> list[Record]:
        return [
            {"name": each.name, "vector": terms(each.vector)}
            | ({"signal": each.signal.record()} if each.signal else {})
            for each in given
        ]

    outputs = problem.outputs_transposed
    optional = {
        "mass": mass,
        "outputs_transposed": outputs is not None and Rows(outputs),
        "output_coefficients": [each.record() for each in problem.output_coefficients],
        "order": problem.order > 1 and problem.order,
        "damping": terms(problem.damping),
        "velocity": terms(problem.velocity),
        "inputs": inputs(problem.inputs),
        "fixed": problem.fixed is not None and Rows(problem.fixed.astype("u1")),
        "walls": inputs(problem.walls),
        "coordinates": problem.coordinates is not None and Rows(problem.coordinates),
        "earliest": float(problem.earliest),
        "names": problem.names != Names() and problem.names.record(),
    }
    return {
        "starts": np.array(problem.layout.starts),
        "matrices": terms(problem.matrices),
        "initial": terms(problem.initial),
        "source": terms(problem.source),
        "domain": domain_record(problem.domain),
        "t_end": float(problem.t_end),
        "t_eval": np.array(problem.t_eval, float),
        "rtol": float(problem.rtol),
        "atol": float(problem.atol),
        **{key: value for key, value in optional.items() if value},
    }


def problem_from(record: Record, layout: Layout) -> Problem:
    """The problem again; a matrix that the file lacks is None. Not collective."""
    outputs = record.get("outputs_transposed")
    return Problem(
        layout=layout,
        matrices=_terms_from(record["matrices"], "matrix"),
        initial=_terms_from(record["initial"], "initial value"),
        source=_terms_from(record["source"], "source"),
        mass=_terms_from(terms_of(record, "mass"), "mass matrix"),
        outputs_transposed=_rows_from(outputs, "output matrix"),
        output_coefficients=tuple(map(_coefficient_from, terms_of(record, "output_coefficients"))),
        order=record.get("order", 1),
        damping=_terms_from(terms_of(record, "damping"), "damping matrix"),
        velocity=_terms_from(terms_of(record, "velocity"), "initial velocity"),
        inputs=tuple(map(_input_from, record.get("inputs", []))),
        fixed=record["fixed"].local.astype(bool) if "fixed" in record else None,
        walls=tuple(map(_input_from, record.get("walls", []))),
        domain=domain_from(record["domain"]),
        t_end=record["t_end"],
        t_eval=tuple(record["t_eval"].tolist()),
        rtol=record["rtol"],
        atol=record["atol"],
        names=names_of(record),
        earliest=record.get("earliest", 0.0),
        coordinates=record["coordinates"].local if "coordinates" in record else None,
    )


def _terms_record(layout: Layout, terms: AffineOperator[Any]) -> list[Record]:
    def value(term: Any) -> Record:
        rows = assembled(layout, term) if isinstance(term, PETSc.Mat) else term
        return (
            {"fingerprint": Rows(fingerprint(layout, term))}
            if rows is None
            else {"value": Rows(rows)}
        )

    return [key.record() | value(term) for key, term in terms.items()]


def _terms_from(terms: list[Record], name: str) -> AffineOperator[Any]:
    return AffineOperator(
        {_coefficient_from(term): _rows_from(term.get("value"), name) for term in terms}
    )


def _rows_from(rows: Rows | None, name: str) -> Any:
    if rows is None:
        return None
    if not sparse.issparse(rows.local):
        return as_scalars(rows.local, f"the file's {name}")
    rows.local.data = as_scalars(rows.local.data, f"the file's {name}")
    return rows.local


def _coefficient_from(record: Record) -> Coefficient:
    coefficient = Coefficient.from_record(record)
    as_scalars(np.array(1 if coefficient.is_real else 1j), "a coefficient in the file")
    return coefficient


def _input_from(record: Record) -> Input:
    signal = Signal.from_record(record["signal"]) if "signal" in record else None
    if signal:
        as_scalars(signal.series, "a signal in the file")
    return Input(record["name"], _terms_from(record["vector"], "input"), signal)
