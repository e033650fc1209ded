"""The factorisations that are kept, each on its own group of ranks. All methods are collective."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._linalg.columns import Columns
from ..._linalg.fill import NARROW
from ..._linalg.solver import LinearSolver, ShortOfMemory, SolveFailed
from ..._linalg.sparse_rows import inverse
from ..._parallel.collective import collective
from ..._parallel.layout import Layout
from ..._parallel.memory import format_size
from ..._parallel.messages import Intracomm
from ..._parallel.noise import noise
from ..._parallel.petsc import SCALAR, logged, register_events
from .plan import plan_for
from .sums import AssembledSums
from .system import Site, System

_MOST_KEPT = 40
# The bytes that a library may touch once, whatever the matrix.
_NOISE = 1 << 23
# A factorisation whose diagonal is within this factor of a new one's tells nothing more.
_REDUNDANT = 2.0


class Job(NamedTuple):
    """Solve with the pencil at `site` for this rank's rows of some columns."""

    site: Site
    block: NDArray[Any]
    # Where iterations may stop.
    rtol: float = 0.0
    adjoint: bool = False


class _Solver(LinearSolver):
    name = "σM − A(ε)"
    _tested_to = 1e-3


@dataclass(eq=False)
class _Entry:
    """Every rank knows of a solver; only those of its group have it."""

    group: int
    solver: _Solver | None = None
    # None while it is free for any use.
    site: Site | None = None
    weights: Any = None


class Pool:
    """Groups work on their jobs at the same time. `room` is the bytes for solvers on each rank."""

    def __init__(self, system: System, prefix: str, room: int, stack: ExitStack) -> None:
        self._system, self._prefix, self._room = system, prefix, room
        layout, comm, plan = system.layout, system.comm, plan_for(system, prefix, room)
        self._choices = {False: list(plan.choices), True: list(plan.mass_choices)}
        self._lean, self._is_wide = plan.lean_choices, plan.is_wide
        self._forecast, self._is_lean = plan.factor_bytes, plan.is_lean
        # The order in which the solvers take this rank's rows, and the way back.
        self._order: Any = slice(None)
        self._back: Any = slice(None)
        if plan.is_lean and isinstance(system.sums, AssembledSums):
            self._order = system.sums.renumber(layout)
            self._back = inverse(self._order)
        # The least recently used first.
        self._entries: list[_Entry] = []
        self._homes, self._mine, self._layout = [layout], 0, layout
        if plan.cuts != [0, comm.size]:
            self._homes = list(map(layout.on_ranks, plan.cuts, plan.cuts[1:]))
            self._mine = int(np.searchsorted(plan.cuts, comm.rank, "right")) - 1
            self._layout = Layout.even(_group(comm, self._mine, plan.cuts, stack), layout.size)
        self._columns = Columns(self._layout, not system.assembled, stack)
        self._each, self.is_direct = 0, plan.choices[0]["ksp_type"] == "preonly"
        # Whether a new solver takes the place of the most similar, which is no longer needed.
        self.is_thrifty = False
        # A site that is needed throughout, so that a similar one must not take its place.
        self.pinned: Site | None = None
        stack.callback(self.destroy_all)
        # -log_view needs the same events on every rank.
        register_events("StiffFactor", "StiffSolve")

    @property
    def groups(self) -> int:
        return len(self._homes)

    @property
    def is_costly(self) -> bool:
        """Whether a factorisation is worth many columns in a block solve. Not collective."""
        return self._is_wide and self.is_direct

    @property
    def capacity(self) -> int:
        """How many solvers a group can keep. Not collective."""
        return int(np.clip(self._room // (self._each or self._forecast or 1), 1, _MOST_KEPT))

    @property
    def bytes(self) -> int:
        """On the fullest rank. Not collective."""
        return self._each * int(
            np.bincount([0, *(e.group + 1 for e in self._entries)])[1:].max(initial=0)
        )

    def solve(self, jobs: Sequence[Job]) -> list[NDArray[Any]]:
        try:
            return self._solve(jobs)
        except SolveFailed as error:
            if not self._is_lean:
                raise
            raise SolveFailed(f"{error}; or raise memory, since the factors do not fit") from error

    def _solve(self, jobs: Sequence[Job]) -> list[NDArray[Any]]:
        if len(jobs) > self.groups * self.capacity or (not self._each and len(jobs) > self.groups):
            return self._solve(jobs[: self.groups]) + self._solve(jobs[self.groups :])
        layout, entries = self._system.layout, self._entries_for([job.site for job in jobs])
        homes = [self._homes[entry.group] for entry in entries]
        blocks = list(map(layout.move, (job.block[self._order] for job in jobs), homes))
        with collective(layout.comm) if self._layout is not layout else ExitStack():
            for k, (job, entry) in enumerate(zip(jobs, entries, strict=True)):
                self._system.stats.solves += job.block.shape[1]
                if entry.solver:
                    with logged("StiffSolve"):
                        blocks[k] = entry.solver.solve_block(blocks[k], job.rtol, job.adjoint)
        moved = (home.move(block, layout) for home, block in zip(homes, blocks, strict=True))
        return [block[self._back] for block in moved]

    def nearest(self, site: Site) -> tuple[Site, float]:
        """The most similar site that is kept, and by what factor its diagonal differs."""
        entry, mismatch = self._nearest(site, self._entries)
        return (entry and entry.site) or site, mismatch

    def free_all(self) -> None:
        """Not collective."""
        for entry in self._entries:
            entry.site = entry.weights = None

    def _nearest(self, site: Site, entries: list[_Entry]) -> tuple[_Entry | None, float]:
        system, entries = (
            self._system,
            [e for e in entries if e.site and e.site.shift == site.shift],
        )
        if not entries or not system.assembled:
            return None, np.inf
        weights, others = system.pencil(site), np.array([entry.weights for entry in entries])
        gaps = abs(np.log((abs(others) + 1e-300) / (abs(weights) + 1e-300))).clip(0, 5)
        best = int((gaps**2 + abs(others - weights) / (abs(weights).max() or 1)).sum(1).argmin())
        wanted, held = (abs(w @ system.diagonals) + 1e-300 for w in (weights, others[best]))
        return entries[best], max(system.peak(np.maximum(wanted / held, held / wanted)), 1.0)

    def _entries_for(self, sites: list[Site]) -> list[_Entry]:
        """A solver for just each site. Those that are missing go to the least busy groups."""
        weights = list(map(self._system.pencil, sites))

        def kept(wanted: NDArray[Any]) -> _Entry | None:
            key = wanted.tobytes()
            return next((e for e in self._entries if e.site and e.weights.tobytes() == key), None)

        busy, new = list(filter(None, map(kept, weights))), []
        for site, wanted in zip(sites, weights, strict=True):
            if kept(wanted) is None:
                entry = self._vacant(site, busy)
                entry.site, entry.weights = site, wanted
                busy.append(entry)
                new.append(entry)
        self._entries.sort(key=busy.__contains__)
        found = [entry for entry in map(kept, weights) if entry]
        if new:
            try:
                self._set_up(new)
            except BaseException:
                for entry in new:
                    entry.site = entry.weights = None
                raise
        return found

    def _vacant(self, site: Site, busy: list[_Entry]) -> _Entry:
        """An old solver saves the symbolic work, but a new one leaves more to estimate with."""

        def load(group: int) -> tuple[int, int]:
            own = [entry for entry in self._entries if entry.group == group and entry.site]
            return sum(entry in busy for entry in own), len(own)

        group = min(range(self.groups), key=load)
        own = [entry for entry in self._entries if entry.group == group]
        idle = [entry for entry in own if entry not in busy]
        if free := [entry for entry in idle if entry.site is None]:
            return free[0]
        near, mismatch = self._nearest(site, [e for e in idle if not self._is_pinned(e)])
        if near and (mismatch <= _REDUNDANT or self.is_thrifty):
            return near
        if idle and len(own) >= self.capacity:
            return min(idle, key=self._is_pinned)
        self._entries.append(_Entry(group))
        return self._entries[-1]

    def _is_pinned(self, entry: _Entry) -> bool:
        return bool(self.pinned and np.array_equal(entry.weights, self._system.pencil(self.pinned)))

    def _set_up(self, entries: list[_Entry]) -> None:
        system, layout, sums = self._system, self._system.layout, self._system.sums
        values = [sums.values(entry.weights, layout, self._homes[entry.group]) for entry in entries]
        is_mass = any(entry.site and np.isinf(entry.site.shift) for entry in entries)
        size, peak, iterates = 0, 0, False
        with collective(layout.comm) if self._layout is not layout else ExitStack():
            for entry, own in zip(entries, values, strict=True):
                if entry.group == self._mine:
                    matrix = sums.matrix(own, self._layout, entry.solver and entry.solver.matrix)
                    solver = entry.solver or _Solver(matrix, self._columns, self._prefix)
                    entry.solver, probe = solver, noise(self._layout, 1)
                    with logged("StiffFactor"):
                        solver.choose(self._choices[is_mass], partial(solver.prepare, probe=probe))
                    size = solver.bytes + (own.nnz if system.assembled else 0) * (
                        SCALAR.itemsize + 4
                    )
                    peak, iterates = size + solver.peak_bytes - solver.bytes, not solver.is_direct
        size, peak, iterates = np.max(
            layout.comm.allgather((size, peak, iterates)), axis=0
        ).tolist()
        system.stats.factorizations += len(entries) * (system.assembled and not iterates)
        system.stats.solves += len(entries)
        system.stats.reductions += 2 * len(entries)
        if is_mass:
            return
        self._each, self.is_direct = max(self._each, size), not iterates
        if self.is_direct and size > self._room and self._lean and layout.size > NARROW:
            self._choices[False], self._lean, self._each = self._lean, [], 0
            self._is_lean = True
            self.destroy_all(keep=entries)
            self._set_up(entries)
        elif peak > 1.6 * self._room + _NOISE and layout.size > NARROW:
            raise ShortOfMemory(
                f"the linear solver for σM − A(ε) takes {format_size(peak)} on each rank, and the "
                f"run needs about {system.budget_for(1.5 * peak)}; raise memory, or use more ranks"
                + ", or leave the choice of the solver to parkrylov"
                * self.is_direct
            )

    def destroy_all(self, keep: Sequence[_Entry] = ()) -> None:
        for entry in self._entries:
            if entry.solver:
                entry.solver.destroy()
                entry.solver.matrix.destroy()
            entry.solver = None
        self._entries = list(keep)


def _group(comm: MPI.Intracomm, mine: int, cuts: list[int], stack: ExitStack) -> MPI.Intracomm:
    """The communicator of this rank's group. A rank beyond the last cut is alone, and idle."""
    if cuts[1] == 1:
        return MPI.COMM_SELF
    group = Intracomm(comm.Split(mine))
    stack.callback(group.Free)
    stack.callback(PETSc.garbage_cleanup, group)
    return group
