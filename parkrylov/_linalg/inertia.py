"""What the growth bounds need to know of a mass matrix M(x), against its diagonal D at x = 0."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.multipliers import Multiplier
from .corners import Corners
from .sparse_rows import row_sums, with_adjoint, with_data
from .spectrum import Spectrum

# Of a row's sum, what rounding may leave of M − Mᴴ.
_SKEW = 1e-13
# The share by which the bound on the least eigenvalue may fall short.
_LOOSENESS = 0.15
# Of that eigenvalue: a bound that needs no better one, and a value that is of no use.
_LEAST_BY_DISCS, _SINGULAR = 0.2, 1e-6


@dataclass(frozen=True)
class Inertia:
    """Every call is collective."""

    layout: Layout
    diagonal: NDArray[Any]
    # With none, M is that diagonal.
    terms: AffineOperator[Multiplier]

    @classmethod
    def of(
        cls, layout: Layout, diagonal: NDArray[Any], terms: AffineOperator[Multiplier]
    ) -> "Inertia | None":
        """None unless M is Hermitian, with a positive diagonal."""
        is_unfit = bool(np.any(diagonal.imag) or np.any(diagonal.real <= 0))
        for key, term in terms.items():
            skew = 2 * row_sums(with_adjoint(layout, term, -1))
            is_unfit |= key.least is None or bool(np.any(skew > _SKEW * row_sums(term)))
        return None if largest(layout.comm, is_unfit) else cls(layout, diagonal.real, terms)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """It holds the eigenvalues of D⁻¹M(x). It starts at 0 if M(x) may not be definite."""
        if not self.terms:
            return 1.0, 1.0
        negated = self.terms.mapped(lambda M: with_data(M, -M.data))
        above = Corners.of(self.layout, self.terms, self.diagonal, hermitian=False)
        below = Corners.of(self.layout, negated, self.diagonal, hermitian=False)
        least = -below.by_discs()
        if least < _LEAST_BY_DISCS:
            spectra = (Spectrum(self.layout, matrix, self.diagonal) for matrix in below)
            rest = largest(self.layout.comm, below.rest / self.diagonal)
            least = max(least, -max(each.upper_bound(_is_settled) for each in spectra) - rest)
        return max(least, 0.0), above.by_discs()


def _is_settled(reached: float, bound: float) -> bool:
    """For −M."""
    return bound <= (1 - _LOOSENESS) * reached or reached > -_SINGULAR
