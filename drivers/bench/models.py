"""A case as PETSc objects, and the cheapest way for a rival to get A(ε) from them."""

import pickle
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from drivers import advection, public_models, user_models, wave
from drivers.model import Model, matrix_from_rows, vector_from_rows

from .cases import Case, UserCase

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


@dataclass(kw_only=True)
class _Wave(Model):
    """A wave in any order of its unknowns."""

    # Which of this rank's rows are velocities.
    velocities: NDArray[np.bool_]


def assemble(case: Case, comm: Any, symmetrised: bool = False) -> Model:
    """Collective. `symmetrised` is for a public model; see `without_fixed_columns`."""
    if isinstance(case, UserCase):
        return _without_mass(case, comm)
    if case.data is not None:
        system = stiff_system(case)
        return _distributed(without_fixed_columns(system) if symmetrised else system, comm)
    if case.name == "advection":
        return advection.assemble(case.grid, comm=comm)
    return wave.assemble(case.grid, gamma1=1.0 if np.ndim(case.eps) == 1 else None, comm=comm)


def stiff_system(case: Case) -> public_models.System:
    assert case.data is not None
    if case.name in public_models.NAMES:
        return public_models.system(case.name, case.data)
    return pickle.loads(case.data.read_bytes())


def stored(path: Path) -> tuple[user_models.System, NDArray[Any]]:
    """The system of a `UserCase`, and its rows in their new order."""
    return pickle.loads(path.read_bytes())


def without_fixed_columns(system: public_models.System) -> public_models.System:
    """The same solution, with no coupling to unknowns that a Dirichlet condition holds at 0.

    This makes the thermal block symmetric, so that a rival can use Cholesky's factorisation.
    """
    pattern = abs(system.mass) + sum(map(abs, system.matrices))
    fixed = (pattern.getnnz(axis=1) == 1) & (system.source == 0)

    def cut(A: sparse.csr_matrix) -> sparse.csr_matrix:
        return (A @ sparse.diags(1.0 - fixed) + sparse.diags(fixed * A.diagonal())).tocsr()

    return replace(system, matrices=list(map(cut, system.matrices)), mass=cut(system.mass))


def balancing(stack: ExitStack, model: Model, wanted: bool) -> PETSc.Vec:
    """The diagonal of a D that makes a wave's D⁻¹AD nearly normal; else ones. Collective."""
    diagonal = owned(stack, model.u0.duplicate())
    diagonal.set(1.0)
    if wanted and model.fields == wave.FIELDS:
        stiffness = next(iter(model.terms.values())).norm(PETSc.NormType.INFINITY)
        interleaved = slice(wave.VELOCITY, None, len(wave.FIELDS))
        diagonal.array[model.velocities if isinstance(model, _Wave) else interleaved] = np.sqrt(
            stiffness
        )
    return diagonal


def pencil(
    stack: ExitStack, model: Model, diagonal: PETSc.Vec | None = None
) -> tuple[PETSc.Mat, Callable[..., None]]:
    """A matrix, and `form(eps, a=1, m=0)`, which sets it to D⁻¹(a A(ε) + m M)D. Collective.

    The terms are padded to one pattern, so that forming is a few passes over the values.
    """
    terms = [*model.terms.values(), *([] if model.mass is None else [model.mass])]
    A = owned(stack, terms[0].copy())
    for term in terms[1:]:
        A.axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    padded = [owned(stack, A.duplicate()) for _ in terms]
    for full, term in zip(padded, terms, strict=True):
        full.axpy(1.0, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    if diagonal is not None:
        inverse = owned(stack, diagonal.copy())
        inverse.reciprocal()
        for full in padded:
            full.diagonalScale(inverse, diagonal)

    def form(eps: Any, a: float = 1.0, m: float = 0.0) -> None:
        weights = [a * np.prod(np.power(eps, powers)) for powers in model.terms]
        A.zeroEntries()
        for weight, full in zip([*weights, m], padded, strict=False):
            A.axpy(weight, full, SAME)

    return A, form


def owned(stack: ExitStack, thing: Any) -> Any:
    stack.callback(thing.destroy)
    return thing


def _without_mass(case: UserCase, comm: Any) -> Model:
    """u' = M⁻¹A(ε) u for a diagonal M, in the case's order."""
    system, order = stored(case.path)
    order = order if case.renumbered else np.arange(len(order))
    rows = np.array_split(order, comm.size)[comm.rank]
    mass = np.ones(len(order)) if system.mass is None else system.mass.diagonal()
    divide = sparse.diags(1 / mass[rows])
    matrices = [matrix_from_rows(divide @ A[rows][:, order], comm) for A in system.A]
    u0 = vector_from_rows(system.u0[rows], comm)
    if system.velocities is None:
        return Model(matrices, u0)
    return _Wave(matrices, u0, fields=wave.FIELDS, velocities=system.velocities[rows])


def _distributed(system: public_models.System, comm: Any) -> Model:
    b = system.source
    rows = slice(*(len(b) * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
    outputs = system.outputs if comm.rank == 0 else system.outputs[:0]
    return Model(
        [matrix_from_rows(A[rows], comm) for A in system.matrices],
        vector_from_rows(0 * b[rows], comm),
        mass=matrix_from_rows(system.mass[rows], comm),
        source=vector_from_rows(b[rows], comm),
        outputs=matrix_from_rows(outputs, comm, len(b[rows])),
    )
