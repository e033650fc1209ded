"""From the matrices of a problem to its operator, on the tuned path where that can be."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import InputError
from .._linalg.mass import SINGULAR_MASS, diagonal_of
from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, Matrix, logged
from .._small.centring import centred, monomial_in_x
from .._small.families import family_of
from .._small.ranges import Domain, Powers
from . import kernel
from .halo import Halo
from .operator import Operator
from .plain import PlainOperator
from .rows import with_data
from .second_order import SecondOrder
from .survey import Survey, Weighting, survey
from .tuned import TunedOperator


def build_operator(
    layout: Layout,
    matrices: Any,
    domain: Domain,
    *,
    mass: Matrix | None = None,
    time_unit: float = 1.0,
    weighting: Weighting = Weighting.ENERGY,
    tuned: bool = True,
    options_prefix: str = "",
) -> Operator:
    """The operator of `time_unit` · M⁻¹ A(ε), with ε centred and scaled to `domain`. Collective."""
    with logged("Setup"):
        facts = Survey(is_blind=True)
        if not any(isinstance(matrix, PETSc.Mat) for matrix in (*matrices.values(), mass)):
            diagonal, is_all = (None, True) if mass is None else diagonal_of(layout, mass)
            if diagonal is not None and largest(layout.comm, diagonal == 0) > 0:
                if is_all:
                    raise InputError(SINGULAR_MASS)
                diagonal = None
            terms, cancellation = _centred_terms(layout, matrices, diagonal, domain, time_unit)
            second_order = SecondOrder.of(layout, terms) if is_all else None
            halo = Halo(layout, terms.values(), in_pairs=second_order is not None)
            families = tuple(map(family_of, domain))
            facts = survey(
                layout,
                terms,
                families,
                halo,
                cancellation=cancellation,
                weighting=weighting,
                second_order=second_order,
            )
            if not is_all:
                # M's diagonal stood in for M: good for scales, but it proves nothing.
                facts = replace(facts, log_norm=np.inf)
            elif tuned and all(layout.comm.allgather(kernel.library() is not None)):
                # The kernel's scratch is as wide as the couplings, so A = 0 needs a term too.
                zero = sparse.csr_matrix((layout.local_size, layout.size), dtype=SCALAR)
                terms = terms or {(0,) * len(domain): zero}
                return TunedOperator(layout, terms, halo, facts, diagonal, second_order)
        polynomials = [
            (matrix, {k: time_unit * value for k, value in monomial_in_x(domain, powers).items()})
            for powers, matrix in matrices.items()
        ]
        return PlainOperator(layout, polynomials, mass, options_prefix, facts)


@np.errstate(over="ignore", invalid="ignore")
def _centred_terms(
    layout: Layout,
    matrices: dict[Powers, Any],
    mass_diagonal: NDArray[Any] | None,
    domain: Domain,
    time_unit: float,
) -> tuple[dict[Powers, sparse.csr_matrix], float]:
    """The nonzero coefficients in x, and the factor by which their entries cancelled."""
    if mass_diagonal is not None:
        matrices = {powers: _rows_divided(m, mass_diagonal) for powers, m in matrices.items()}
    terms = centred(domain, matrices, time_unit)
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
    return nonzero, before / sum(after) if nonzero else 1.0


def _rows_divided(matrix: sparse.csr_matrix, divisors: NDArray[Any]) -> sparse.csr_matrix:
    return with_data(matrix, matrix.data / np.repeat(divisors, np.diff(matrix.indptr)))
