"""Bound how the errors of a second-order system grow, by its energy.

Let u' = r v and v' = K u + C v. If a positive diagonal D makes D S symmetric and semidefinite,
with S = −r K, then vᵀD v + uᵀD S u / r² grows only as C lets it. That energy bounds v, and u is
the integral of r v.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._small.families import Family, range_of_monomial
from .._small.ranges import Powers
from .rows import adjoint, row_sums
from .second_order import SecondOrder
from .symmetriser import symmetriser

# A bound that overrates a typical error by more than this costs more blocks than a probe would.
MOST_OVERRATED = 16.0
# The clock ends before this.
_LONGEST = 2.0


@dataclass(frozen=True)
class Energy:
    """After a time s, an error e has at most the 2-norm exp(log_norm s) drifted(s) ‖weights e‖."""

    weights: NDArray[Any]
    log_norm: float
    drift: tuple[float, float]


def drifted(drift: Any, spans: Any) -> Any:
    """The factor for the positions, which start at drift[0] and move at drift[1]."""
    return np.hypot(1, drift[0] + drift[1] * spans)


def energy_of(
    layout: Layout,
    terms: dict[Powers, sparse.csr_matrix],
    families: tuple[Family, ...],
    form: SecondOrder,
) -> Energy | None:
    """None if there is no such bound, or no useful one. Collective."""
    comm, rate = layout.comm, abs(form.rate)
    springs = any(np.any(term.indices & 1 == form.position) for k, term in terms.items() if any(k))
    if not 0 < rate * _LONGEST < MOST_OVERRATED or largest(comm, springs):
        return None
    nodes = Layout(comm, tuple(start // 2 for start in layout.starts))
    S = _stiffness(nodes, terms[min(terms)], form)
    found = symmetriser(nodes, S, adjoint(nodes, S))
    if found is None:
        return None
    D, skew = found
    # Gershgorin's discs. What S lacks of being symmetric and semidefinite acts as a force.
    sums, diagonal = row_sums(S), S.diagonal(nodes.owned.start)
    lack = largest(comm, skew) + max(largest(comm, sums + skew - diagonal - abs(diagonal)), 0)
    frequency = max(np.sqrt(largest(comm, sums) + 2 * lack), rate)
    log_norm = np.sqrt(lack) + max(largest(comm, _damping(layout, terms, families, form)), 0)
    drift = rate / frequency, rate
    overrated = np.sqrt(largest(comm, D)) * drifted(drift, _LONGEST)
    if not np.log(overrated) + log_norm * _LONGEST <= np.log(MOST_OVERRATED):
        return None
    weights = np.repeat(np.sqrt(D), 2)
    weights[form.position :: 2] *= frequency / rate
    return Energy(weights, float(log_norm), drift)


def _stiffness(nodes: Layout, constant: sparse.csr_matrix, form: SecondOrder) -> sparse.csr_matrix:
    """S, from the entries in the columns of positions. Only the rows of velocities have any."""
    is_kept = (constant.indices & 1 == form.position) & (constant.data != 0)
    starts = np.append(0, np.cumsum(is_kept, dtype=constant.indptr.dtype))[constant.indptr[::2]]
    entries = -form.rate * constant.data[is_kept].real, constant.indices[is_kept] >> 1, starts
    return sparse.csr_matrix(entries, (nodes.local_size, nodes.size))


def _damping(
    layout: Layout,
    terms: dict[Powers, sparse.csr_matrix],
    families: tuple[Family, ...],
    form: SecondOrder,
) -> NDArray[Any]:
    """The largest real part of each entry of C, over the unit set."""
    total = np.zeros(layout.local_size // 2)
    for powers, term in terms.items():
        entries = term.diagonal(layout.owned.start)[1 - form.position :: 2].real
        lowest, highest = range_of_monomial(families, powers) or (-1, 1)
        total += np.maximum(lowest * entries, highest * entries)
    return total
