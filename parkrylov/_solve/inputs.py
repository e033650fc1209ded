"""Check the matrices and vectors of a problem, and bring them to one layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import collective
from .._parallel.layout import Layout
from .._parallel.petsc import Matrix
from .._problem.affine import AffineOperator
from .._problem.operands import Operand, matrix_operand, vector_operand
from .._problem.terms import comm_of, is_list_of_vectors, matrix_terms, petsc_objects, vector_terms
from .._small.ranges import Domain, Powers, largest_moduli


@dataclass(frozen=True)
class System:
    """The parts of a `Problem` that are of the size of the state."""

    layout: Layout
    matrices: AffineOperator
    initial: AffineOperator
    source: AffineOperator
    mass: Matrix | None
    outputs_transposed: sparse.csr_matrix | None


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
            "A": matrix_terms(A, "A", parameters),
            "u0": vector_terms(u0, "u0", parameters),
            "source": vector_terms(source, "source", parameters),
        }
        if not given["A"]:
            raise InputError("A holds no matrix; give the list [A0, A1, …]")
    observers = outputs if is_list_of_vectors(outputs) else [outputs]
    _check_same_structure(comm, [*given.values(), {0: mass}, dict(enumerate(observers))])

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

    def placed(terms: dict[Powers, Operand]) -> AffineOperator:
        return AffineOperator({powers: term.in_layout(layout) for powers, term in terms.items()})

    return System(
        layout,
        placed(matrices),
        placed(initial),
        placed(forcing),
        mass=masses[0].in_layout(layout) if masses else None,
        outputs_transposed=None if outputs is None else _outputs_transposed(observers, layout),
    )


def check_powers(system: System, domain: Domain) -> None:
    """Refuse a range on which a power of ε overflows. Not collective."""
    reach = largest_moduli(domain)
    for powers in (*system.matrices, *system.initial, *system.source):
        with np.errstate(over="ignore"):
            if np.isinf(np.prod(np.maximum(reach, 1) ** np.array(powers))):
                raise InputError(
                    f"the power {sum(powers)} of eps overflows on this range; rescale eps"
                )


def _label(name: str, powers: Powers, terms: dict[Powers, Any]) -> str:
    if len(terms) == 1 and not any(powers):
        return name
    return f"{name}[{powers[0] if len(powers) == 1 else powers}]"


def _check_same_structure(comm: MPI.Intracomm, polynomials: Sequence[dict[Any, Any]]) -> None:
    """The steps that follow are collective, and depend on which objects there are."""
    mine = [
        [(key, item is None, len(petsc_objects(item))) for key, item in terms.items()]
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


def _outputs_transposed(items: Sequence[Any], layout: Layout) -> sparse.csr_matrix:
    """Each item is a matrix that holds rows of C, or a vector that is one."""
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
