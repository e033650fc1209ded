"""Sum the many states inside a leap as stills, which may be off by a *leeway* in the 2-norm.

To add each vector to each of them would move far more memory than the steps do. So the vectors
are stashed as panels, and added in batches. The leeway is spent on single precision for
the small panels, and on leaving out small terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.panels import PANEL_BLOCKS, add_combinations, is_single, new_panels, take_apart
from ..._blocks.recurrence import PASSAGE_STEPS
from ..._blocks.vectors import padded
from ..._parallel.petsc import SCALAR
from ..._small.expansion import Expansion
from .cap import Cap
from .engine import Engine, Origin
from .room import stash_depth
from .still import Still
from .still_terms import StillTerms

# Fewer states are summed more cheaply by the steps themselves.
_FEWEST_STILLS = 7
# Shares of the leeway: for the terms left out, and for the vectors after the last that is stashed.
# The rounding aims at the first of its shares, and fails the leap past the second.
_LEFT_OUT_SHARE, _LATE_SHARE, _ROUNDING_SHARES = 0.25, 0.05, (0.5, 0.7)
# One term may take so much of what remains for those left out.
_ONE_TERM = 0.15
# And one rough sum so much of the squares that may still be rounded.
_ONE_SUM = 0.04
# Roundings add up as squares. This relative error is at least 3.4 standard deviations of each.
_ROUNDING = float(np.finfo(np.float32).eps)
# The squares that a still will round, over those of the first vector, and over those of its terms.
_FIRST_GUESS, _WITH_THE_SUMS = 8.0, 3.0
# The most that the squares of a panel are expected to grow in one passage.
_STEEPEST = 1e3


@dataclass
class _Column:
    """One panel of the vectors that wait to be added, and of the stills by number."""

    stash: NDArray[Any]
    # Of each of those vectors; and their mean in the passage before.
    squares: list[float] = field(default_factory=list)
    typical: float = 0.0
    sums: dict[int, NDArray[Any]] = field(default_factory=dict)

    @property
    def is_full(self) -> bool:
        return len(self.squares) + PASSAGE_STEPS > len(self.stash)

    def sums_for(self, stills: list[int], fields: int) -> list[NDArray[Any]]:
        """In the precision of the stash. New ones hold nothing yet."""
        lacking = [
            k for k in stills if k not in self.sums or self.sums[k].dtype != self.stash.dtype
        ]
        # One large allocation gets huge pages throughout.
        panels = new_panels(len(lacking), fields * self.stash.shape[1], is_single(self.stash))
        for k, panel in zip(lacking, panels, strict=True):
            if k in self.sums:
                panel[:] = self.sums[k]
            self.sums[k] = panel
        return [self.sums[k] for k in stills]

    def sum_of(self, still: int) -> NDArray[Any] | None:
        """For good. Singles leave an allocation whose other panels have turned into doubles."""
        panel = self.sums.pop(still, None)
        return panel if panel is None or panel.dtype == self.stash.dtype else panel.copy()


class StillSums:
    """For these `clocks`, with a stash of `depth` whole vectors. Every call is collective."""

    def __init__(
        self,
        engine: Engine,
        origin: Origin,
        clocks: Sequence[float],
        terms: StillTerms,
        leeway: float,
        depth: int,
    ) -> None:
        self._engine, self._agreed, self._depth = engine, engine.layout.comm.bcast, depth
        self.clocks, self.terms, self._expansion = clocks, terms, origin.state.expansion
        self._start, self._scale, self._leeway = origin.state, origin.scale, leeway / origin.scale
        # A bound on any polynomial.
        self._peak = np.prod([family.largest_value for family in self._expansion.families])
        self._columns: list[_Column] = []
        # How many vectors have been stashed, how many before this passage, and whether more are.
        self._steps, self._judged, self._is_open = 0, 0, True
        self._left_out, self._rounded = np.zeros((2, len(clocks)))
        norms = origin.block_norms
        if engine.operator.survey.weights is not None:
            norms = engine.operator.block_norms(origin.state.blocks, weighted=False)
        squares = np.add.reduceat((origin.factor * norms) ** 2, range(0, len(norms), PANEL_BLOCKS))
        # The panels from this one on hold singles.
        self._precise: int = self._agreed(self._precise_for(_FIRST_GUESS * squares[None]))

    @classmethod
    def if_they_pay(
        cls,
        engine: Engine,
        origin: Origin,
        cap: Cap,
        clocks: Sequence[float],
        H: NDArray[Any],
        leeway: float,
    ) -> "StillSums | None":
        start = origin.state
        are_wanted = leeway and len(clocks) >= _FEWEST_STILLS and len(start.meaning) > PANEL_BLOCKS
        if are_wanted and (depth := stash_depth(engine, start, len(cap.meaning), len(clocks))):
            # A source would add to the positions.
            second_order = None if engine.source else engine.operator.second_order
            terms = StillTerms.of(H, np.array(clocks) - start.clock, second_order)
            sums = cls(engine, origin, clocks, terms, leeway, depth)
            # With no small panel in the first vector, nothing shows that later ones will be small.
            if sums._precise * PANEL_BLOCKS < len(start.meaning):
                # The next panel is likely to need doubles soon if it did in the leap before.
                kept = engine.stashes.get(sums._precise)
                sums._precise += kept is not None and not is_single(kept)
                sums.widen(cap)
                if second_order:
                    sums._stash_first(
                        origin.state.blocks[second_order.position :: 2], origin.factor
                    )
                return sums
        if isinstance(cap.meaning, Expansion):
            engine.stashes.clear()
        return None

    def widen(self, cap: Cap) -> None:
        assert isinstance(cap.meaning, Expansion)
        self._expansion = cap.meaning
        if self._is_open:
            added = range(len(self._columns), padded(len(cap.meaning)) // PANEL_BLOCKS)
            self._columns += [_Column(self._stash(panel)) for panel in added]

    def places(self, steps: int) -> list[list[NDArray[Any]]]:
        """For each of the next steps, the panels that its vector is to be copied to."""
        ahead = range(steps if self._is_open else 0)
        return [[c.stash[len(c.squares) + j] for c in self._columns] for j in ahead]

    def enter(self, squares: NDArray[Any]) -> None:
        """Those of the copies, as steps by panels; 0 for a panel that was dropped for good."""
        weights = self.terms.gains[self._steps : self._steps + len(squares)]
        self._rounded += squares[:, self._precise :].sum(axis=1) @ weights**2
        self._steps += len(squares)
        for column, its_squares in zip(self._columns, squares.T, strict=True):
            column.squares += its_squares.tolist()

    def go_on(self, sizes: Sequence[float], blocks: int, is_last: bool) -> bool:
        """After a passage, given the norms of all vectors so far and the blocks of the next.

        False if singles have rounded too much, or if the stash would no longer fit.
        """
        if not self._is_open:
            return True
        late = self._late([max(sizes)] * len(self.terms.gains)).max()
        is_last, precise = self._agreed(
            (is_last or late <= _LATE_SHARE * self._leeway, self._precise_for(self._forecast()))
        )
        promoted = range(0) if is_last else range(self._precise, precise)
        self._add(
            [
                column
                for panel, column in enumerate(self._columns)
                if is_last or panel in promoted or column.is_full
            ]
        )
        self._precise = max(self._precise, precise)
        for panel in promoted:
            self._columns[panel].stash = self._stash(panel)
        self._is_open = not is_last
        fits = blocks == len(self._expansion) or (
            stash_depth(self._engine, self._start, blocks, len(self.clocks)) >= self._depth
        )
        is_sound = self._rounding(self._rounded.max()) <= _ROUNDING_SHARES[1] * self._leeway
        return bool(self._agreed(is_sound and fits))

    def stills(self, sizes: Sequence[float], faults: NDArray[Any]) -> list[Still]:
        """Given the norms of the vectors that the leap's own approximation has.

        Its positions differ from the integral of its velocities by at most `faults`.
        """
        errors = self._left_out + self._rounding(self._rounded)
        errors += self._late(self.terms.bounds(sizes)) + faults * bool(self.terms.second_order)
        rows, found = self._engine.layout.local_size, []
        zeros = np.zeros((rows, PANEL_BLOCKS), SCALAR)
        for k, (clock, error) in enumerate(zip(self.clocks, self._agreed(errors), strict=True)):
            sums = [column.sum_of(k) for column in self._columns]
            count = 1 + max((p for p, panel in enumerate(sums) if panel is not None), default=0)
            panels = [zeros if panel is None else panel[:rows] for panel in sums[:count]]
            kept = self._expansion.select(range(min(count * PANEL_BLOCKS, len(self._expansion))))
            found.append(Still(clock, kept, panels, self._scale, self._scale * float(error)))
        return found

    def _add(self, columns: list[_Column]) -> None:
        """Empty these stashes into the stills."""
        if not columns:
            return
        plans, self._left_out, self._rounded = self._agreed(self._plan(columns))
        rounded = np.zeros(len(self.clocks))
        for column, (stills, is_rough) in zip(columns, plans, strict=True):
            # A dropped panel is no longer copied.
            waiting = column.stash[: len(np.trim_zeros(column.squares, "b"))]
            is_fresh = [k not in column.sums for k in stills]
            weights = self.terms.weights[self._waiting(column)][: len(waiting), stills]
            sums = column.sums_for(stills, self.terms.fields)
            given = sums, is_fresh, weights.transpose(1, 2, 0), waiting
            rounded[stills] += add_combinations(*given, is_rough)
            column.squares = []
        self._rounded += self._engine.operator.reduce(rounded)

    def _plan(
        self, columns: list[_Column]
    ) -> tuple[list[tuple[list[int], bool]], NDArray[Any], NDArray[Any]]:
        """For each stash, the stills that need it and whether a rough sum will do.

        Then all that is left out of each still, and all the squares that it has rounded.
        """
        plans, left_out, rounded = [], self._left_out, self._rounded
        for column in columns:
            terms = np.sqrt(column.squares)[:, None] * self.terms.gains[self._waiting(column)]
            whole = self._peak * np.sqrt(PANEL_BLOCKS) * terms.sum(axis=0)
            is_small = whole <= _ONE_TERM * (_LEFT_OUT_SHARE * self._leeway - left_out)
            left_out = left_out + np.where(is_small, whole, 0)
            # A rough sum rounds each of its partial sums, and the weights.
            partial = np.cumsum(terms, axis=0) ** 2 * ~is_small
            more = partial.sum(axis=0) + partial.max(axis=0, initial=0)
            room = (_ROUNDING_SHARES[0] * self._leeway) ** 2 - self._rounding(rounded) ** 2
            is_rough = is_single(column.stash) and all(self._rounding(more) ** 2 <= _ONE_SUM * room)
            rounded = rounded + is_rough * more
            plans.append((np.flatnonzero(~is_small).tolist(), is_rough))
        return plans, left_out, rounded

    def _waiting(self, column: _Column) -> slice:
        return slice(self._steps - len(column.squares), self._steps)

    def _stash_first(self, blocks: NDArray[Any], factor: float) -> None:
        """A term that no step copies."""
        squares = take_apart(blocks, factor, [column.stash[0] for column in self._columns])
        self.enter(self._engine.operator.reduce(squares)[None])
        self._judged = self._steps

    def _stash(self, panel: int) -> NDArray[Any]:
        """That of the leap before, if it fits, as fresh pages are dear."""
        stashes, single = self._engine.stashes, panel >= self._precise
        kept, fields = stashes.get(panel), self.terms.fields
        depth, rows = fields * self._depth, self._engine.layout.local_size // fields
        if kept is None or (len(kept), is_single(kept)) != (depth, single):
            stashes[panel] = new_panels(depth, rows, single)
        return stashes[panel]

    def _forecast(self) -> NDArray[Any]:
        """The squares that are still to be rounded, as stills by panels."""
        recent, self._judged = self._judged - self._steps, self._steps
        now = np.array([np.mean(column.squares[recent:]) for column in self._columns])
        before = np.array([column.typical for column in self._columns])
        for column, typical in zip(self._columns, now, strict=True):
            column.typical = typical
        least = np.maximum(before, now / _STEEPEST) + np.finfo(float).tiny
        growth = np.maximum(now / least, 1) if before.any() else 0
        to_come = self.terms.gains[self._steps :] ** 2
        expected = np.outer(to_come.sum(axis=0), now)
        expected += np.outer(to_come[:PASSAGE_STEPS].sum(axis=0), now * growth)
        return _WITH_THE_SUMS * expected

    def _precise_for(self, expected: NDArray[Any]) -> int:
        """How many panels need doubles, if they would round so much, as stills by panels."""
        spent = self._rounded[:, None]
        tails = spent + np.cumsum(expected[:, ::-1], axis=1)[:, ::-1]
        # Past the aim, only what adds little to the rounding may go on in singles.
        aim = np.maximum(_ROUNDING_SHARES[0] * self._leeway, 1.05 * self._rounding(spent))
        return int((~(self._rounding(tails) <= aim)).sum(axis=1).max())

    def _rounding(self, squares: Any) -> NDArray[Any]:
        return _ROUNDING * self._peak * np.sqrt(squares)

    def _late(self, sizes: Sequence[float]) -> NDArray[Any]:
        """What terms of these norms add to each still, after those that have been stashed."""
        terms = np.array(sizes[self._steps :]) @ self.terms.gains[self._steps : len(sizes)]
        return np.linalg.norm(self._expansion.largest_values) * terms
