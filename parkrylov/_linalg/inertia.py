"""What the growth bounds need to know of a mass matrix M(x), against its diagonal D at x = 0."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.multipliers import Multiplier
from .corners import Corners, in_rows_times, weighted
from .sparse_rows import entries_where, row_sums, with_adjoint, with_data
from .spectrum import Spectrum
from .symmetriser import symmetriser

# Of a row's sum, what rounding may leave of M − Mᴴ.
_SKEW = 1e-13
# The share by which the bound on the least eigenvalue may fall short.
_LOOSENESS = 0.15
# Of that eigenvalue: a bound that needs no better one, and a value that is of no use.
_LEAST_BY_DISCS, _SINGULAR = 0.2, 1e-6
# Row sums of D⁻¹M beyond the first may come of the units, and do if scaling shrinks them so much.
_USUAL_SUM, _SHRUNK = 8.0, 2.0
# Rows that need a larger factor to become symmetric do not merely differ in their units.
_LARGEST_FACTOR = 1e100


@dataclass(frozen=True)
class Inertia:
    """Every call is collective."""

    layout: Layout
    diagonal: NDArray[Any]
    # M and D, or else D^(−½) M D^(−½) and ones. With no terms, M is that diagonal.
    terms: AffineOperator[Multiplier]
    metric: NDArray[Any]
    # How much larger D⁻¹M is in the user's units than in the norm of D, if that matters.
    stretch: float = 1.0
    # Whether M and D are the user's only up to a factor for each row.
    is_symmetrised: bool = False

    @classmethod
    def of(
        cls, layout: Layout, diagonal: NDArray[Any], terms: AffineOperator[Multiplier]
    ) -> "Inertia | None":
        """None unless the diagonal is positive, and some scaling of the rows makes M Hermitian."""
        is_unfit = bool(np.any(diagonal.imag) or np.any(diagonal.real <= 0))
        if largest(layout.comm, is_unfit or any(key.least is None for key in terms)):
            return None
        if inertia := cls._of_hermitian(layout, diagonal.real, terms):
            return inertia
        first = terms[min(terms, key=lambda key: bool(key.axes))]
        moduli = entries_where(with_data(first, abs(first.data)), first.data != 0)
        factors = symmetriser(layout, moduli)
        if factors is None or largest(layout.comm, factors) > _LARGEST_FACTOR:
            return None
        inertia = cls._of_hermitian(layout, factors * diagonal.real, in_rows_times(terms, factors))
        return inertia and replace(inertia, is_symmetrised=True)

    @classmethod
    def _of_hermitian(
        cls, layout: Layout, D: NDArray[Any], terms: AffineOperator[Multiplier]
    ) -> "Inertia | None":
        inertia, sums = cls(layout, D, terms, D), terms.mapped(row_sums)
        if (plain := largest(layout.comm, sum(sums.values()) / D)) > _USUAL_SUM:
            scaled = weighted(layout, in_rows_times(terms, 1 / D), np.sqrt(D))
            its_sums = scaled.mapped(row_sums)
            if (stretch := plain / largest(layout.comm, sum(its_sums.values()))) > _SHRUNK:
                inertia, sums = cls(layout, D, scaled, np.ones(len(D)), stretch), its_sums
        is_skew = False
        for key, term in inertia.terms.items():
            skew = 2 * row_sums(with_adjoint(layout, term, -1))
            is_skew |= bool(np.any(skew > _SKEW * sums[key]))
        return None if largest(layout.comm, is_skew) else inertia

    @property
    def has_own_units(self) -> bool:
        """Whether M couples unknowns whose units lie far apart, so that only its norm suits it."""
        return self.stretch > 1

    def condition(self, in_own_norm: bool) -> float:
        """About that of D⁻¹M(x), in the norm of D or in the user's units. It may be infinite."""
        if self.is_symmetrised and not in_own_norm:
            return np.inf
        least, most = self.interval
        return most / least * (1 if in_own_norm else self.stretch) if least else np.inf

    @cached_property
    def interval(self) -> tuple[float, float]:
        """It holds the eigenvalues of D⁻¹M(x). It starts at 0 if M(x) may not be definite."""
        if not self.terms:
            return 1.0, 1.0
        negated = self.terms.mapped(lambda M: with_data(M, -M.data))
        above = Corners.of(self.layout, self.terms, self.metric, hermitian=False)
        below = Corners.of(self.layout, negated, self.metric, hermitian=False)
        least = -below.by_discs()
        if least < _LEAST_BY_DISCS:
            spectra = (Spectrum(self.layout, matrix, self.metric) for matrix in below)
            rest = largest(self.layout.comm, below.rest / self.metric)
            least = max(least, -max(each.upper_bound(_is_settled) for each in spectra) - rest)
        return max(least, 0.0), above.by_discs()


def _is_settled(reached: float, bound: float) -> bool:
    """For −M."""
    return bound <= (1 - _LOOSENESS) * reached or reached > -_SINGULAR
