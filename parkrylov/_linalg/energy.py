"""Bound how the errors of a wave grow, by its energy.

Let u' = r v and M v' = K u + C v, where M is Hermitian and definite, and S = −r K Hermitian and
semidefinite. Then vᴴM v + uᴴS u / r² grows only as C lets it. That energy bounds v, and u is the
integral of r v. With no M, a positive diagonal that makes S symmetric takes its place. It may
depend on x, as a `RowScaling` does.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .._small.growth import GrowthBound
from .._small.multipliers import Multiplier
from .corners import Corners, in_rows_times, weighted
from .inertia import Inertia
from .nodes import NodalSystem
from .scaling import RowScaling, symmetrisers
from .sparse_rows import adjoint, row_sums, with_adjoint, with_data

# The root of the ratio of two masses, beyond which their weights would hide the rounding.
MOST_OVERRATED = 1e4
# The rate of growth in τ that a stiffness may bring by not being symmetric.
_MOST_SKEW = 0.5
# Products with the stiffness that its proof may take, for each radian of the highest frequency in
# the time that a slight growth takes for a factor e. The growth estimator costs about as much.
_MOST_STEPS = 2.5


@dataclass(frozen=True)
class Energy:
    """Every call is collective."""

    # For the user's rows.
    weights: NDArray[Any]
    rate: float
    frequency: float
    # −S, what it lacks of being Hermitian, and C.
    stiffness: Corners
    skew: float
    damping: Corners
    # What the rows of K and C have been divided by, if anything.
    scaling: RowScaling | None

    @classmethod
    def of(cls, wave: NodalSystem, inertia: Inertia | None) -> "Energy | None":
        """For terms that have been divided by the diagonal of M. None if S is not symmetric."""
        nodes, comm, rate = wave.nodes, wave.nodes.comm, abs(wave.rate)
        stiffness, damping = (
            wave.parts[0].mapped(lambda K: with_data(K, K.data * wave.rate)),
            wave.parts[1],
        )
        for masses, scaling in _masses(wave, inertia):
            D = masses = masses * largest(comm, 1 / masses)
            if inertia and inertia.has_own_units:
                # Row sums would mix the units, so the masses go into the unknowns.
                stiffness, damping = (weighted(nodes, A, np.sqrt(D)) for A in (stiffness, damping))
                D = np.ones(len(D))
            terms = in_rows_times(scaling.removed(stiffness) if scaling else stiffness, D)
            skew = largest(comm, _skew_sums(nodes, terms) / D)
            if np.sqrt(skew) <= _MOST_SKEW and largest(comm, D) <= MOST_OVERRATED**2:
                sums = sum(map(row_sums, stiffness.values()), np.zeros(nodes.local_size))
                frequency = max(np.sqrt(largest(comm, sums) + 2 * skew), rate)
                weights = wave.to_user(np.outer(np.sqrt(masses), [frequency / rate, 1]))
                losses = in_rows_times(scaling.removed(damping) if scaling else damping, D)
                S, C = Corners.of(nodes, terms, D), Corners.of(nodes, losses, D)
                return cls(weights, rate, frequency, S, skew, C, scaling)
        return None

    @property
    def overrating(self) -> float:
        """How much larger than its weighted norm the rounding looks after a unit of time."""
        least, most = self.scaling.interval if self.scaling else (1.0, 1.0)
        return float(np.hypot(1, self.rate) * np.sqrt(most / least))

    @property
    def drift(self) -> GrowthBound:
        """How errors grow if the energy does not. It proves nothing yet."""
        return GrowthBound(np.inf, float(self.rate / self.frequency), self.rate)

    def rates(self, slight: float) -> tuple[float, float]:
        """Bounds on the rates at which the stiffness and the damping can make the energy grow."""
        lack, gain = self.stiffness.by_discs(), self.damping.by_discs()
        if gain > slight:
            gain = min(gain, self.damping.by_lanczos(slight))
        if lack > slight**2:
            steps = _MOST_STEPS * self.frequency / slight
            lack = min(lack, self.stiffness.by_lanczos(slight**2, steps))
        return float(np.sqrt(max(lack, 0) + self.skew)), max(gain, 0.0)


def _masses(
    wave: NodalSystem, inertia: Inertia | None
) -> Iterator[tuple[NDArray[Any], RowScaling | None]]:
    """The diagonals to try, by nodes."""
    nodes = wave.nodes
    yield wave.from_user(inertia.diagonal)[:, 1] if inertia else np.ones(nodes.local_size), None
    if not wave.mass:
        yield from symmetrisers(nodes, wave.parts[0])


def _skew_sums(nodes: Layout, terms: AffineOperator[Multiplier]) -> NDArray[Any]:
    """Bounds on the rows of S − Sᴴ."""
    sums = np.zeros(nodes.local_size)
    for key, S in terms.items():
        if key.least is None:
            sums += row_sums(S) + row_sums(adjoint(nodes, S))
        else:
            sums += 2 * row_sums(with_adjoint(nodes, S, -1))
    return sums
