"""Bound how the errors of a wave grow, by its energy.

Let u' = r v and v' = K u + C v. If a positive diagonal D makes D S symmetric and semidefinite,
with S = −r K, then vᵀD v + uᵀD S u / r² grows only as C lets it. That energy bounds v, and u is
the integral of r v.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest
from .._small.growth import GrowthBound
from .gershgorin import log_norm_bound
from .nodes import NodalSystem
from .sparse_rows import adjoint, row_sums, with_data
from .symmetriser import symmetriser

# A bound that overrates a typical error by more than this costs more blocks than an estimate would.
MOST_OVERRATED = 16.0
# The scaled time ends before this.
_LONGEST = 2.0


def energy_bound(wave: NodalSystem) -> tuple[NDArray[Any], GrowthBound] | None:
    """Weights for the user's rows, and the bound in their norm; None if not useful. Collective."""
    nodes, comm, rate = wave.nodes, wave.nodes.comm, abs(wave.rate)
    stiffness, damping = wave.parts
    if rate * _LONGEST >= MOST_OVERRATED or not stiffness or any(key.axes for key in stiffness):
        return None
    (K,) = stiffness.values()
    if largest(comm, np.iscomplexobj(K.data) and K.data.imag.any()):
        return None
    S = with_data(K, -wave.rate * K.data.real)
    if (found := symmetriser(nodes, S, adjoint(nodes, S))) is None:
        return None
    D, skew = found
    # Gershgorin's discs. What S lacks of being symmetric and semidefinite acts as a force.
    sums, diagonal = row_sums(S), S.diagonal(nodes.owned.start)
    lack = largest(comm, skew) + max(largest(comm, sums + skew - diagonal - abs(diagonal)), 0)
    frequency = max(np.sqrt(largest(comm, sums) + 2 * lack), rate)
    log_norm = np.sqrt(lack) + max(log_norm_bound(nodes, damping, np.sqrt(D)), 0)
    bound = GrowthBound(float(log_norm), float(rate / frequency), rate)
    if not np.log(largest(comm, D)) / 2 + bound.logarithm(_LONGEST) <= np.log(MOST_OVERRATED):
        return None
    return wave.to_user(np.outer(np.sqrt(D), [frequency / rate, 1])), bound
