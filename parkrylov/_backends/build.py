"""From the matrices of a problem to a back end: the compiled one where that can be."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._errors import InputError
from .._linalg.bounds import Mass, OperatorBounds, Weighting, norm_of_moduli, operator_bounds
from .._linalg.inertia import Inertia
from .._linalg.mass import SINGULAR_MASS, SingularMass
from .._linalg.nodes import NodalSystem
from .._linalg.options import names_a_solver
from .._linalg.sparse_rows import by_rows, is_diagonal, row_sums, summed_moduli
from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._parallel.petsc import logged
from .._problem.affine import AffineOperator
from .._problem.fitting import Fits
from .._small.multipliers import Multiplier
from .compiled import kernel
from .compiled.backend import CompiledBackend
from .compiled.consistent import MOST_CONDITION, ConsistentBackend
from .compiled.numbering import in_levels
from .compiled.partition import well_distributed
from .petsc import PetscBackend
from .protocol import Backend
from .terms import Term
from .varying_mass import central_mass


class Setup:
    """`time_unit` · M⁻¹ A as a function of the x of `fits`, and its bounds. Collective.

    `weighting` and `tolerance` are as for `operator_bounds`. The `weights` serve where there are no
    entries to find them from. `tuned` allows the compiled back end.
    """

    @logged("Setup")
    def __init__(
        self,
        layout: Layout,
        matrices: AffineOperator[Any],
        fits: Fits,
        *,
        mass: AffineOperator[Any] | None = None,
        time_unit: float = 1.0,
        weighting: Weighting = Weighting.ENERGY,
        weights: NDArray[Any] | None = None,
        tolerance: float = 1.0,
        tuned: bool = True,
    ) -> None:
        none: AffineOperator[Any] = AffineOperator({})
        self._layout, mass = layout, mass or none
        self._terms, self._mass = _terms(matrices, fits, time_unit), _terms(mass, fits)
        # The error of the coefficients' fits, relative to the norm of the operator.
        self._misfit = fits.greatest_misfit(matrices) + fits.greatest_misfit(mass)
        self._system, self._inertia, self._cancellation = None, None, 1.0
        self.is_lumped, is_weighted = not mass, weighting and weights is not None
        self.bounds = (
            OperatorBounds(weights, Weighting.BALANCE) if is_weighted else OperatorBounds()
        )
        if matrices.has_shells or mass.has_shells:
            return
        central = (
            central_mass(layout, self._mass) if mass.varies else next(iter(mass.values()), None)
        )
        self.is_lumped = not mass or (not mass.varies and is_diagonal(layout, central))
        self._diagonal = diagonal = _regular_diagonal(layout, central, self.is_lumped)
        terms, self._cancellation = _centred_terms(layout, matrices, diagonal, fits, time_unit)
        of_mass = none if self.is_lumped or diagonal is None else fits.centred(mass)
        if diagonal is not None:
            self._inertia = Inertia.of(layout, diagonal, of_mass)
        system = None
        if self.is_lumped or self._inertia:
            system = NodalSystem.of(layout, terms, _divided(of_mass, diagonal))
            if tuned and all(layout.comm.allgather(kernel.library() is not None)):
                self._system = system = in_levels(well_distributed(system))
        if system and system.fields == 1:
            # The copy in the user's numbering can go.
            terms = system.parts[0]
        given = system, tolerance / self._cancellation, Mass(self.is_lumped, self._inertia)
        self.bounds = operator_bounds(layout, terms, weighting, *given)
        if self.bounds.norm and (
            errors := _fit_errors(layout, matrices, diagonal, fits, time_unit)
        ):
            share = norm_of_moduli(layout, errors, self.bounds.weights) / self.bounds.norm
            self._misfit = share + fits.greatest_misfit(mass)

    @logged("Setup")
    def backend(
        self,
        outputs_transposed: sparse.csr_matrix | None = None,
        options_prefix: str = "",
    ) -> Backend:
        """The compiled one where that can be."""
        layout, bounds = self._layout, self.bounds
        backend: Backend | None = None
        if self._system:
            given = self._diagonal, outputs_transposed, bounds
            if self.is_lumped:
                backend = CompiledBackend(layout, self._system, *given)
            elif (inertia := self._inertia) and not names_a_solver(options_prefix):
                in_own_norm = bounds.weighting == Weighting.ENERGY
                if inertia.condition(in_own_norm) <= MOST_CONDITION:
                    backend = ConsistentBackend(layout, self._system, *given, inertia.interval)
        if backend is None:
            parts = self._terms, self._mass, outputs_transposed
            backend = PetscBackend(layout, *parts, options_prefix, bounds)
        backend.misfit = self._misfit
        backend.product_error *= self._cancellation
        backend.product_error += self._misfit * backend.norm
        return backend


def _terms(operator: AffineOperator[Any], fits: Fits, factor: float = 1.0) -> list[Term]:
    terms = [
        Term(matrix, {key: factor * weight for key, weight in fits.of(coefficient).weights.items()})
        for coefficient, matrix in zip(operator.coefficients, operator.values(), strict=True)
    ]
    return [term for term in terms if term.weights]


def _fit_errors(
    layout: Layout,
    matrices: AffineOperator[Any],
    mass_diagonal: NDArray[Any] | None,
    fits: Fits,
    time_unit: float,
) -> AffineOperator[Multiplier]:
    """Entry by entry, the most that the fits change the operator. It has one term, or none."""
    errors = [fits.of(coefficient).error * time_unit for coefficient in matrices.coefficients]
    terms = {fits.one: summed_moduli(layout, errors, matrices.values())} if any(errors) else {}
    return _divided(AffineOperator(terms), mass_diagonal)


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


def _divided(
    terms: AffineOperator[Any], diagonal: NDArray[Any] | None, in_place: bool = False
) -> AffineOperator[Any]:
    return (
        terms
        if diagonal is None
        else terms.mapped(lambda A: by_rows(np.divide, A, diagonal, in_place))
    )


@np.errstate(over="ignore", invalid="ignore")
def _centred_terms(
    layout: Layout,
    matrices: AffineOperator[Any],
    mass_diagonal: NDArray[Any] | None,
    fits: Fits,
    time_unit: float,
) -> tuple[AffineOperator[Multiplier], float]:
    """The nonzero terms in x, and the factor by which their entries cancelled."""
    terms = fits.centred(matrices, time_unit)
    inverse = 1.0 if mass_diagonal is None else 1 / abs(mass_diagonal)
    before = sum(
        (row_sums(matrix) * inverse).sum() * abs(time_unit) * fits.of(coefficient).size
        for coefficient, matrix in zip(matrices.coefficients, matrices.values(), strict=True)
    )
    terms = _divided(terms, mass_diagonal, in_place=True)
    sizes = [row_sums(term).sum() for term in terms.values()]
    before, *after = summed(layout.comm, np.array([before, *sizes], float))
    if not np.isfinite(before + sum(after)):
        raise InputError("t times A(ε) overflows on this range; narrow it, or rescale the problem")
    nonzero = {key: terms[key] for key, size in zip(terms, after, strict=True) if size}
    return AffineOperator(nonzero), before / sum(after) if nonzero else 1.0
