"""Bring a problem to the form that time stepping takes: of first order, with a plain mass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, Matrix, user_code
from .._parallel.shells import shell_of
from .._small.coefficients import Coefficient, Product, Quotient, constant
from .affine import AffineOperator
from .problem import Problem
from .scales import power_of_two, typical_size

# The fields of a second-order problem. Unknown i has the rows 2i and 2i + 1.
POSITION, VELOCITY = 0, 1


def divided(problem: Problem) -> Problem:
    """The same equation with a constant mass, if that is θ(ε) M: θ divides all the rest."""
    if len(problem.mass) != 1 or not problem.mass.varies:
        return problem
    (divisor,), one = problem.mass.coefficients, constant(len(problem.domain))

    def divide(terms: AffineOperator[Any]) -> AffineOperator[Any]:
        keys = (one if key == divisor else Quotient(key, divisor) for key in terms.coefficients)
        return AffineOperator(dict(zip(keys, terms.values(), strict=True)))

    sums = {n: divide(getattr(problem, n)) for n in ("matrices", "mass", "damping", "source")}
    inputs = tuple(replace(each, vector=divide(each.vector)) for each in problem.inputs)
    return replace(problem, inputs=inputs, **sums)  # type: ignore[arg-type]


def frequency_of(problem: Problem) -> float:
    """Roughly the highest frequency of a second-order problem. Collective."""
    mass = typical_size(problem, problem.mass) or 1.0
    return float(2 * np.sqrt(typical_size(problem, problem.matrices)) / np.sqrt(mass))


def first_order(problem: Problem, rate: float) -> Problem:
    """u' = r w and M w' = (f − K u) / r − C w, with each u_i beside its w_i. Collective.

    The rate r is a power of two.
    """
    layout, one = problem.layout, constant(len(problem.domain))
    doubled = Layout(layout.comm, tuple(2 * start for start in layout.starts))
    identity = sparse.eye(layout.local_size, layout.size, layout.owned.start, SCALAR, "csr")
    # The positions get a mass of the size of M, so that a solver meets one scale.
    unit = power_of_two(typical_size(problem, problem.mass) or 1.0)

    def placed(terms: Any, row: int, column: int, factor: float) -> list[tuple[Any, Matrix]]:
        return [(k, _placed(A, doubled, row, column, factor)) for k, A in terms.items()]

    def field(terms: AffineOperator[Any], row: int, factor: float) -> list[tuple[Any, Any]]:
        return [(k, np.kron(b, factor * np.eye(2)[row])) for k, b in terms.items()]

    matrices = placed({one: identity}, POSITION, VELOCITY, unit * rate)
    matrices += placed(problem.matrices, VELOCITY, POSITION, -1 / rate)
    matrices += placed(problem.damping, VELOCITY, VELOCITY, -1.0)
    mass = placed(problem.mass, VELOCITY, VELOCITY, 1.0)
    if len(mass) == 1 and isinstance(mass[0][1], PETSc.Mat):
        mass[0][1].getPythonContext().elsewhere = unit
    elif mass:
        mass += placed({one: identity}, POSITION, POSITION, unit)
    initial = field(problem.initial, POSITION, 1.0) + field(problem.velocity, VELOCITY, 1 / rate)
    inputs = (
        replace(i, vector=_added(field(i.vector, VELOCITY, 1 / rate))) for i in problem.inputs
    )
    outputs = problem.outputs_transposed
    return replace(
        problem,
        layout=doubled,
        order=1,
        matrices=_added(matrices),
        mass=_added(mass),
        damping=_added([]),
        initial=_added(initial),
        velocity=_added([]),
        source=_added(field(problem.source, VELOCITY, 1 / rate)),
        inputs=tuple(inputs),
        outputs_transposed=None if outputs is None else _in_rows(outputs, POSITION),
    )


def _added(terms: list[tuple[Coefficient, Any]]) -> AffineOperator[Any]:
    """Shell matrices cannot be added, so each gets its own spelling of the coefficient."""
    total: dict[Coefficient, Any] = {}
    for key, term in terms:
        while key in total and any(isinstance(each, PETSc.Mat) for each in (term, total[key])):
            key = Product((key,))
        total[key] = total[key] + term if key in total else term
    return AffineOperator(total)


def _placed(matrix: Matrix, doubled: Layout, row: int, column: int, factor: float) -> Matrix:
    """`factor` times the matrix, from one field to another."""
    if isinstance(matrix, PETSc.Mat):
        return shell_of(_PlacedShell(matrix, doubled, row, column, factor), doubled)
    entries = factor * matrix.data, 2 * matrix.indices.astype(np.int64) + column, matrix.indptr
    return _in_rows(sparse.csr_matrix(entries, (matrix.shape[0], doubled.size)), row)


def _in_rows(matrix: sparse.csr_matrix, field: int) -> sparse.csr_matrix:
    starts: NDArray[Any] = np.repeat(matrix.indptr, 2)[1 - field :][: 2 * matrix.shape[0] + 1]
    return sparse.csr_matrix(
        (matrix.data, matrix.indices, starts), (2 * matrix.shape[0], matrix.shape[1])
    )


@dataclass
class _PlacedShell:
    mat: PETSc.Mat
    doubled: Layout
    row: int
    column: int
    factor: float
    # The diagonal in the rows of the other field.
    elsewhere: float = 0.0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        right, left = self.mat.createVecs()
        try:
            right.array[:] = x.array_r[self.column :: 2]
            with user_code(self.doubled):
                self.mat.mult(right, left)
            y.array[:] = self.elsewhere * x.array_r
            y.array[self.row :: 2] = self.factor * left.array_r
        finally:
            right.destroy()
            left.destroy()
