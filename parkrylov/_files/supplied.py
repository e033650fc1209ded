"""The shell matrices that a caller supplies for a file that lacks them. All is collective."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from .._errors import InputError
from .._parallel.collective import collective, largest
from .._parallel.record import Record
from .._problem.affine import AffineOperator
from .._problem.operands import matrix_operand
from .._problem.problem import Problem
from .._problem.seal import seals_of
from .._problem.sums import KeyReader, Summands, check_same_structure, placed
from .._problem.terms import matrix_terms, single_terms
from .._small.coefficients import Coefficient, Fitted
from .._small.names import parameter_names
from .._small.ranges import Domain
from .._small.variables import scattered
from .._store.description import MATRIX_KEYS, domain_from, names_of, terms_of
from .._store.shells import fingerprint

# The argument of `load` for each sum of matrices.
_ARGUMENTS = dict(zip(MATRIX_KEYS, ("A", "mass", "damping"), strict=True))
# Products with the same matrix differ by rounding between numbers of ranks.
_SAME_MATRIX = 1e-12
_SAME_FIT = 1e-10


def supplied(given: dict[str, Any], record: Record, comm: MPI.Intracomm) -> dict[str, Summands]:
    """The matrices that are given by the names of the arguments, by their keys in the record."""
    domain, size = domain_from(record["domain"]), int(record["starts"][-1])
    with collective(comm):
        terms = {}
        for key, name in _ARGUMENTS.items():
            is_single = key == "mass" and "order" not in record
            terms[key] = (single_terms if is_single else matrix_terms)(
                given[name], name, len(domain)
            )
    check_same_structure(comm, list(terms.values()))
    reader = KeyReader(comm, domain, names_of(record).parameters)
    sums = {
        key: reader.summands(terms[key], name, matrix_operand) for key, name in _ARGUMENTS.items()
    }
    for _, operand in (summand for summands in sums.values() for summand in summands):
        if operand.shape != (size, size):
            raise InputError(f"the file has {size} unknowns, but {operand.name} is {operand.shape}")
    return sums


def completed(problem: Problem, record: Record, given: dict[str, Summands]) -> Problem:
    """The problem with the given matrices where the file has none. All are checked first."""
    sums = {key: _completed(problem, key, terms_of(record, key), given[key]) for key in MATRIX_KEYS}
    for key in MATRIX_KEYS[1:]:
        if sums[key].is_missing:
            if any(given.values()):
                raise InputError(f"the file lacks its {key} matrix too; give it to load as {key}=")
            # Without that matrix, the others would stand for a different problem.
            sums["matrices"] = sums["matrices"].mapped(lambda term: None)
    problem = replace(problem, seals=seals_of(problem.layout, *sums.values()))
    return replace(problem, matrices=sums["matrices"], mass=sums["mass"], damping=sums["damping"])


def _completed(
    problem: Problem, key: str, records: list[Record], given: Summands
) -> AffineOperator[Any]:
    layout, terms = problem.layout, dict(getattr(problem, key))
    stored = dict(zip(terms, records, strict=True))
    for coefficient, matrix in placed(given, layout).items():
        own = layout.comm.bcast(_match(coefficient, list(stored), problem.domain))
        if "fingerprint" in stored.get(own, {}):
            terms[own], expected = matrix, stored[own]["fingerprint"].local
        else:
            expected = fingerprint(layout, terms[own]) if own in stored else np.zeros(1)
        found = fingerprint(layout, matrix)
        mismatch = largest(layout.comm, np.nan_to_num(abs(found - expected), nan=np.inf))
        if mismatch > _SAME_MATRIX * largest(layout.comm, abs(expected)):
            names = parameter_names(len(problem.domain), problem.names.parameters)
            raise InputError(
                f"the matrix of {_ARGUMENTS[key]} with the coefficient {coefficient.text(names)} "
                "is not the one that the file was solved with; give the same matrices, with their "
                "rows in the same order"
            )
    return AffineOperator(terms)


def _match(given: Coefficient, stored: list[Coefficient], domain: Domain) -> Coefficient:
    """The stored coefficient that `given` stands for. On another machine a fit rounds otherwise."""
    if given not in stored and isinstance(given, Fitted):
        points = scattered(domain, 64)
        values = given.values(points)
        for each in stored:
            if abs(each.values(points) - values).max() <= _SAME_FIT * abs(values).max():
                return each
    return given
