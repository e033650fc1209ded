"""Eliminate the fixed rows: u = w + Σ ℓ_j(ε) g_j(t), where w is zero in those rows.

The lift ℓ_j holds the values of wall j in its rows, and zero elsewhere. w has the size and the
layout of u, and solves an equation of the same form. All is collective.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import largest, on_root
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, Matrix, as_mat, local_rows, new_vec, product, user_code
from .._parallel.shells import shell_of
from .._results.lift import Weights, least_norm
from .._small.coefficients import Coefficient, constant
from .._small.signals import Signal
from .._small.variables import middle
from .affine import AffineOperator
from .problem import Input, Problem, System
from .scales import typical_size


def eliminated(problem: Problem) -> Problem:
    """The problem for w, whose tolerance keeps the promise on u."""
    layout, fixed = problem.layout, problem.fixed
    if fixed is None:
        return problem

    def free(terms: AffineOperator[Any]) -> AffineOperator[Any]:
        return terms.mapped(lambda rows: rows * ~fixed)

    def emptied(terms: AffineOperator[Any]) -> AffineOperator[Any]:
        return terms.mapped(lambda matrix: _emptied(layout, fixed, matrix))

    source = list(free(problem.source).items())
    inputs = [replace(each, vector=free(each.vector)) for each in problem.inputs]
    # A result that was loaded without its shell matrices computes no further state.
    for wall in () if problem.matrices.is_missing else problem.walls:
        if wall.signal is None:
            source += forces(problem, wall, 0).items()
        else:
            inputs += _driving(problem, wall, wall.signal)
    rtol, atol = _tolerances(problem)
    return replace(
        problem,
        matrices=emptied(problem.matrices),
        mass=_filled(problem, fixed, emptied(problem.mass)),
        damping=emptied(problem.damping),
        initial=free(problem.initial),
        velocity=free(problem.velocity),
        source=_added(layout, source),
        inputs=tuple(inputs),
        rtol=rtol,
        atol=atol,
        fixed=None,
        walls=(),
    )


def forces(system: System, wall: Input, time_order: int) -> AffineOperator[Any]:
    """What multiplies that derivative of a wall's signal on the right of the free rows."""
    assert system.fixed is not None
    layout, sign = system.layout, 1 if (system.order, time_order) == (1, 0) else -1
    sums = [system.matrices, *[system.damping] * (system.order - 1), system.mass]
    terms = (
        (key.times(factor), sign * product(layout, matrix, values) * ~system.fixed)
        for key, matrix in sums[time_order].items()
        for factor, values in wall.vector.items()
    )
    return _added(layout, terms)


def lift_terms(system: System) -> tuple[Weights, NDArray[Any]]:
    """The weight of each term of all lifts, and this rank's rows of those terms. Not collective."""
    keys = tuple((key, wall.signal) for wall in system.walls for key in wall.vector)
    columns = [rows for wall in system.walls for rows in wall.vector.values()]
    names = tuple(wall.name for wall in system.walls for _ in wall.vector)
    return Weights(keys, names), np.stack(columns, axis=1)


def lift_factor(system: System, vectors: NDArray[Any]) -> NDArray[Any]:
    """The R for which ‖Σ c_j ℓ_j‖ is ‖R c‖, from this rank's rows of the ℓ_j."""
    factors = system.layout.comm.allgather(np.linalg.qr(vectors, "r") if len(vectors) else vectors)
    return np.asarray(np.linalg.qr(np.vstack(factors), "r"))


def _driving(system: System, wall: Input, signal: Signal) -> Iterator[Input]:
    """The inputs by which a wall's signal and its derivatives drive the free rows."""
    vectors = [forces(system, wall, k) for k in range(system.order + 1)]
    while vectors and not vectors[-1]:
        vectors.pop()
    for k, vector in enumerate(vectors):
        if k and signal.impulses.any():
            raise InputError(
                f"the signal of {wall.name} in fixed jumps at t = "
                f"{signal.edges[signal.impulses != 0][0]:.12g}, and the mass matrix passes its "
                "second derivative on to the free rows; make it continuous, for example with a "
                "short ramp, or lump the mass matrix"
            )
        signal = signal.derivative() if k else signal
        if vector and (signal.series.any() or signal.impulses.any()):
            yield Input(wall.name + "'" * k, vector, signal)


def _tolerances(problem: Problem) -> tuple[float, float]:
    """‖u‖ is at least ‖w‖ and at least the norm of the lift, so each may claim half of `rtol`."""
    if not problem.walls:
        return problem.rtol, problem.atol
    weights, vectors = lift_terms(problem)
    factor = lift_factor(problem, vectors)
    least = on_root(problem.layout.comm, lambda: least_norm(weights, factor, problem.domain))
    rtol = problem.rtol / 2 if least else problem.rtol
    return rtol, problem.atol + rtol * least


def _added(layout: Layout, terms: Iterable[tuple[Coefficient, Any]]) -> AffineOperator[Any]:
    """With like terms added, and without those that are zero."""
    total: dict[Coefficient, Any] = {}
    for key, rows in terms:
        total[key] = total.get(key, 0) + rows
    return AffineOperator({k: v for k, v in total.items() if largest(layout.comm, abs(v)) > 0})


def _filled(problem: Problem, fixed: NDArray[Any], mass: AffineOperator[Any]) -> Any:
    """M with the typical size of its eigenvalues on the diagonal of the fixed rows."""
    if not mass or mass.is_missing:
        return mass
    layout, point = problem.layout, middle(problem.domain)[None]
    # The coefficient of a lone term cannot vanish, and M stays a multiple of one matrix.
    key = next(iter(mass)) if len(mass) == 1 else constant(len(problem.domain))
    entry = (typical_size(problem, mass, ~fixed) or 1.0) / (key.values(point)[0] or 1.0)
    entry = layout.comm.bcast(entry.real if np.isreal(entry) else entry)
    term = mass.get(key)
    if isinstance(term, PETSc.Mat):
        return AffineOperator({**mass, key: shell_of(_Emptied(term, fixed, layout, entry), layout)})
    rows, shape = np.flatnonzero(fixed), (layout.local_size, layout.size)
    entries = np.full(len(rows), entry, SCALAR), (rows, rows + layout.owned.start)
    diagonal = sparse.csr_matrix(entries, shape)
    return AffineOperator({**mass, key: diagonal if term is None else term + diagonal})


def _emptied(layout: Layout, fixed: NDArray[Any], matrix: Matrix | None) -> Matrix | None:
    """Without the fixed rows and columns."""
    if matrix is None:
        return None
    if isinstance(matrix, PETSc.Mat):
        return shell_of(_Emptied(matrix, fixed, layout), layout)
    kept = new_vec(layout, ~fixed)
    with as_mat(layout, matrix) as mat:
        mat.diagonalScale(kept, kept)
        rows = local_rows(mat)
    kept.destroy()
    rows.eliminate_zeros()
    return rows


@dataclass(frozen=True)
class _Emptied:
    """A shell matrix whose fixed rows and columns hold only `diagonal`."""

    mat: PETSc.Mat
    fixed: NDArray[Any]
    layout: Layout
    diagonal: complex = 0.0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        free = x.copy()
        try:
            free.array[self.fixed] = 0
            with user_code(self.layout):
                self.mat.mult(free, y)
            y.array[self.fixed] = self.diagonal * x.array_r[self.fixed]
        finally:
            free.destroy()
