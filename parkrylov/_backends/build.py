"""From the matrices of a problem to a back end: the compiled one where that can be."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._errors import InputError
from .._linalg.bounds import Mass, OperatorBounds, Weighting, operator_bounds
from .._linalg.inertia import Inertia
from .._linalg.mass import SINGULAR_MASS, SingularMass
from .._linalg.nodes import NodalSystem
from .._linalg.sparse_rows import is_diagonal, with_data
from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._parallel.petsc import logged
from .._problem.affine import AffineOperator
from .._problem.fitting import Fits
from .._small.multipliers import Multiplier
from .compiled import kernel
from .compiled.backend import CompiledBackend
from .compiled.partition import well_distributed
from .petsc import PetscBackend
from .protocol import Backend
from .terms import Term
from .varying_mass import central_mass


def build_backend(
    layout: Layout,
    matrices: AffineOperator[Any],
    fits: Fits,
    *,
    mass: AffineOperator[Any] | None = None,
    outputs_transposed: sparse.csr_matrix | None = None,
    time_unit: float = 1.0,
    weighting: Weighting = Weighting.ENERGY,
    weights: NDArray[Any] | None = None,
    tolerance: float = 1.0,
    tuned: bool = True,
    options_prefix: str = "",
) -> Backend:
    """For `time_unit` · M⁻¹ A, as a function of the x of `fits`. Collective.

    `weighting` and `tolerance` are as for `operator_bounds`. The `weights` serve where there are no
    entries to find them from.
    """
    with logged("Setup"):
        backend: Backend | None = None
        mass, cancellation = mass or AffineOperator({}), 1.0
        is_weighted = weighting and weights is not None
        bounds = OperatorBounds(weights, Weighting.BALANCE) if is_weighted else OperatorBounds()
        mass_terms = _terms(mass, fits)
        if not matrices.has_shells and not mass.has_shells:
            central = (
                central_mass(layout, mass_terms) if mass.varies else next(iter(mass.values()), None)
            )
            is_lumped = central is None or (not mass.varies and is_diagonal(layout, central))
            diagonal = _regular_diagonal(layout, central, is_lumped)
            terms, cancellation = _centred_terms(layout, matrices, diagonal, fits, time_unit)
            system = NodalSystem.of(layout, terms)
            has_kernel = tuned and all(layout.comm.allgather(kernel.library() is not None))
            if is_lumped and has_kernel:
                system = well_distributed(system)
            inertia = None
            if diagonal is not None:
                inertia = Inertia.of(layout, diagonal, None if is_lumped else fits.centred(mass))
            tolerance /= cancellation
            bounds = operator_bounds(
                layout, terms, weighting, system, tolerance, Mass(is_lumped, inertia)
            )
            if is_lumped and has_kernel:
                backend = CompiledBackend(
                    layout, list(terms), system, diagonal, outputs_transposed, bounds
                )
        if backend is None:
            parts = _terms(matrices, fits, time_unit), mass_terms
            backend = PetscBackend(layout, *parts, outputs_transposed, options_prefix, bounds)
        misfits = (fits.of(each) for each in (*matrices.coefficients, *mass.coefficients))
        backend.misfit = max((fit.error / fit.size for fit in misfits if fit.size), default=0.0)
        backend.product_error = (
            backend.product_error + backend.misfit * bounds.norm
        ) * cancellation
        return backend


def _terms(operator: AffineOperator[Any], fits: Fits, factor: float = 1.0) -> list[Term]:
    terms = [
        Term(matrix, {key: factor * weight for key, weight in fits.of(coefficient).weights.items()})
        for coefficient, matrix in zip(operator.coefficients, operator.values(), strict=True)
    ]
    return [term for term in terms if term.weights]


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
    matrices: AffineOperator[Any],
    mass_diagonal: NDArray[Any] | None,
    fits: Fits,
    time_unit: float,
) -> tuple[AffineOperator[Multiplier], float]:
    """The nonzero terms in x, and the factor by which their entries cancelled."""
    if mass_diagonal is not None:
        matrices = matrices.mapped(
            lambda A: with_data(A, A.data / np.repeat(mass_diagonal, np.diff(A.indptr)))
        )
    terms = fits.centred(matrices, time_unit)
    before = sum(
        abs(matrix.data).sum() * abs(time_unit) * fits.of(coefficient).size
        for coefficient, matrix in zip(matrices.coefficients, matrices.values(), strict=True)
    )
    sizes = [abs(term.data).sum() for term in terms.values()]
    before, *after = summed(layout.comm, np.array([before, *sizes], float))
    if not np.isfinite(before):
        raise InputError("t times A(ε) overflows on this range; narrow it, or rescale the problem")
    nonzero = {key: terms[key] for key, size in zip(terms, after, strict=True) if size}
    return AffineOperator(nonzero), before / sum(after) if nonzero else 1.0
