"""Solve on one range. If that fails, cut the range or try the other method."""

import re
from functools import partial

from .._errors import ComputationError, InputError
from .._linalg.mass import SingularMass
from .._methods.piece import Piece, Stats
from .._methods.reduced import run as stiff
from .._methods.reduced.piece import StiffPiece
from .._methods.stepping.piece import KrylovPiece
from .._methods.stepping.refusals import BelowRounding
from .._methods.stepping.room import NoRoom
from .._parallel.memory import give_back
from .._problem.problem import Problem, Settings
from .._small.cells import MAX_PARAMETERS
from .attempts import krylov_piece
from .choice import SINGULAR, Choice, choose
from .turns import in_turn
from .vanishing import Vanishing, check_not_vanishing

_MOST_SPLITS = 8
_GIVING_UP = ComputationError, SingularMass, Vanishing
# Advice that is false once both have been tried.
_OTHER_METHOD = re.compile(r""",? (or )?use method=['"]\w+['"](,( or)?)?""")


def solve_range(
    problem: Problem, settings: Settings, stats: Stats, previous: Piece | None, *, method: str
) -> list[Piece]:
    """Pieces that tile the problem's domain, going on from `previous`. Collective."""
    if previous is not None:
        has_other = method == "auto" and len(problem.domain) <= MAX_PARAMETERS
        choice = Choice(previous.method, "", has_other and isinstance(previous, StiffPiece))
    else:
        choice = choose(problem, settings) if method == "auto" else Choice(method, "asked for")
    try:
        return _by_choice(problem, settings, stats, previous, choice)
    except _GIVING_UP as error:
        is_singular = method == "auto" and not previous and isinstance(error, SingularMass)
        # Where earlier pieces crowd the memory, the other method finds no more of it.
        is_crowded = settings.pieces > 1 and settings.set_aside > settings.budget / 4
        is_full = is_crowded and isinstance(error, NoRoom)
        if is_full or not (choice.has_other or is_singular):
            raise
        # Its frames would hold the memory of the failed run.
        first, choice.context = error.with_traceback(None), None
    give_back()
    other, name = ("stiff", "Krylov") if choice.method == "krylov" else ("krylov", "stiff")
    stats.reason, stats.blocks, stats.error_kind = "", 0, ""
    try:
        reason = SINGULAR if is_singular else f"the {name} method gave up: {first}"
        return _by_choice(problem, settings, stats, None, Choice(other, reason))
    except _GIVING_UP as second:
        of_krylov, of_stiff = (first, second) if other == "stiff" else (second, first)
        if isinstance(of_krylov, SingularMass):
            raise of_stiff from None
        words = f"{of_krylov}. The stiff method gave up too: {of_stiff}"
        raise type(of_krylov)(_OTHER_METHOD.sub("", words).replace(";.", ".").rstrip(";")) from None


def _by_choice(
    problem: Problem, settings: Settings, stats: Stats, previous: Piece | None, choice: Choice
) -> list[Piece]:
    if choice.method == "krylov":
        return _by_krylov(problem, settings, stats, previous, choice=choice)
    if isinstance(previous, StiffPiece) and previous.t_reached == problem.t_end:
        return [previous]
    own, start = (
        Stats("stiff", choice.reason),
        previous if isinstance(previous, StiffPiece) else None,
    )
    try:
        share = settings.without(min(settings.for_small_matrices // 2, settings.memory - 1))
        return [stiff.run(problem, share, own, start)]
    finally:
        stats.add(own)


def _by_krylov(
    problem: Problem,
    settings: Settings,
    stats: Stats,
    previous: Piece | None,
    *,
    choice: Choice,
    splits: int = 0,
) -> list[Piece]:
    if len(problem.domain) > MAX_PARAMETERS:
        raise InputError(
            f"eps has {len(problem.domain)} parameters, but the Krylov method's limit is "
            f'{MAX_PARAMETERS}; use method="stiff", or fix some of them'
        )
    own, resumed = (
        Stats("krylov", choice.reason),
        previous if isinstance(previous, KrylovPiece) else None,
    )
    try:
        check_not_vanishing(problem)
        return [krylov_piece(problem, settings, own, resumed, choice.context)]
    except BelowRounding as error:
        parts, choice.context = error.parts, None
        if len(parts) < 2 or splits == _MOST_SPLITS:
            raise
    finally:
        stats.add(own)
    # One polynomial cannot serve values of ε whose solutions differ by many orders of magnitude.
    solver = partial(_by_krylov, choice=choice, splits=splits + 1)
    return in_turn(problem, settings, [(part, None) for part in parts], solver, stats)
