"""Seed a basis, enrich it over the range, and check it by full solves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.petsc import logged
from ..._results.reduced.estimate import Gauge
from ..._small.exponential import EPSILON
from ..._small.ladder import Ladder
from ..._small.variables import describe, place_of
from .context import Context, NotReducible
from .examine import Finding, examine
from .expansions import expand
from .floor import floor_over, ill_conditioned
from .full_solve import FullSolution, full_solve, out_of_reach
from .sampling import corners, fresh_points, has_all_corners, holds_zero, neighbours, varying
from .snapshots import snapshots

_LARGEST_BASIS = 1500
# The least factor between an estimate and the error that is reported.
_SAFETY = 3.0
# Shares of the allowed error: what a reported error may reach, and the least part of a
# trajectory that earns a basis vector.
_ACCEPTED, _THRESHOLD, _LEAST_THRESHOLD = 0.9, 0.04, 1e-4
_MOST_FAILED_CHECKS, _MOST_RESORTS = 6, 6
# Where errors outgrow the solution by this factor, so many more points are checked.
_OUTGROWN, _MOST_DELICATE = 10.0, 10
_FEW_MODES = 24
# A full solve that takes more rounds with a lone shift would be quicker with two.
_ROUNDS_PER_DIGIT = 7
# A system up to this size is taken whole once the basis holds about half of it.
_SMALL_SYSTEM = 400


class Search:
    """The state of one run. All methods are collective."""

    def __init__(self, context: Context) -> None:
        self.context, self.domain = context, context.system.problem.domain
        self.basis = context.shared_basis()
        for column in context.starts:
            self.basis.append(column)
        context.add_modes(self.basis)
        self.safety, self._starts, self._done = _SAFETY, self.basis.size, 0.0
        self._resorts = 0
        # Those for the basis as it stands.
        self._findings: dict[tuple[int, bytes], Finding] = {}
        self.thresholds = np.full(len(context.clock.shifts), _THRESHOLD)
        # The gains seen last; they spare the solves for a shift whose residual is tiny.
        self.gains = np.zeros(len(context.clock.times))
        # By time, the shares of the allowed error that the latest checks have shown.
        self.seen = np.zeros_like(self.gains)

    def finish(self) -> Gauge:
        """Enrich and check in turn, until the checks pass."""
        context = self.context
        if self.basis.size == 0 or context.system.problem.t_end == 0:
            return Gauge(np.zeros((1, len(self.domain))), self.gains[None], 0.0, self.seen)
        context.settings.progress(0.0, "first full solve")
        if self.basis.size == self._starts and not expand(context, self.basis, self._excess_at):
            self._learn(self._full_solve(context.middle))
        points = fresh_points(self.domain)
        for _ in range(_MOST_FAILED_CHECKS):
            unused, rim = self._sweep(points)
            checked = [self._examine(found.point) for found in self._worth_checking(unused)]
            passed, self.seen[:] = unused + rim, 0
            delicate = list(filter(self._is_delicate, rim + unused))[:_MOST_DELICATE]
            checked += [self._examine(found.point) for found in delicate]
            if all(map(self._check, checked)) and all(map(self._is_good, passed)):
                places = np.array([place_of(self.domain, found.point) for found in passed])
                gains = self.safety * np.array([found.gains for found in passed])
                ends = checked[0], rim[0], rim[-1], *delicate
                floor = floor_over(context, self.basis, [found.point for found in ends])
                return Gauge(places, gains, floor, self.seen, bool(context.growth.hazards))
        if delicate:
            raise ill_conditioned(context, delicate[0].point)
        raise NotReducible(
            f"the stiff method failed its own checks by full solves {_MOST_FAILED_CHECKS} times; "
            'loosen rtol, narrow the range, or use method="krylov"'
        )

    def _sweep(self, points: Iterator[NDArray[Any]]) -> tuple[list[Finding], list[Finding]]:
        """Enrich until one basis passes at a run of fresh points and at the corners."""
        dimension = varying(self.domain)
        wanted = dimension * int(np.clip(5 * dimension, 8, 25)) + 4 * holds_zero(self.domain) or 1
        rim = self.context.growth.hazards + corners(self.domain)
        rim = list({point.tobytes(): point for point in rim}.values())
        for point in rim:
            self._passes(point)
        while True:
            unused = self._run_of_passes(points, wanted)
            ends = [found for point in rim if (found := self._passes(point))]
            if len(ends) < len(rim) or len(unused) <= dimension:
                continue
            if has_all_corners(self.domain):
                return unused, ends
            if worst := self._worst_corner(max(ends, key=lambda found: found.excess)):
                return unused, [*ends, worst]

    def _run_of_passes(self, points: Iterator[NDArray[Any]], wanted: int) -> list[Finding]:
        """Go on until so many points pass in a row. Returns those that have taught nothing."""
        count, is_long = 0, varying(self.domain) > 2
        unused: list[Finding] = []
        while count < wanted:
            found, size = self._passes(next(points)), self.basis.size
            if found and is_long and found.excess * self.safety > _ACCEPTED / 2:
                # Such near misses are many, and each one mended now spares a later restart.
                self._learn(self._full_solve(found.point))
            if found is None:
                count, unused = 0, []
            else:
                count, unused = count + 1, unused + [found] * (self.basis.size == size)
            self._done = max(self._done, count / wanted)
            self.context.settings.progress(0.1 + 0.7 * self._done, f"{size} basis vectors")
        return unused

    def _worst_corner(self, found: Finding) -> Finding | None:
        """Climb from corner to corner while the estimate rises. None if one has failed."""
        size = self.basis.size
        while True:
            around = filter(None, map(self._passes, neighbours(self.domain, found.point)))
            best = max([found, *around], key=lambda each: each.excess)
            if best is found or self.basis.size > size:
                return best if self.basis.size == size else None
            found = best

    def _passes(self, point: NDArray[Any]) -> Finding | None:
        """The finding at `point` if it is good enough; otherwise the basis grows."""
        found = self._examine(point)
        if self._is_good(found):
            self.context.check_overflow(point, found.states)
            return found
        # In a cluster each search finds more modes, and a full solve finds those that matter.
        is_cluster = self.context.growth.modes.size > _FEW_MODES
        if not is_cluster and self._is_delicate(found) and self._takes_modes(point):
            return None
        failed = found.excesses * self.safety > _ACCEPTED
        full = self._full_solve(point, np.flatnonzero(failed).max() + 1)
        self._mend(found, failed, full)
        self._split_if_slow(full)
        return None

    def _split_if_slow(self, full: FullSolution) -> None:
        context = self.context
        is_lone = len(self.thresholds) == context.system.order == 1 and context.promise.earliest
        is_slow = full.rounds > _ROUNDS_PER_DIGIT * (1 - np.log10(context.relative))
        if is_lone and is_slow and not context.pool.is_costly:
            context.clock, self.thresholds = context.clock.split(), np.repeat(self.thresholds, 2)
            self._findings.clear()

    def _examine(self, point: NDArray[Any]) -> Finding:
        if (key := (self.basis.size, point.tobytes())) not in self._findings:
            self._findings = {k: v for k, v in self._findings.items() if k[0] == key[0]}
            self._findings[key] = examine(self.context, self.basis, point, self.gains)
            self.gains = self._findings[key].gains
        return self._findings[key]

    def _excess_at(self, point: NDArray[Any]) -> float:
        """With room to spare, for the values of ε nearby."""
        return 1.1 * self._examine(point).excess * self.safety / _ACCEPTED

    def _is_good(self, found: Finding) -> bool:
        return found.excess * self.safety <= _ACCEPTED

    def _is_delicate(self, found: Finding) -> bool:
        """Whether errors outgrow the solution there, which no residual shows."""
        return self.context.excess_growth(found.point, found.states) > _OUTGROWN

    def _takes_modes(self, point: NDArray[Any]) -> bool:
        """Whether a search for growth there has added to the basis."""
        size = self.basis.size
        self.context.growth.search(point)
        self.context.add_modes(self.basis)
        return self.basis.size > size

    def _takes_all(self, full: FullSolution) -> bool:
        """The last resort, a few times: all vectors of a full solve. Whether any was new."""
        size, self._resorts = self.basis.size, self._resorts + 1
        if self._resorts <= _MOST_RESORTS and size + full.basis.size <= _LARGEST_BASIS:
            self.basis.extend(full.basis.vectors, 1e-8)
        return self.basis.size > size

    def _full_solve(self, point: NDArray[Any], bands: int | None = None) -> FullSolution:
        return full_solve(self.context, point, 2 * self.thresholds[:bands], self.basis)

    def _learn(self, full: FullSolution) -> NDArray[Any]:
        """Add what the basis lacks of a trajectory; return that by shift, over the threshold."""
        clock, size = self.context.clock, self.basis.size
        weighted = snapshots(self.context, full, self.thresholds)
        left, values, right = np.linalg.svd(weighted, full_matrices=False)
        threshold = max(1.0, 10 * EPSILON * values.max(initial=0))
        kept = values > threshold / 2
        lacked = self.basis.extend(full.basis.expand(left[:, kept] * values[kept]), threshold)
        self.context.has_news |= self.basis.size > size
        if self.basis.size > _LARGEST_BASIS:
            raise NotReducible(
                f"the stiff method needs more than {_LARGEST_BASIS} basis vectors; narrow the "
                'range, vary fewer parameters, loosen rtol, or use method="krylov"'
            )
        return clock.by_band(np.linalg.norm(lacked @ right[kept, : len(clock.times)], axis=0))

    def _mend(self, found: Finding, failed: NDArray[Any], full: FullSolution) -> None:
        """Learn from a point that failed. Where it has little to teach, keep more from now on."""
        size, system = self.basis.size, self.context.system
        is_small = system.layout.size <= min(2 * size + 20, _SMALL_SYSTEM)
        is_full = self.basis.is_whole or (size == system.layout.size and not is_small)
        if is_full or self.thresholds.min() < _LEAST_THRESHOLD:
            if is_full or not self._takes_all(full):
                raise out_of_reach(self.context, found.point, found.excess * self.safety)
            return
        if is_small:
            self.basis.take_whole()
            self._findings.clear()
            self.context.has_news = True
            return
        taught = self._learn(full) > 1.5
        if np.any(failed & ~taught):
            self.thresholds[failed & ~taught] /= 3
            self._learn(full)

    def _worth_checking(self, unused: list[Finding]) -> Iterator[Finding]:
        """The worst finding, then others that are both bad and far from those before."""
        places = np.array([place_of(self.domain, found.point) for found in unused])
        excesses = np.array([found.excess for found in unused]) + 1e-3
        distances = np.full(len(unused), np.inf)
        scores = excesses
        for _ in range(1 + varying(self.domain)):
            chosen = int(scores.argmax())
            yield unused[chosen]
            distances = np.minimum(distances, np.linalg.norm(places - places[chosen], axis=1))
            scores = excesses * distances**2

    def _check(self, found: Finding) -> bool:
        """Compare with a full solve. Raise the safety factor and enrich as that demands."""
        self.context.settings.progress(0.9, f"check at ε = {describe(found.point)}")
        with logged("StiffCheck"):
            pool = self.context.pool
            pool.is_thrifty = pool.is_costly
            full = self._full_solve(found.point)
            pool.is_thrifty = False
            shares = full.excesses_of(self.basis, found.states)
        is_doubted = self.basis.is_whole and not shares.max() + full.doubt <= _ACCEPTED
        if is_doubted and isinstance(self.context.flow(self.basis, found.point), Ladder):
            # The small model is the system itself, and a hump misleads a full solve more than it
            # does an exponential. The floor measures the rounding of that.
            return True
        self.seen = np.maximum(self.seen, shares - full.doubt)
        excesses = self.context.clock.by_band(shares)
        excess = excesses.max()
        is_delicate = self._is_delicate(found)
        if excess > 3 * full.doubt + 1e-3 and not is_delicate:
            seen = 2 * excess / np.float64(found.excess)
            self.safety = float(np.clip(seen, self.safety, 30 * self.safety))
        if excess + full.doubt <= _ACCEPTED:
            return True
        size, failed = self.basis.size, excesses + full.doubt > _ACCEPTED
        if is_delicate:
            self._takes_modes(found.point)
            if self._takes_all(full) or self.basis.size > size:
                return False
        self._mend(replace(found, excesses=np.maximum(found.excesses, excesses)), failed, full)
        return False
