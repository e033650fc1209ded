"""Prove how fast the errors of M c' = A(x) c can grow, where the matrices allow it.

All is collective. `terms` are those of D⁻¹A, where D is the diagonal of M. A `slight` rate of
growth is not worth a finer bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.growth import GrowthBound
from .._small.multipliers import Multiplier
from .corners import Corners, in_rows_times, weighted
from .energy import Energy
from .inertia import Inertia
from .scaling import symmetrisers
from .sparse_rows import adjoint


def of_wave(energy: Energy, inertia: Inertia | None, slight: float) -> tuple[GrowthBound, bool]:
    """The bound, and whether any growth that it leaves open is largest at a corner."""
    mass = energy.scaling or inertia
    least, most = mass.interval if mass else (1.0, 1.0)
    if not least:
        return GrowthBound(), False
    of_stiffness, of_damping = energy.rates(slight * least / 2)
    log_norm = of_stiffness / np.sqrt(least) + of_damping / least
    bound = replace(
        energy.drift, log_norm=float(log_norm), factor=float(np.sqrt(max(most, 1) / least))
    )
    return bound, of_damping / least <= slight and not energy.scaling


def by_discs(layout: Layout, terms: AffineOperator[Multiplier]) -> GrowthBound:
    """In the 2-norm, with no M."""
    return GrowthBound(Corners.of(layout, terms).by_discs())


def dissipative(
    layout: Layout,
    terms: AffineOperator[Multiplier],
    weights: Any,
    inertia: Inertia | None,
    slight: float,
) -> GrowthBound:
    """In the inner product of M, whose weights these then are. With no `inertia`, in theirs."""
    least, most = inertia.interval if inertia else (1.0, 1.0)
    if not least:
        return GrowthBound()
    if inertia and not inertia.has_own_units:
        corners = Corners.of(layout, in_rows_times(terms, weights**2), weights**2)
    else:
        corners = Corners.of(layout, weighted(layout, terms, weights))
    return GrowthBound(_rate(corners, least, slight), factor=float(np.sqrt(most / least)))


def symmetrised(
    layout: Layout, terms: AffineOperator[Multiplier], slight: float, most_factor: float
) -> Iterator[GrowthBound]:
    """In inner products of their own, as that of 1/κ is for u' = κ Δu, if M is diagonal."""
    for D, scaling in symmetrisers(layout, terms):
        least, most = scaling.interval if scaling else (1.0, 1.0)
        if (factor := float(np.sqrt(largest(layout.comm, D) * most / least))) < most_factor:
            scaled = in_rows_times(scaling.removed(terms) if scaling else terms, D)
            yield GrowthBound(_rate(Corners.of(layout, scaled, D), least, slight), factor=factor)


def monotone(
    layout: Layout, terms: AffineOperator[Multiplier], weights: NDArray[Any] | None
) -> GrowthBound:
    """In the 1-norm, as for a Markov chain, or in the ∞-norm, if M is diagonal.

    The squares of the weights are the masses, which the 1-norm counts.
    """
    masses = np.ones(layout.local_size) if weights is None else weights**2
    columns = in_rows_times(terms, masses).mapped(partial(adjoint, layout))
    rate = min(
        Corners.of(layout, columns, masses, hermitian=False).by_discs(),
        Corners.of(layout, terms, hermitian=False).by_discs(),
    )
    return GrowthBound(rate, factor=float(np.sqrt(summed(layout.comm, masses.sum()))))


def _rate(corners: Corners, least: float, slight: float) -> float:
    """In an inner product that is at least `least` times their metric."""
    if (rate := corners.by_discs()) > slight * least:
        rate = min(rate, corners.by_lanczos(slight * least))
    return max(rate, 0.0) / least
