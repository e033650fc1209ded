"""Run the pieces of a range side by side on sub-communicators, and bring them together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._methods.piece import Piece, Stats
from .._parallel.collective import collective
from .._parallel.layout import Layout
from .._parallel.messages import Intracomm
from .._parallel.record import Record, Rows
from .._problem.problem import Problem, Settings
from .._small.ranges import Domain
from .._store.outline import map_leaves
from .turns import Solver, Task, in_turn


@dataclass(frozen=True)
class _Packed:
    """A piece as plain data, which can change ranks."""

    kind: type[Piece]
    domain: Domain
    record: Record

    @classmethod
    def of(cls, piece: Piece) -> "_Packed":
        return cls(type(piece), piece.domain, piece.record())

    def with_rows(self, change: Callable[[Any], Any]) -> "_Packed":
        def on_rows(name: str, leaf: Any) -> Any:
            return Rows(change(leaf.local)) if isinstance(leaf, Rows) else leaf

        return replace(self, record=map_leaves(self.record, on_rows))

    def unpack(self, problem: Problem, settings: Settings) -> Piece:
        return self.kind.from_record(self.record, replace(problem, domain=self.domain), settings)


def run_tasks(
    problem: Problem, settings: Settings, tasks: Sequence[Task], solver: Solver, stats: Stats
) -> list[Piece]:
    """The pieces of all tasks, in the problem's layout. Collective."""
    layout, comm = problem.layout, problem.layout.comm
    count = min(len(tasks), comm.size)
    # A shell matrix cannot leave its communicator.
    if count == 1 or problem.has_shells:
        return in_turn(problem, settings, tasks, solver, stats)

    cuts = np.arange(count + 1) * comm.size // count
    mine = int(np.searchsorted(cuts, comm.rank, side="right")) - 1
    homes = [layout.on_ranks(first, last) for first, last in zip(cuts, cuts[1:], strict=False)]
    copies = [problem.moved(home) for home in homes]
    earlier = [
        _Packed.of(old).with_rows(partial(layout.move, target=homes[k % count])) if old else None
        for k, (_, old) in enumerate(tasks)
    ]
    group, own_stats = Intracomm(comm.Split(mine)), Stats()
    try:
        starts = homes[mine].starts[cuts[mine] : cuts[mine + 1] + 1]
        local = replace(copies[mine], layout=Layout(group, starts))
        # Within a group, errors are already raised on all ranks.
        with collective(comm):
            own_tasks = [
                (domain, old.unpack(local, settings) if old else None)
                for (domain, _), old in zip(tasks[mine::count], earlier[mine::count], strict=True)
            ]
            found = list(map(_Packed.of, in_turn(local, settings, own_tasks, solver, own_stats)))
    finally:
        PETSc.garbage_cleanup(group)
        group.Free()

    pieces = []
    for number, (root, home) in enumerate(zip(cuts.tolist(), homes, strict=False)):
        outlines = [packed.with_rows(lambda rows: rows[:0]) for packed in found]
        outlines, group_stats = comm.bcast((outlines, own_stats), root)
        stats.add(group_stats)
        for packed in found if number == mine else outlines:
            spread = packed.with_rows(partial(home.move, target=layout))
            pieces.append(spread.unpack(problem, settings))
    return pieces
