"""Solve parts of a range one after another, within one budget and under one measure of progress."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from .._methods.piece import Piece, Stats
from .._methods.stepping.room import no_room
from .._parallel.collective import largest
from .._parallel.memory import give_back
from .._parallel.record import Rows
from .._problem.affine import bytes_of_term
from .._problem.problem import Problem, Settings
from .._small.ranges import Domain
from .._store.outline import map_leaves
from .progress import fraction_of, of_part

# A part of the range, and what an earlier run found there.
Task = tuple[Domain, Piece | None]
Solver = Callable[[Problem, Settings, Stats, Piece | None], list[Piece]]


def in_turn(
    problem: Problem, settings: Settings, tasks: Sequence[Task], solver: Solver, stats: Stats
) -> list[Piece]:
    """The pieces of all tasks. Collective."""
    pieces: list[Piece] = []
    others = bytes_of(old for _, old in tasks)
    fractions = [fraction_of([old], problem.t_end) for _, old in tasks]
    for number, (domain, old) in enumerate(tasks):
        progress = of_part(settings.progress, fractions, number)
        others -= bytes_of([old])
        held = int(largest(problem.layout.comm, others))
        # The pieces to come are taken to be at least half as large as those so far.
        to_come = held * (len(tasks) - number) // number if number and not old else 0
        if number and held + to_come // 2 >= settings.memory:
            raise no_room(settings, held + to_come, f"{len(tasks)} pieces", "about")
        if held >= settings.memory:
            raise no_room(settings, held, "the problem and what is solved already")
        sharing, own = settings.pieces * len(tasks), Stats()
        share = replace(settings.without(held), progress=progress, pieces=sharing)
        found = solver(replace(problem, domain=domain), share, own, old)
        own.bytes += held
        stats.add(own)
        # Fresh pages are slow to get, so they are kept while there is room.
        if own.bytes > settings.memory / 4:
            give_back()
        others += bytes_of(found)
        fractions[number] = max(fractions[number], fraction_of(found, problem.t_end))
        pieces += found
    return pieces


def bytes_of(pieces: Iterable[Piece | None]) -> int:
    sizes = []

    def measure(name: str, leaf: Any) -> None:
        if isinstance(leaf, Rows):
            leaf = leaf.local
        sizes.append(bytes_of_term(leaf))

    for piece in filter(None, pieces):
        map_leaves(piece.record(), measure)
    return sum(sizes)
