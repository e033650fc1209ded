"""Check the matrix C(ε) of the outputs, and stack the rows of its terms. All is collective."""

import warnings
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import collective
from .._parallel.layout import Layout
from .._problem.operands import matrix_operand, vector_operand
from .._problem.sums import KeyReader
from .._problem.terms import Terms, is_list_of_vectors, term_name
from .._small.coefficients import Coefficient, Formula


def observers(term: Any) -> list[Any]:
    """The matrices and vectors that hold the rows of one term."""
    return list(term) if is_list_of_vectors(term) else [term]


def checked_outputs(
    terms: Terms, reader: KeyReader, layout: Layout
) -> tuple[sparse.csr_matrix | None, tuple[Coefficient, ...]]:
    """[C_1ᵀ C_2ᵀ …] and the θ_i of C = Σ θ_i C_i. There are no θ_i if C is given as constant."""
    blocks = [
        _transposed(observers(term), term_name("outputs", key, terms), layout)
        for key, term in terms.items()
    ]
    if len({block.shape[1] for block in blocks}) > 1:
        raise InputError(
            f"the terms of outputs have {' and '.join(str(block.shape[1]) for block in blocks)} "
            "rows; give each a row for every output, with zeros where it adds nothing"
        )
    coefficients = tuple(map(reader.coefficient, terms))
    plain = coefficients == (Formula(1.0),) or all(
        isinstance(k, tuple) and not any(k) for k in terms
    )
    return sparse.hstack(blocks, "csr") if blocks else None, () if plain else coefficients


def warn_if_like_a_polynomial(outputs: Any, layout: Layout) -> None:
    """A list of matrices of one shape is stacked, though it reads like the list for A."""
    items = observers(outputs)
    shapes = {
        item.getSize() if isinstance(item, PETSc.Mat) else getattr(item, "shape", ())
        for item in items
    }
    shape = shapes.pop()
    alike = len(items) > 1 and not shapes and shape[1:] == (layout.size,)
    with collective(layout.comm):
        if alike and layout.comm.rank == 0:
            warnings.warn(
                f"outputs is a list of {len(items)} matrices of one shape. Their rows are stacked, "
                'which is not the polynomial C0 + eps C1 + …; for that give {"1": C0, "eps": C1}, '
                "and to stack them without this warning give one matrix",
                stacklevel=4,
            )


def _transposed(items: Sequence[Any], name: str, layout: Layout) -> sparse.csr_matrix:
    """Each item is a matrix that holds rows of C, or a vector that is one."""
    columns = []
    for item in items:
        is_matrix = isinstance(item, PETSc.Mat) or getattr(item, "ndim", 1) == 2
        operand = (matrix_operand if is_matrix else vector_operand)(item, name, layout.comm)
        if operand.shape == (layout.size, 1) and not isinstance(operand.rows, PETSc.Mat):
            # One column can only mean one row.
            columns.append(operand.in_layout(layout))
            continue
        if operand.shape[-1] != layout.size:
            raise InputError(
                f"sizes disagree: {name} is {operand.size}, but needs one column for each of "
                f"the {layout.size} unknowns; transpose it if its rows are the unknowns"
            )
        columns.append(operand.transposed_in_layout(layout))
    return sparse.hstack(columns, "csr")
