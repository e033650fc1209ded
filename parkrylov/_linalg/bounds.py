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
    """`inertia` is None if there is no M, or none that `Inertia.of` takes."""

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

    The terms have been divided by the diagonal of M, and `system` is the same by nodes. Outside
    a wave it takes their place. Weights and crude bounds make the rounding look larger, so they are
    not taken for a relative `tolerance` that is near it, unless M needs them for its units.
    """
    comm, mass = layout.comm, mass or Mass()
    may_prove = weighting == Weighting.ENERGY and (mass.is_lumped or mass.inertia is not None)
    wave = system if may_prove and system and system.fields == 2 else None
    energy = Energy.of(wave, mass.inertia) if wave else None

    diagonal = mass.inertia.diagonal if may_prove and mass.inertia else None
    needs_weights = bool(mass.inertia and mass.inertia.has_own_units)
    # The system's own numbering may suit the cache and the ranks far better than the user's.
    nodal = system if system and system.fields == 1 else None
    if nodal:
        layout, terms = nodal.nodes, nodal.parts[0]
        diagonal = None if diagonal is None else nodal.from_user(diagonal)[:, 0]

    def room_above_rounding(sums: _Sums, spared: float = 1.0) -> float:
        heaviest = 1 if sums.weights is None else largest(comm, sums.weights)
        rounding = sums.norm * np.finfo(float).eps / 2 * heaviest
        return float(spared * tolerance / _ABOVE_ROUNDING / rounding) if rounding else np.inf

    with Halo(layout, terms.values()) as halo:
        magnitudes = _Magnitudes(terms, halo)
        sums = magnitudes.sums(energy.weights) if energy else None
        # Where r is small, as in SI units, the velocities outweigh the positions in the 2-norm too.
        spared = max(1 / energy.rate, 1) if energy else 1.0
        if (
            energy
            and sums
            and (needs_weights or room_above_rounding(sums, spared) > energy.overrating)
        ):
            kind, proof = Weighting.ENERGY, partial(_with_energy, energy, mass.inertia)
        else:
            sums, inertia = _balance(magnitudes, _BALANCING_SWEEPS if weighting else 0), None
            kind = Weighting.NONE if sums.weights is None else Weighting.BALANCE
            if diagonal is not None:
                weights = np.sqrt(diagonal * largest(comm, 1 / diagonal))
                of_mass = magnitudes.sums(weights)
                is_mild = largest(comm, weights) <= MOST_OVERRATED
                is_mild = is_mild and room_above_rounding(of_mass) > 1
                if of_mass.norm <= _WORTHWHILE * sums.norm and (is_mild or needs_weights):
                    sums, kind, inertia = of_mass, Weighting.ENERGY, mass.inertia
            room = room_above_rounding(sums) if may_prove else 0.0
            given = layout, terms, sums.weights, Mass(mass.is_lumped, inertia), room
            proof = partial(_with_first_order, *given)
    constant = next((term for key, term in terms.items() if not key.axes), None)
    trace = 0.0 if constant is None else constant.diagonal(layout.owned.start).real.sum()
    trace, total = summed(comm, np.array([trace, sums.rows.sum()]))
    found = nodal.to_user(sums.weights) if nodal and sums.weights is not None else sums.weights
    damping = -trace / (total or 1)
    return OperatorBounds(found, kind, sums.norm, damping, variation=sums.variation, proof=proof)


def norm_of_moduli(layout: Layout, terms: AffineOperator[Multiplier], weights: Any) -> float:
    """A bound in the weighted norm on Σ |A_i|. Collective."""
    with Halo(layout, terms.values()) as halo:
        given = np.ones(layout.local_size) if weights is None else weights
        return _Magnitudes(terms, halo).sums(given).norm


def _with_energy(
    energy: Energy, inertia: Inertia | None, bounds: OperatorBounds, span: float
) -> OperatorBounds:
    bound, is_convex = growth.of_wave(energy, inertia, np.log(_AIMED_GROWTH) / span)
    return replace(bounds, growth=bound, is_convex=is_convex)


def _with_first_order(
    layout: Layout,
    terms: AffineOperator[Multiplier],
    weights: NDArray[Any] | None,
    mass: Mass,
    most_overrated: float,
    bounds: OperatorBounds,
    span: float,
) -> OperatorBounds:
    if not (mass.is_lumped or mass.inertia):
        return bounds
    slight, most = np.log([_AIMED_GROWTH, USEFUL_GROWTH]) / span
    bound = growth.dissipative(layout, terms, weights, mass.inertia, slight)
    if bound.logarithm(span) <= np.log(_TIGHT):
        return replace(bounds, growth=bound)
    if not most_overrated:
        return bounds
    if mass.is_lumped and bound.log_norm > most:
        crude = growth.monotone(layout, terms, weights)
        if crude.log_norm <= most and crude.factor < most_overrated:
            bound, most_overrated = crude, crude.factor / USEFUL_GROWTH
        others = growth.symmetrised(layout, terms, slight, min(most_overrated, MOST_OVERRATED))
        bound = next((each for each in others if each.log_norm <= most), bound)
    is_useful = bound.log_norm <= most
    return replace(bounds, growth=bound, weighting=Weighting.ENERGY) if is_useful else bounds


@dataclass(frozen=True)
class _Sums:
    """Of the rows and of the columns with these weights, and the norms that they bound."""

    weights: NDArray[Any] | None
    rows: NDArray[Any]
    columns: NDArray[Any]
    norm: float
    variation: float


class _Magnitudes:
    """The sum over the terms of their entries' moduli, which bounds |A(x)| entry by entry."""

    def __init__(self, terms: AffineOperator, halo: Halo) -> None:
        self.halo = halo
        self._terms = terms.mapped(lambda term: halo.localised(with_data(term, abs(term.data))))

    def sums(self, weights: NDArray[Any]) -> _Sums:
        halo, comm, count = self.halo, self.halo.layout.comm, len(weights)
        inverse = 1 / halo.extend(weights)
        rows, columns, norms = np.zeros(count), np.zeros(count), []
        for varies in (True, False):
            for term in (term for key, term in self._terms.items() if bool(key.axes) == varies):
                rows += weights * (term @ inverse)
                columns += halo.fold(term.T @ weights) * inverse[:count]
            norms.append(np.sqrt(largest(comm, rows)) * np.sqrt(largest(comm, columns)))
        return _Sums(weights, rows, columns, norms[1], norms[0])


def _balance(magnitudes: _Magnitudes, sweeps: int) -> _Sums:
    """Weights that even out row and column sums.

    This is Osborne's iteration, for all rows at once and therefore at half the step. The
    diagonal counts, so that a triangular matrix is not scaled without end.
    """
    layout = magnitudes.halo.layout
    weights = np.ones(layout.local_size)
    best = latest = plain = magnitudes.sums(weights)
    idle = 0
    for _ in range(sweeps):
        rows, columns = latest.rows, latest.columns
        step = np.divide(columns, rows, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
        weights = weights * np.sqrt(np.sqrt(step))
        weights = np.minimum(weights * largest(layout.comm, 1 / weights), _LARGEST_WEIGHT)
        latest, idle = magnitudes.sums(weights), idle + 1
        if latest.norm < 0.9 * best.norm:
            best, idle = latest, 0
        if idle >= (_PATIENCE if layout.size <= _FEW_ROWS else 1):
            break
    return best if best.norm * _WORTHWHILE < plain.norm else replace(plain, weights=None)
