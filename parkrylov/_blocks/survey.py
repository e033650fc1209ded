"""What the entries of assembled matrices tell: a balanced norm, size, damping and growth."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.collective import largest, summed
from .._parallel.layout import Layout
from .._small.families import Family, range_of_monomial
from .._small.ranges import Powers
from .energy import energy_of
from .halo import Halo
from .rows import adjoint, row_sums, with_data
from .second_order import SecondOrder

_BALANCING_SWEEPS = 12
# Balancing must shrink the operator by this factor to be worth a weighted norm.
_WORTHWHILE = 4.0
_LARGEST_WEIGHT = 2.0**40
_MOST_CORNER_TERMS = 5


class Weighting(IntEnum):
    """The most that is tried for the weights. Files hold these numbers."""

    NONE, BALANCE, ENERGY = 0, 1, 2


@dataclass(frozen=True)
class Survey:
    """Facts on A(x) over the whole unit set, in the norm ‖`weights` · u‖."""

    # At least 1, so that the weighted norm bounds the 2-norm. None stands for all ones.
    weights: NDArray[Any] | None = None
    norm: float = 0.0
    # The size of what was summed to centre the range, which may have cancelled.
    entry_norm: float = 0.0
    # The share of the entries' total size that is negative diagonal: ½ for diffusion, 0 for waves.
    damping: float = 0.5
    # A bound on the logarithmic norm.
    log_norm: float = np.inf
    # If the bound is that of an energy, a further factor; see `drifted`.
    drift: tuple[float, float] = (0.0, 0.0)
    # There were no entries to look at.
    is_blind: bool = False


def survey(
    layout: Layout,
    terms: dict[Powers, sparse.csr_matrix],
    families: tuple[Family, ...],
    halo: Halo,
    *,
    cancellation: float,
    weighting: Weighting,
    second_order: SecondOrder | None = None,
) -> Survey:
    """Survey the polynomial Σ x^k terms[k], whose making lost the factor `cancellation`.

    Collective.
    """
    comm, shape = layout.comm, (layout.local_size, layout.local_size + halo.size)
    columns = {powers: halo.local_columns(term) for powers, term in terms.items()}
    sizes = [
        sparse.csr_matrix((abs(term.data), columns[powers], term.indptr), shape)
        for powers, term in terms.items()
    ]
    energy = None
    if second_order and weighting == Weighting.ENERGY:
        energy = energy_of(layout, terms, families, second_order)
    if energy:
        sums, _, norm = _measure(layout, sizes, halo, energy.weights)
        facts = Survey(energy.weights, log_norm=energy.log_norm, drift=energy.drift)
    else:
        weights, sums, norm = _balance(layout, sizes, halo, _BALANCING_SWEEPS if weighting else 0)
        weighted = terms if weights is None else _weighted(terms, columns, halo.extend(weights))
        facts = Survey(weights, log_norm=_log_norm(layout, weighted, families))
    constant = terms.get((0,) * len(families))
    trace = 0.0 if constant is None else constant.diagonal(layout.owned.start).real.sum()
    trace, total = summed(comm, np.array([trace, sums.sum()]))
    return replace(facts, norm=norm, entry_norm=norm * cancellation, damping=-trace / (total or 1))


def _weighted(
    terms: dict[Powers, sparse.csr_matrix],
    columns: dict[Powers, NDArray[Any]],
    extended: NDArray[Any],
) -> dict[Powers, sparse.csr_matrix]:
    """W A W⁻¹, with the weights of the local rows and then of the halo."""
    found = {}
    for powers, term in terms.items():
        of_rows = np.repeat(extended[: term.shape[0]], np.diff(term.indptr))
        found[powers] = with_data(term, term.data * of_rows / extended[columns[powers]])
    return found


def _measure(
    layout: Layout, sizes: list[sparse.csr_matrix], halo: Halo, weights: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any], float]:
    """The weighted sums of the rows and of the columns, and a bound on the norm."""
    inverse = 1 / halo.extend(weights)
    rows = weights * sum((size @ inverse for size in sizes), np.zeros(len(weights)))
    folded = halo.fold(sum((size.T @ weights for size in sizes), np.zeros(len(inverse))))
    columns = folded / weights
    norm = np.sqrt(largest(layout.comm, rows)) * np.sqrt(largest(layout.comm, columns))
    return rows, columns, norm


def _balance(
    layout: Layout, sizes: list[sparse.csr_matrix], halo: Halo, sweeps: int
) -> tuple[NDArray[Any] | None, NDArray[Any], float]:
    """Weights that even out row and column sums, with the row sums and the norm that result.

    This is Osborne's iteration, for all rows at once and therefore at half the step. The
    diagonal counts, so that a triangular matrix is not scaled without end.
    """
    measure = partial(_measure, layout, sizes, halo)
    weights = np.ones(layout.local_size)
    rows, columns, norm = plain_rows, _, plain_norm = measure(weights)
    for _ in range(sweeps):
        step = np.divide(columns, rows, out=np.ones_like(rows), where=(rows > 0) & (columns > 0))
        trial = weights * np.sqrt(np.sqrt(step))
        trial = np.minimum(trial * largest(layout.comm, 1 / trial), _LARGEST_WEIGHT)
        trial_rows, trial_columns, trial_norm = measure(trial)
        if not trial_norm < 0.9 * norm:
            break
        weights, rows, columns, norm = trial, trial_rows, trial_columns, trial_norm
    if not norm * _WORTHWHILE < plain_norm:
        return None, plain_rows, plain_norm
    return weights, rows, norm


def _log_norm(
    layout: Layout, terms: dict[Powers, sparse.csr_matrix], families: tuple[Family, ...]
) -> float:
    """Gershgorin's bound on the Hermitian part, which is convex in the values of the monomials.

    So the corners of their box decide. Past a few terms, and on a disc, the triangle inequality
    stands in.
    """
    first = layout.owned.start
    rest = np.zeros(layout.local_size)
    fixed = sparse.csr_matrix((layout.local_size, layout.size))
    varying: list[tuple[sparse.csr_matrix, tuple[int, int]]] = []
    for powers, term in terms.items():
        mirrored = adjoint(layout, term)
        ends = range_of_monomial(families, powers)
        if not any(powers):
            fixed = term + mirrored
        elif ends and len(varying) < _MOST_CORNER_TERMS:
            varying.append((term + mirrored, ends))
        else:
            rest += row_sums(term) + row_sums(mirrored)
    varying = [(part, ends) for part, ends in varying if part.nnz]
    bound = -np.inf
    for corner in product(*(ends for _, ends in varying)):
        total = fixed
        for value, (part, _) in zip(corner, varying, strict=True):
            total = total + value * part
        diagonal = total.diagonal(first).real
        discs = diagonal - abs(diagonal) + row_sums(total) + rest
        bound = max(bound, discs.max(initial=-np.inf))
    return largest(layout.comm, bound) / 2
