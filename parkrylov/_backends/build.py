"""From the matrices of a problem to a back end: the compiled one where that can be."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._linalg.bounds import OperatorBounds, Weighting, operator_bounds
from .._linalg.mass import SINGULAR_MASS, SingularMass
from .._linalg.nodes import NodalSystem
from .._linalg.sparse_rows import is_diagonal, with_data
from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._parallel.petsc import Matrix, logged
from .._problem.affine import AffineOperator
from .._small.centring import monomial_in_x
from .._small.families import family_of
from .._small.growth import GrowthBound
from .._small.ranges import Domain
from .compiled import kernel
from .compiled.backend import CompiledBackend
from .compiled.partition import well_distributed
from .petsc import PetscBackend, Term
from .protocol import Backend


def build_backend(
    layout: Layout,
    matrices: AffineOperator,
    domain: Domain,
    *,
    mass: Matrix | None = None,
    outputs_transposed: sparse.csr_matrix | None = None,
    time_unit: float = 1.0,
    weighting: Weighting = Weighting.ENERGY,
    tolerance: float = 1.0,
    tuned: bool = True,
    options_prefix: str = "",
) -> Backend:
    """For `time_unit` · M⁻¹ A(ε), with ε centred and scaled to `domain`. Collective.

    `weighting` and `tolerance` are as for `operator_bounds`.
    """
    with logged("Setup"):
        backend: Backend | None = None
        bounds, cancellation = OperatorBounds(), 1.0
        if not matrices.has_shells and not isinstance(mass, PETSc.Mat):
            is_lumped = mass is None or is_diagonal(layout, mass)
            diagonal = _regular_diagonal(layout, mass, is_lumped)
            terms, cancellation = _centred_terms(layout, matrices, diagonal, domain, time_unit)
            system = NodalSystem.of(layout, terms) if is_lumped else None
            is_compiled = tuned and all(layout.comm.allgather(kernel.library() is not None))
            if system and is_compiled:
                system = well_distributed(system)
            families = tuple(map(family_of, domain))
            tolerance /= cancellation
            bounds = operator_bounds(layout, terms, families, weighting, system, tolerance)
            if not is_lumped:
                # M's diagonal stood in for M: good for scales, but it proves nothing.
                bounds = replace(bounds, growth=GrowthBound())
            elif system and is_compiled:
                backend = CompiledBackend(
                    layout, list(terms), system, diagonal, outputs_transposed, bounds
                )
        if backend is None:
            polynomials = [
                Term(matrix, {k: time_unit * w for k, w in monomial_in_x(domain, powers).items()})
                for powers, matrix in matrices.items()
            ]
            backend = PetscBackend(
                layout, polynomials, mass, outputs_transposed, options_prefix, bounds
            )
        backend.product_error *= cancellation
        return backend


def _regular_diagonal(layout: Layout, mass: Any, is_lumped: bool) -> NDArray[Any] | None:
    """This rank's part of the diagonal of M, if there is an M and no zero on it."""
    if mass is None:
        return None
    diagonal = mass.diagonal(layout.owned.start)
    if not largest(layout.comm, diagonal == 0) > 0:
        return diagonal
    if is_lumped:
        raise SingularMass(SINGULAR_MASS)
    return None


@np.errstate(over="ignore", invalid="ignore")
def _centred_terms(
    layout: Layout,
    matrices: AffineOperator,
    mass_diagonal: NDArray[Any] | None,
    domain: Domain,
    time_unit: float,
) -> tuple[AffineOperator, float]:
    """The nonzero coefficients in x, and the factor by which their entries cancelled."""
    if mass_diagonal is not None:
        matrices = matrices.mapped(
            lambda A: with_data(A, A.data / np.repeat(mass_diagonal, np.diff(A.indptr)))
        )
    terms = matrices.centred(domain, time_unit)
    before = sum(
        abs(matrix.data).sum() * abs(time_unit * weight)
        for powers, matrix in matrices.items()
        for weight in monomial_in_x(domain, powers).values()
    )
    sizes = [abs(term.data).sum() for term in terms.values()]
    before, *after = summed(layout.comm, np.array([before, *sizes], float))
    if not np.isfinite(before):
        raise InputError("t times A(ε) overflows on this range; narrow it, or rescale the problem")
    nonzero = {powers: terms[powers] for powers, size in zip(terms, after, strict=True) if size}
    return AffineOperator(nonzero), before / sum(after) if nonzero else 1.0
