"""What the entries of assembled matrices prove: a balanced norm, and bounds in that norm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest, summed
from .._parallel.exchange import Halo
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.growth import GrowthBound
from .._small.multipliers import Multiplier
from . import growth
from .energy import MOST_OVERRATED, Energy
from .inertia import Inertia
from .nodes import NodalSystem
from .sparse_rows import with_data

# Balancing ends when a sweep gains under a tenth, or on a small matrix when several have.
_BALANCING_SWEEPS, _PATIENCE, _FEW_ROWS = 200, 8, 5000
# Balancing must shrink the operator by this factor to be worth a weighted norm.
_WORTHWHILE = 4.0
_LARGEST_WEIGHT = 2.0**200
# A norm or a bound serves for a tolerance of so many times the rounding, as it overrates that.
_ABOVE_ROUNDING = 10.0
# Exponential growth over the run: what a proof aims at, and the most that makes it of use. A bound
# that allows no more than the last serves with any weighting, since an estimate would too.
_AIMED_GROWTH, USEFUL_GROWTH, _TIGHT = 5.0, 8.0, 2.0


class Weighting(IntEnum):
    """Where the weights of the norm come from, the plainest first.

    `ENERGY` stands for the norms and the looser bounds that a proof of the growth may need.
    """

    NONE, BALANCE, ENERGY = 0, 1, 2


@dataclass(frozen=True)
class OperatorBounds:
    """Bounds on A(x) over the whole unit set, in the norm ‖`weights` · u‖."""

    # At least 1, so that the weighted norm bounds the 2-norm. None stands for all ones.
    weights: NDArray[Any] | None = None
    weighting: Weighting = Weighting.NONE
    norm: float = 0.0
    # The share of the entries' total size that is negative diagonal: ½ for diffusion, 0 for waves.
    # None if there were no entries to look at.
    damping: float | None = None
    growth: GrowthBound = GrowthBound()
    # The norm of the terms that vary.
    variation: float = 0.0
    # Whether any growth that is not proven is largest at a corner of the multipliers' box.
    is_convex: bool = False
    # It finds `growth` and `is_convex`, in up to some hundred products. It holds the matrices.
    proof: Callable[["OperatorBounds", float], "OperatorBounds"] | None = None

    def proven(self, span: float) -> "OperatorBounds":
        """With all that can be shown of the growth over this time. Collective."""
        return self.proof(replace(self, proof=None), span) if self.proof else self


@dataclass(frozen=True)
class Mass:
    """`inertia` is None if there is no M, or no Hermitian one with a positive diagonal."""

    is_lumped: bool = True
    inertia: Inertia | None = None


def operator_bounds(
    layout: Layout,
    terms: AffineOperator[Multiplier],
    weighting: Weighting,
    system: NodalSystem | None = None,
    tolerance: float = 1.0,
    mass: Mass | None = None,
) -> OperatorBounds:
    """The bounds on a polynomial in x, with weights up to the given kind. Collective.

    The terms have been divided by the diagonal of M, and `system` is the same by nodes. Weights
    and crude bounds make the rounding look larger, so they are not taken for a relative
    `tolerance` that is near it.
    """
    comm, mass = layout.comm, mass or Mass()
    may_prove = weighting == Weighting.ENERGY and (mass.is_lumped or mass.inertia is not None)
    wave = system if may_prove and system and system.fields == 2 else None
    energy = Energy.of(wave, mass.inertia) if wave else None

    def room_above_rounding(weights: Any, norm: float) -> float:
        rounding = (
            norm * np.finfo(float).eps / 2 * (1 if weights is None else largest(comm, weights))
        )
        return float(tolerance / _ABOVE_ROUNDING / rounding) if rounding else np.inf

    with Halo(layout, terms.values()) as halo:
        magnitudes, found = _Magnitudes(terms, halo), None
        if energy:
            rows, _, norm = magnitudes.sums(energy.weights)
            if room_above_rounding(energy.weights, norm) > np.hypot(1, energy.rate):
                proof = partial(_with_energy, energy, mass.inertia)
                found = OperatorBounds(energy.weights, Weighting.ENERGY, norm, proof=proof)
        if not found:
            weights, rows, norm = _balance(magnitudes, _BALANCING_SWEEPS if weighting else 0)
            kind, inertia = Weighting.NONE if weights is None else Weighting.BALANCE, None
            if may_prove and mass.inertia:
                of_mass = np.sqrt(mass.inertia.diagonal * largest(comm, 1 / mass.inertia.diagonal))
                its_rows, _, its_norm = magnitudes.sums(of_mass)
                is_mild = (
                    its_norm <= _WORTHWHILE * norm and largest(comm, of_mass) <= MOST_OVERRATED
                )
                if is_mild and room_above_rounding(of_mass, its_norm) > 1:
                    weights, rows, norm = of_mass, its_rows, its_norm
                    kind, inertia = Weighting.ENERGY, mass.inertia
            room = room_above_rounding(weights, norm) if may_prove else 0.0
            proof = partial(_with_first_order, layout, terms, Mass(mass.is_lumped, inertia), room)
            found = OperatorBounds(weights, kind, norm, proof=proof)
        weights = np.ones(layout.local_size) if found.weights is None else found.weights
        variation = magnitudes.sums(weights, varying=True)[2]
    constant = next((term for key, term in terms.items() if not key.axes), None)
    trace = 0.0 if constant is None else constant.diagonal(layout.owned.start).real.sum()
    trace, total = summed(comm, np.array([trace, rows.sum()]))
    return replace(found, damping=-trace / (total or 1), variation=variation)


def _with_energy(
    energy: Energy, inertia: Inertia | None, bounds: OperatorBounds, span: float
) -> OperatorBounds:
    bound, is_convex = growth.of_wave(energy, inertia, np.log(_AIMED_GROWTH) / span)
    return replace(bounds, growth=bound, is_convex=is_convex)


def _with_first_order(
    layout: Layout,
    terms: AffineOperator[Multiplier],
    mass: Mass,
    most_overrated: float,
    bounds: OperatorBounds,
    span: float,
) -> OperatorBounds:
    if not (mass.is_lumped or mass.inertia):
        return bounds
    bound = growth.dissipative(
        layout, terms, bounds.weights, mass.inertia, np.log(_AIMED_GROWTH) / span
    )
    if bound.logarithm(span) <= np.log(_TIGHT):
        return replace(bounds, growth=bound)
    if not most_overrated:
        return bounds
    most = np.log(USEFUL_GROWTH) / span
    if mass.is_lumped and bound.log_norm > most:
        crude = growth.monotone(layout, terms, bounds.weights)
        if crude.log_norm <= most and crude.factor < most_overrated:
            bound = crude
    is_useful = bound.log_norm <= most
    return replace(bounds, growth=bound, weighting=Weighting.ENERGY) if is_useful else bounds


class _Magnitudes:
    """The sum over the terms of their entries' moduli, which bounds |A(x)| entry by entry."""

    def __init__(self, terms: AffineOperator, halo: Halo) -> None:
        self.halo = halo
        self._terms = terms.mapped(lambda term: halo.localised(with_data(term, abs(term.data))))

    def sums(
        self, weights: NDArray[Any], varying: bool = False
    ) -> tuple[NDArray[Any], NDArray[Any], float]:
        """The weighted sums of the rows and of the columns, and a bound on the norm."""
        halo, comm = self.halo, self.halo.layout.comm
        inverse = 1 / halo.extend(weights)
        terms = [term for key, term in self._terms.items() if key.axes or not varying]
        rows = weights * sum((term @ inverse for term in terms), np.zeros(len(weights)))
        folded = halo.fold(sum((term.T @ weights for term in terms), np.zeros(len(inverse))))
        columns = folded / weights
        return rows, columns, np.sqrt(largest(comm, rows)) * np.sqrt(largest(comm, columns))


def _balance(magnitudes: _Magnitudes, sweeps: int) -> tuple[Any, NDArray[Any], float]:
    """Weights that even out row and column sums, with the row sums and the norm that result.

    This is Osborne's iteration, for all rows at once and therefore at half the step. The
    diagonal counts, so that a triangular matrix is not scaled without end.
    """
    layout = magnitudes.halo.layout
    weights = np.ones(layout.local_size)
    rows, columns, norm = plain_rows, _, plain_norm = magnitudes.sums(weights)
    best, idle = (weights, rows, norm), 0
    for _ in range(sweeps):
        step = np.divide(columns, rows, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
        trial = weights * np.sqrt(np.sqrt(step))
        trial = np.minimum(trial * largest(layout.comm, 1 / trial), _LARGEST_WEIGHT)
        weights, (rows, columns, norm), idle = trial, magnitudes.sums(trial), idle + 1
        if norm < 0.9 * best[2]:
            best, idle = (weights, rows, norm), 0
        if idle >= (_PATIENCE if layout.size <= _FEW_ROWS else 1):
            break
    return best if best[2] * _WORTHWHILE < plain_norm else (None, plain_rows, plain_norm)
