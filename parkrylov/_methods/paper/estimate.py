"""The a posteriori error estimate of section 4, with a floor for rounding."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._krylov.residual import ROUNDOFF
from ..._linalg.norms import vector_norm
from ..._small.apriori import Norms, remainder_linear
from .basis import Basis, series

# A block of this size has successors that underflow.
_NEAR_UNDERFLOW = 1e-270


def error_terms(
    basis: Basis,
    scale: float,
    t: float,
    points: NDArray[Any],
    phi: NDArray[Any],
    norms: Norms | None,
) -> NDArray[Any]:
    """The Krylov estimate, the truncation term and the rounding, by points. Collective.

    `phi` is that of the steps in question. Without `norms` there is no truncation term.
    """
    steps, terms = len(phi), np.zeros((3, len(points)))
    with np.errstate(all="ignore"):
        # Without the bound, the blocks past those of the solution stand for the remainder.
        blocks = _error_blocks(basis, t, phi)[:, : steps if norms else None]
        terms[0] = [vector_norm(basis.layout, series(blocks, scale * eps)) for eps in points]
        if norms:
            terms[1] = [remainder_linear(norms, abs(t), eps, steps) for eps in points]
        terms[2] = _rounding(basis, t, phi, scale * abs(points))
    return np.nan_to_num(terms, nan=inf, posinf=inf)


def _error_blocks(basis: Basis, t: float, phi: NDArray[Any]) -> NDArray[Any]:
    """t h_{p+1,p} (e_pᵀφ_1 q_{p+1} + e_pᵀφ_2 t L q_{p+1}), the first two terms of Saad's series.

    `phi` is that of p steps. The basis is one step ahead, and so holds L q_{p+1}. Collective.
    """
    p = len(phi)
    if basis.steps <= p:
        return np.zeros((basis.layout.local_size, 1))
    weights = t * phi[-1, 2] * basis.H[: p + 2, p]
    weights[p] += phi[-1, 1]
    return basis.combination(t * basis.H[p, p - 1] * weights)


def _rounding(basis: Basis, t: float, phi: NDArray[Any], radii: NDArray[Any]) -> NDArray[Any]:
    """An estimate of the rounding in the Taylor series at each |x|, whose terms may cancel."""
    p = len(phi)
    # φ_1 is the mean of the coordinates over time, and remembers those that have decayed.
    sizes = abs(phi[:, :2]).max(axis=1)
    spread = abs(t) * np.linalg.norm(basis.H[: p + 1, :p], axis=0).max(initial=0)
    blocks = basis.block_sizes(sizes)
    is_lost = blocks < _NEAR_UNDERFLOW * max(basis.initial_norm, 1)
    blocks *= np.where(is_lost, 1, ROUNDOFF * (8 + spread))
    if basis.steps == p:
        # A breakdown drops what looks like rounding beside ‖L q‖, but |x|^ℓ may magnify it.
        blocks = np.append(blocks, np.full(basis.degree, ROUNDOFF * spread * sizes[-1]))
    return np.polyval(blocks[::-1], radii)
