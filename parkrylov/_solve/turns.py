"""Solve parts of a range one after another, within one budget and under one measure of progress."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from .._methods.piece import Piece, Stats
from .._parallel.collective import largest
from .._parallel.memory import give_back
from .._parallel.record import Rows
from .._problem.problem import Problem, Settings
from .._small.ranges import Domain
from .._store.outline import map_leaves

# A part of the range, and what an earlier run found there.
Task = tuple[Domain, Piece | None]
Solver = Callable[[Problem, Settings, Stats, Piece | None], list[Piece]]


def in_turn(
    problem: Problem, settings: Settings, tasks: Sequence[Task], solver: Solver, stats: Stats
) -> list[Piece]:
    """The pieces of all tasks. Collective."""
    pieces: list[Piece] = []
    others = bytes_of(old for _, old in tasks)
    for number, (domain, old) in enumerate(tasks):

        def progress(fraction: float, words: str, number: int = number) -> None:
            settings.progress((number + fraction) / len(tasks), words)

        others -= bytes_of([old])
        held = int(largest(problem.layout.comm, others))
        share = replace(settings, memory=max(settings.memory - held, 1), progress=progress)
        share, own = replace(share, is_alone=settings.is_alone and len(tasks) == 1), Stats()
        found = solver(replace(problem, domain=domain), share, own, old)
        own.bytes += held
        stats.add(own)
        # Fresh pages are slow to get, so they are kept while there is room.
        if own.bytes > settings.memory / 4:
            give_back()
        others += bytes_of(found)
        pieces += found
    return pieces


def bytes_of(pieces: Iterable[Piece | None]) -> int:
    sizes = []

    def measure(name: str, leaf: Any) -> None:
        if isinstance(leaf, Rows):
            sizes.append(leaf.local.nbytes)

    for piece in filter(None, pieces):
        map_leaves(piece.record(), measure)
    return sum(sizes)
