"""What a basis must keep apart, if the small model is to be regular and to keep its digits.

Rows fall into *blocks*, and each basis vector lies within one. A projection then keeps the empty
rows of M empty, and a huge rate out of the other equations. All functions are collective.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._linalg.sparse_rows import summed_moduli
from ..._parallel.exchange import Halo
from ..._parallel.petsc import SCALAR, as_mat, local_rows
from ..._small.exponential import EPSILON
from .pool import Job, Pool
from .system import Site, System

# The labels of blocks. From 1 up, they rise with each factor of `_SPAN` in a huge rate.
MULTIPLIERS, ALGEBRAIC, ORDINARY = -2, -1, 0
_SPAN, _MOST_SPANS = 1e4, 20
# A row whose couplings both ways are this much weaker than its diagonal has a mode to itself.
_ISOLATED = 1e-3
# So many roundings in the sum of a row still count as zero.
_ROUNDINGS = 8


class Constraints:
    """The equations of the multipliers, as the pencil at `site` has them."""

    def __init__(self, system: System, pool: Pool, site: Site) -> None:
        self._system, self._pool, self._site, pool.pinned = system, pool, site, site
        pairs = zip(system.rows, system.terms.coefficients, strict=True)
        varying = [np.diff(rows.indptr) * system.is_multiplier for rows, key in pairs if key.axes]
        self.is_constant = not system.peak(np.array(varying))

    def values(self, states: NDArray[Any]) -> NDArray[Any]:
        system = self._system
        return system.applied(system.pencil(self._site), states) * system.is_multiplier[:, None]

    def lift(self, values: NDArray[Any]) -> NDArray[Any]:
        """States that have these values."""
        return self._pool.solve([Job(self._site, values)])[0]


@dataclass(frozen=True)
class Structure:
    # The label of each of this rank's rows, and those that occur on any rank.
    labels: NDArray[Any]
    blocks: list[int]
    # Where constants are all but free: each term, and its adjoint, times the unit constant vector.
    constant_images: NDArray[Any] | None = None
    constraints: Constraints | None = None

    @classmethod
    def plain(cls, system: System) -> "Structure":
        return cls(np.full(system.layout.local_size, ORDINARY), [ORDINARY])


def structure_of(system: System, weights: NDArray[Any], stiffness: float, rtol: float) -> Structure:
    """`weights` are the largest of each term. Rounding is heeded only where it nears `rtol`."""
    if not system.assembled:
        return Structure.plain(system)
    labels = np.full(system.layout.local_size, ORDINARY)
    harmless = max(1e-3 * rtol / EPSILON, 1e6)
    is_rounded = stiffness**system.order > harmless
    if is_rounded:
        labels = _spans(system, weights, harmless)
    labels[~system.has_mass] = ALGEBRAIC
    labels[system.is_multiplier] = MULTIPLIERS
    counts = system.summed(np.bincount(labels - MULTIPLIERS, minlength=_MOST_SPANS + 3) * 1.0)
    blocks = (np.flatnonzero(counts) + MULTIPLIERS).tolist()
    is_plain = is_rounded and blocks == [ORDINARY]
    return Structure(labels, blocks, _constant_images(system) if is_plain else None)


def scales_of(system: System, weights: NDArray[Any]) -> NDArray[Any]:
    """About the pivots of this weighted sum of the terms: its diagonal, or a Schur complement's."""
    if not system.assembled:
        return np.ones(system.layout.local_size)
    scales = abs(weights) @ abs(system.diagonals)
    if system.has_multipliers:
        rows = summed_moduli(system.layout, weights, system.rows)
        with Halo(system.layout, [rows]) as halo:
            inverses = halo.extend(np.where(scales > 0, 1 / scales, 0))
        scales = np.where(scales > 0, scales, halo.localised(rows).copy().power(2) @ inverses)
    return np.where(scales > 0, scales, system.peak(scales) or 1.0)


def _spans(system: System, weights: NDArray[Any], harmless: float) -> NDArray[Any]:
    """For each row that is a penalty or a step of a decay chain, a label for its rate."""
    groups = system.terms.groups
    own, masses = (weights * (groups == p) @ abs(system.diagonals) for p in (0, system.order))
    rates = np.where(masses > 0, own / masses, 0)
    if not system.peak(rates) > harmless:
        return np.full(len(rates), ORDINARY)
    rows = summed_moduli(system.layout, weights * (groups == 0), system.rows)
    with as_mat(system.layout, rows) as mat:
        transpose = mat.transpose(PETSc.Mat())
        mutual = rows.multiply(abs(local_rows(transpose))).sqrt()
        transpose.destroy()
    is_isolated = np.asarray(mutual.sum(axis=1)).ravel() < (1 + _ISOLATED) * own
    is_huge = is_isolated & (rates > harmless)
    # Counted from the top, so that the rows of one penalty stay together.
    spans = np.log(system.peak(rates * is_huge) / np.where(is_huge, rates, 1)) // np.log(_SPAN)
    return np.where(is_huge, np.maximum(_MOST_SPANS - spans, 1), ORDINARY).astype(int)


def _constant_images(system: System) -> NDArray[Any] | None:
    """None unless most rows or columns of the lowest terms sum to zero, but for rounding.

    They do in a body that is insulated, and in a Markov chain. Such sums are taken to be zero, or
    their rounding would make the mean drift in a long run.
    """
    layout, lowest = system.layout, system.terms.groups == 0
    images = np.zeros((2, len(system.rows), layout.local_size), SCALAR)
    for k, rows in enumerate(system.rows):
        with Halo(layout, [rows]) as halo:
            # A copy, since scipy may sort the entries that it would share with the term.
            own = halo.localised(rows).copy()
            columns = [
                halo.fold(np.bincount(own.indices, data, own.shape[1]).astype(float))
                for data in (own.data.real, -own.data.imag, abs(own.data))
            ]
        sums = own @ np.ones(own.shape[1]), columns[0] + 1j * columns[1]
        sizes = abs(own) @ np.ones(own.shape[1]), columns[2]
        for side in range(2):
            kept = sums[side] * (abs(sums[side]) > _ROUNDINGS * EPSILON * sizes[side])
            images[side, k] = kept if SCALAR.kind == "c" else kept.real
    zeros = system.summed((~images[:, lowest].any(axis=1)).sum(axis=1) * 1.0)
    return images / np.sqrt(layout.size) if zeros.max() > layout.size / 2 else None
