"""Sort what a caller gives for a matrix or a vector into its terms, and find their communicator."""

from collections.abc import Mapping
from numbers import Integral, Number
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import private_comm
from .._small.monomials import HIGHEST_DEGREE

# All keys are tuples of exponents, or all are coefficients: expressions and callables.
Terms = dict[Any, Any]


def comm_of(comm: Any, *given: Any) -> MPI.Intracomm:
    """Our copy of `comm`; by default of that of the PETSc objects given, or else of the world."""
    if comm is None:
        own = [item.getComm() for item in petsc_objects(given) if item]
        comm = max(own, key=lambda candidate: candidate.size, default=None)
    return private_comm(comm)


def petsc_objects(given: Any) -> list[PETSc.Object]:
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple) and not (given and isinstance(given[0], Number)):
        return [found for item in given for found in petsc_objects(item)]
    return [given] if isinstance(given, PETSc.Mat | PETSc.Vec) else []


def matrix_terms(given: Any, name: str, parameters: int) -> Terms:
    """The matrices by their keys, not yet checked. Not collective."""
    stacked = isinstance(given, np.ndarray) and given.ndim == 3
    return _terms(given, name, parameters, stacked or isinstance(given, list | tuple))


def vector_terms(given: Any, name: str, parameters: int) -> Terms:
    """The vectors by their keys, not yet checked. Not collective."""
    return _terms(given, name, parameters, is_list_of_vectors(given))


def single_terms(given: Any, name: str, parameters: int) -> Terms:
    """The same where a list is no polynomial, but one matrix. Not collective."""
    return _terms(given, name, parameters, is_list=False)


def term_name(name: str, key: Any, terms: Terms) -> str:
    if not isinstance(key, tuple):
        return f"{name}[{getattr(key, '__name__', repr(key))}]"
    if len(terms) == 1 and not any(key):
        return name
    return f"{name}[{key[0] if len(key) == 1 else key}]"


def is_list_of_vectors(given: Any) -> bool:
    return isinstance(given, list | tuple) and not all(
        isinstance(x, Number | np.bool_) for x in given
    )


def _terms(given: Any, name: str, parameters: int, is_list: bool) -> Terms:
    """None stands for zero."""
    # scipy's DOK matrices are dictionaries too.
    if isinstance(given, Mapping) and not sparse.issparse(given):
        kinds = {isinstance(key, str) or callable(key) for key in given}
        if len(kinds) > 1:
            raise InputError(
                f"{name} has both exponents and coefficients as keys; the key 1 means eps to the "
                'first power and "1" the constant, so write all of them as text, such as "eps**2"'
            )
        if True in kinds:
            return {key: item for key, item in given.items() if item is not None}
        terms = {_exponents(key, name, parameters): item for key, item in given.items()}
        if len(terms) < len(given):
            raise InputError(f"{name} names an exponent twice, as k and as (k,); add the two terms")
    elif not is_list:
        terms = {(0,) * parameters: given}
    elif parameters == 1 or len(given) <= 1:
        terms = {(power,) * parameters: item for power, item in enumerate(given)}
    else:
        raise InputError(
            f"with {parameters} parameters, {name} must be a dictionary from exponents to "
            "coefficients, such as {(0, 0): A0, (1, 0): A1, (0, 1): A2}"
        )
    if (degree := max(map(sum, terms), default=0)) > HIGHEST_DEGREE:
        raise InputError(
            f"{name} has the degree {degree} in eps, but the limit is {HIGHEST_DEGREE}; a list "
            "stands for the coefficients of a polynomial, so give one matrix as an array"
        )
    return {powers: terms[powers] for powers in sorted(terms) if terms[powers] is not None}


def _exponents(key: Any, name: str, parameters: int) -> tuple[int, ...]:
    powers = key if isinstance(key, tuple) else (key,)
    if len(powers) != parameters or not all(
        isinstance(p, Integral) and int(p) >= 0 for p in powers
    ):
        raise InputError(
            f"the key {key!r} of {name} must be {parameters} nonnegative integer(s), one "
            "exponent for each range in eps, or an expression or a callable"
        )
    return tuple(map(int, powers))
