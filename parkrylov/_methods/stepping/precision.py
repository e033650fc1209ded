"""Choose the blocks of a leap that are small enough for single precision, and count their rounding.

With several parameters most blocks are that small. As singles they take half the memory and time.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.packing import SINGLES_A_REGISTER, Packing
from ..._blocks.recurrence import Norms
from ..._krylov.newton import IN_THE_SUM, MOST_STEPS, Newton
from ..._parallel.petsc import SCALAR
from .engine import Engine

_COARSER = float(np.finfo(np.float32).eps / np.finfo(float).eps)
# Shares of the allowance: what the choice aims at, and what fails the leap. With the leap's other
# limits that stays below 2, as a run to a time that was not kept needs.
_AIM, _LIMIT = 0.2, 0.4
# The most that blocks are expected to grow in one passage.
_STEEPEST = 30.0
# Narrower rows stay in registers as doubles, and gain nothing.
_FEWEST_BLOCKS, _FEWEST_SINGLES = 36, 2 * SINGLES_A_REGISTER
# Within this factor of 1, the weights and the operator's norm keep clear of a single's range.
_MODERATE = 1e6


def allows_singles(engine: Engine) -> bool:
    """The source and the outputs read the vectors as doubles. Collective."""
    operator = engine.operator
    if SCALAR.kind == "c" or engine.source or engine.outputs_transposed is not None:
        return False
    weights = operator.survey.weights
    scales = np.append(operator.norm, [] if weights is None else weights)
    is_moderate = bool(np.all((scales < _MODERATE) & (scales * _MODERATE > 1)))
    return all(engine.layout.comm.allgather(is_moderate))


class Precision:
    """For a leap of this `span` and `allowed` error. `peak` bounds its polynomials."""

    def __init__(
        self, newton: Newton, product_error: float, span: float, allowed: float, peak: float
    ) -> None:
        self._newton, self._product_error = newton, product_error
        self._factor, self._allowed = _COARSER * peak, allowed
        # The error for singles of norm 1 in each vector. These add up as squares.
        self._costs = self._factor * newton.rounding_costs(span, product_error)
        # The norm of the singles in each vector so far.
        self._sizes: list[float] = []
        # The error from sums that began in double precision and went on in single.
        self._in_sums = 0.0
        # The largest norm that the blocks from each one on have had.
        self._tails = np.zeros(0)
        # So many blocks have been too large at some time.
        self._large = 1

    def begin(self, block_norms: NDArray[Any], blocks: int) -> Packing:
        """For a first vector with these norms, in a cap of so many blocks."""
        self._watch(block_norms)
        # If it has no small block, nothing shows that those beyond it will be small.
        packing = self.packing(blocks) if self._large < len(block_norms) else Packing(blocks)
        self._sizes.append(float(np.linalg.norm(block_norms[packing.precise :])))
        return packing

    def enter(self, norms: Norms) -> None:
        self._sizes += norms.singles.tolist()
        # The vectors of a passage differ much in size, and the last may not be typical.
        typical, last = np.sqrt(np.mean(norms.singles**2)), norms.singles[-1]
        self._watch(norms.last_blocks * (typical / last if last else 1.0))

    def lower(self, in_vector: float, in_targets: float) -> None:
        """Blocks with these norms, in the last vector and in the sums, turn into singles."""
        self._sizes[-1] = float(np.hypot(self._sizes[-1], in_vector))
        self._in_sums += self._factor * float(IN_THE_SUM) * in_targets

    def packing(self, blocks: int) -> Packing:
        singles = (blocks - self._large) // SINGLES_A_REGISTER * SINGLES_A_REGISTER
        is_worth_it = blocks >= _FEWEST_BLOCKS and singles >= _FEWEST_SINGLES
        return Packing(blocks, singles if is_worth_it else 0)

    @property
    def has_failed(self) -> bool:
        sizes = np.array(self._sizes[:MOST_STEPS])
        spent = np.linalg.norm(self._costs[: len(sizes)] * sizes) + self._in_sums
        return not spent <= _LIMIT * self._allowed

    def errors(self, spans: NDArray[Any]) -> NDArray[Any]:
        sizes = np.array(self._sizes[:MOST_STEPS])
        in_steps = self._newton.rounding(spans, sizes, self._product_error) if sizes.any() else 0
        return (self._factor * in_steps + self._in_sums) * (spans > 0)

    def _watch(self, block_norms: NDArray[Any]) -> None:
        """Note which blocks would be too large, if the vectors to come had these."""
        to_come = np.linalg.norm(self._costs[len(self._sizes) :])
        tails = np.sqrt(np.cumsum(block_norms[::-1] ** 2))[::-1]
        before = np.pad(self._tails, (0, len(tails) - len(self._tails)))
        self._tails = np.maximum(tails, before)
        # A tail that has passed its largest size so far is taken to go on growing.
        trends = self._tails / np.maximum(before, self._tails / _STEEPEST + np.finfo(float).tiny)
        expected = tails * (trends if before.any() else 1)
        too_large = np.flatnonzero(to_come * expected > _AIM * self._allowed)
        self._large = max(self._large, int(too_large.max(initial=0)) + 1)
