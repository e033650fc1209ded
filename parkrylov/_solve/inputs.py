"""Check the matrices and vectors of a problem, and bring them to one layout."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import collective, private_comm
from .._parallel.layout import Layout
from .._parallel.petsc import Matrix
from .._polynomials.ranges import Powers
from .operands import Operand, matrix_operand, vector_operand


@dataclass(frozen=True)
class System:
    """The parts of a `Problem` that are of the size of the state."""

    layout: Layout
    matrices: dict[Powers, Matrix]
    initial: dict[Powers, NDArray[Any]]
    source: dict[Powers, NDArray[Any]]
    mass: Matrix | None
    outputs_transposed: sparse.csr_matrix | None


def comm_of(comm: Any, *given: Any) -> MPI.Intracomm:
    """Our copy of `comm`; by default of that of the PETSc objects given, or else of the world."""
    if comm is None:
        own = [item.getComm() for item in _petsc_objects(given) if item]
        comm = max(own, key=lambda candidate: candidate.size, default=None)
    return private_comm(comm)


def checked_system(
    A: Any,
    u0: Any,
    *,
    mass: Any = None,
    source: Any = None,
    outputs: Any = None,
    parameters: int = 1,
    comm: Any = None,
) -> System:
    """Copies of the caller's objects, laid out like u0 if that is a Vec. Collective."""
    comm = comm_of(comm, A, u0, mass, source, outputs)
    with collective(comm):
        given = {
            "A": _polynomial(A, "A", parameters, _is_list_of_matrices(A)),
            "u0": _polynomial(u0, "u0", parameters, _is_list_of_vectors(u0)),
            "source": _polynomial(source, "source", parameters, _is_list_of_vectors(source)),
        }
        if not given["A"]:
            raise InputError("A holds no matrix; give the list [A0, A1, …]")
    _check_same_structure(comm, [*given.values(), {0: mass}, {0: outputs}])

    def operands(name: str, convert: Any) -> dict[Powers, Operand]:
        terms = given[name]
        return {k: convert(item, _label(name, k, terms), comm) for k, item in terms.items()}

    matrices = operands("A", matrix_operand)
    initial, forcing = operands("u0", vector_operand), operands("source", vector_operand)
    masses = [] if mass is None else [matrix_operand(mass, "mass", comm)]
    everything = [*initial.values(), *matrices.values(), *masses, *forcing.values()]
    first = next(iter(matrices.values()))
    _check_sizes(first, everything)
    layouts = (operand.layout for operand in everything if operand.layout)
    layout = next(layouts, Layout.even(comm, first.shape[0]))
    return System(
        layout,
        *(
            {k: item.in_layout(layout) for k, item in p.items()}
            for p in (matrices, initial, forcing)
        ),
        mass=masses[0].in_layout(layout) if masses else None,
        outputs_transposed=None if outputs is None else _outputs_transposed(outputs, layout),
    )


def _petsc_objects(given: Any) -> list[PETSc.Object]:
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return [found for item in given for found in _petsc_objects(item)]
    return [given] if isinstance(given, PETSc.Mat | PETSc.Vec) else []


def _is_list_of_matrices(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 3)


def _is_list_of_vectors(given: Any) -> bool:
    return isinstance(given, list | tuple) and not all(isinstance(x, Number) for x in given)


def _polynomial(given: Any, name: str, parameters: int, is_list: bool) -> dict[Powers, Any]:
    """The coefficients by their exponents. None stands for zero."""
    # scipy's DOK matrices are dictionaries too.
    if isinstance(given, Mapping) and not sparse.issparse(given):
        terms = {_exponents(key, name, parameters): item for key, item in given.items()}
    elif not is_list:
        terms = {(0,) * parameters: given}
    elif parameters == 1 or len(given) <= 1:
        terms = {(power,) * parameters: item for power, item in enumerate(given)}
    else:
        raise InputError(
            f"with {parameters} parameters, {name} must be a dictionary from exponents to "
            "coefficients, such as {(0, 0): A0, (1, 0): A1, (0, 1): A2}"
        )
    return {powers: terms[powers] for powers in sorted(terms) if terms[powers] is not None}


def _exponents(key: Any, name: str, parameters: int) -> Powers:
    powers = key if isinstance(key, tuple) else (key,)
    if len(powers) != parameters or not all(
        isinstance(p, Integral) and int(p) >= 0 for p in powers
    ):
        raise InputError(
            f"the key {key!r} of {name} must be {parameters} nonnegative integer(s), one "
            "exponent for each range in eps"
        )
    return tuple(map(int, powers))


def _label(name: str, powers: Powers, terms: dict[Powers, Any]) -> str:
    if len(terms) == 1 and not any(powers):
        return name
    return f"{name}[{powers[0] if len(powers) == 1 else powers}]"


def _check_same_structure(comm: MPI.Intracomm, polynomials: Sequence[dict[Any, Any]]) -> None:
    """The steps that follow are collective, and depend on which objects there are."""
    mine = [
        [(key, item is None, len(_petsc_objects(item))) for key, item in terms.items()]
        for terms in polynomials
    ]
    if any(theirs != mine for theirs in comm.allgather(mine)):
        raise InputError(
            "this call is collective: every rank must give the same matrices and vectors"
        )


def _check_sizes(first: Operand, operands: Sequence[Operand]) -> None:
    size = first.shape[0]
    if size == 0 or first.shape[1] != size:
        raise InputError(f"{first.name} is {_size(first)}; it must be square and not empty")
    for operand in operands:
        if any(length != size for length in operand.shape):
            raise InputError(
                f"sizes disagree: {operand.name} is {_size(operand)}, but {first.name} is "
                f"{_size(first)}; all must belong to the same {size} unknowns"
            )


def _size(operand: Operand) -> str:
    shape = operand.shape
    return f"of length {shape[0]}" if len(shape) == 1 else f"{shape[0]} x {shape[1]}"


def _outputs_transposed(outputs: Any, layout: Layout) -> sparse.csr_matrix:
    """C is a matrix, one vector, or a list of vectors, each of which is a row."""
    items = outputs if _is_list_of_vectors(outputs) else [outputs]
    columns = []
    for item in items:
        is_matrix = isinstance(item, PETSc.Mat) or getattr(item, "ndim", 1) == 2
        operand = (matrix_operand if is_matrix else vector_operand)(item, "outputs", layout.comm)
        if operand.shape == (layout.size, 1) and not isinstance(operand.rows, PETSc.Mat):
            # One column can only mean one row.
            columns.append(operand.in_layout(layout))
            continue
        if operand.shape[-1] != layout.size:
            raise InputError(
                f"sizes disagree: outputs is {_size(operand)}, but needs one column for each of "
                f"the {layout.size} unknowns; transpose it if its rows are the unknowns"
            )
        columns.append(operand.transposed_in_layout(layout))
    return sparse.hstack(columns, "csr")
