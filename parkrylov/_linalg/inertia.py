"""What the growth bounds need to know of a mass matrix M(x), against its diagonal D at x = 0."""

from dataclasses import dataclass
from functools import cached_property
from operator import neg
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.multipliers import Multiplier
from .corners import Corners
from .sparse_rows import adjoint, row_sums
from .spectrum import Spectrum

# Of a row's sum, what rounding may leave of M − Mᴴ.
_SKEW = 1e-13
# The share by which the bound on the least eigenvalue may fall short.
_LOOSENESS = 0.2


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
            skew = row_sums(term - adjoint(layout, term))
            is_unfit |= key.least is None or bool(np.any(skew > _SKEW * row_sums(term)))
        return None if largest(layout.comm, is_unfit) else cls(layout, diagonal.real, terms)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """It holds the eigenvalues of D⁻¹M(x). It starts at 0 if M(x) may not be definite."""
        if not self.terms:
            return 1.0, 1.0
        above = Corners.of(self.layout, self.terms, self.diagonal)
        below = Corners.of(self.layout, self.terms.mapped(neg), self.diagonal)
        least = -below.by_discs()
        if least < _LOOSENESS:
            spectra = (Spectrum(self.layout, matrix, self.diagonal) for matrix in below)
            rest = largest(self.layout.comm, below.rest / self.diagonal)
            least = max(least, -max(each.negative_bound(_LOOSENESS) for each in spectra) - rest)
        return max(least, 0.0), above.by_discs()
