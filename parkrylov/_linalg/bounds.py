"""What the entries of assembled matrices prove: a balanced norm, and bounds in that norm."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest, summed
from .._parallel.exchange import Halo
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.growth import GrowthBound
from .._small.multipliers import Multiplier
from .energy import energy_bound
from .gershgorin import log_norm_bound
from .nodes import NodalSystem
from .sparse_rows import with_data

_BALANCING_SWEEPS = 12
# Balancing must shrink the operator by this factor to be worth a weighted norm.
_WORTHWHILE = 4.0
_LARGEST_WEIGHT = 2.0**40
# An energy serves for a tolerance of so many times the rounding at its largest weight.
_ABOVE_ROUNDING = 10.0


class Weighting(IntEnum):
    """Where the weights of the norm come from, the plainest first."""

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


def operator_bounds(
    layout: Layout,
    terms: AffineOperator[Multiplier],
    weighting: Weighting,
    system: NodalSystem | None = None,
    tolerance: float = 1.0,
) -> OperatorBounds:
    """The bounds on a polynomial in x, with weights up to the given kind. Collective.

    `system` is the same polynomial by nodes. An energy's weights make the rounding look larger,
    so they are not taken for a relative `tolerance` that is near it.
    """
    comm = layout.comm
    wave = system if system and system.fields == 2 and weighting == Weighting.ENERGY else None
    energy = energy_bound(wave) if wave else None
    with Halo(layout, terms.values()) as halo:
        magnitudes = _Magnitudes(terms, halo)
        if energy:
            weights, growth = energy
            rows, _, norm = magnitudes.sums(weights)
            rounding = norm * np.finfo(float).eps / 2 * largest(comm, weights)
        if not energy or tolerance < _ABOVE_ROUNDING * rounding:
            balanced, rows, norm = _balance(magnitudes, _BALANCING_SWEEPS if weighting else 0)
            weights, growth = balanced, GrowthBound(log_norm_bound(layout, terms, balanced))
            weighting = Weighting.NONE if weights is None else Weighting.BALANCE
    constant = next((term for key, term in terms.items() if not key.axes), None)
    trace = 0.0 if constant is None else constant.diagonal(layout.owned.start).real.sum()
    trace, total = summed(comm, np.array([trace, rows.sum()]))
    return OperatorBounds(weights, weighting, norm, -trace / (total or 1), growth)


class _Magnitudes:
    """The sum over the terms of their entries' moduli, which bounds |A(x)| entry by entry."""

    def __init__(self, terms: AffineOperator, halo: Halo) -> None:
        self.halo = halo
        self._terms = [halo.localised(with_data(term, abs(term.data))) for term in terms.values()]

    def sums(self, weights: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], float]:
        """The weighted sums of the rows and of the columns, and a bound on the norm."""
        halo, comm = self.halo, self.halo.layout.comm
        inverse = 1 / halo.extend(weights)
        rows = weights * sum((term @ inverse for term in self._terms), np.zeros(len(weights)))
        folded = halo.fold(sum((term.T @ weights for term in self._terms), np.zeros(len(inverse))))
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
    for _ in range(sweeps):
        step = np.divide(columns, rows, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
        trial = weights * np.sqrt(np.sqrt(step))
        trial = np.minimum(trial * largest(layout.comm, 1 / trial), _LARGEST_WEIGHT)
        trial_rows, trial_columns, trial_norm = magnitudes.sums(trial)
        if not trial_norm < 0.9 * norm:
            break
        weights, rows, columns, norm = trial, trial_rows, trial_columns, trial_norm
    if not norm * _WORTHWHILE < plain_norm:
        return None, plain_rows, plain_norm
    return weights, rows, norm
