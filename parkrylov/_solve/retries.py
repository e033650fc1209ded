"""Solve on one range, and decide what to try when a run fails. Nothing else starts a run again."""

import re
from functools import partial

from .._errors import ComputationError, InputError
from .._linalg.mass import SingularMass
from .._methods.piece import Piece, Stats
from .._methods.reduced import run as stiff
from .._methods.reduced.piece import StiffPiece
from .._methods.stepping.context import Context
from .._methods.stepping.history import History
from .._methods.stepping.piece import KrylovPiece
from .._methods.stepping.refusals import BelowRounding, with_cure
from .._methods.stepping.run import integrate
from .._problem.problem import Problem, Settings
from .._small.cells import MAX_PARAMETERS
from .._small.ranges import Interval
from .choice import SINGULAR, Choice, choose
from .splitting import even_parts
from .turns import in_turn
from .vanishing import Vanishing, check_not_vanishing

_MOST_ATTEMPTS, _MOST_SPLITS = 6, 8
# Without weights that shrink the norm by this factor, a run rounds more and takes far longer.
_INDISPENSABLE = 1e5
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
        if not (choice.has_other or is_singular):
            raise
        # Its frames would hold the memory of the failed run.
        first, choice.context = error.with_traceback(None), None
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
        return [stiff.run(problem, settings, own, start)]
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
        return [_krylov_piece(problem, settings, own, resumed, choice.context)]
    except BelowRounding as error:
        parts, choice.context = error.parts, None
        if len(parts) < 2 or splits == _MOST_SPLITS:
            raise
    finally:
        stats.add(own)
    # One polynomial cannot serve values of ε whose solutions differ by many orders of magnitude.
    solver = partial(_by_krylov, choice=choice, splits=splits + 1)
    return in_turn(problem, settings, [(part, None) for part in parts], solver, stats)


def _krylov_piece(
    problem: Problem,
    settings: Settings,
    stats: Stats,
    previous: KrylovPiece | None,
    context: Context | None,
) -> KrylovPiece:
    """Run until the promise holds to the end, or the run is asked to stop."""
    if previous and len(previous.history.states) > 1:
        previous.keep(problem.t_eval)
        context, history = previous.context_for(problem), previous.history
    else:
        context = context or Context(problem, settings)
        history = History.starting(context, settings.orthogonalization)
    for _ in range(_MOST_ATTEMPTS):
        orthogonalization = history.orthogonalization
        try:
            if not integrate(context, problem, settings, history, stats):
                return KrylovPiece(problem, settings, history, context)
            if history.budget.excess <= 1:
                history.forget_steps()
                return KrylovPiece(
                    problem, settings, history, context if settings.pieces == 1 else None
                )
        except BelowRounding as error:
            if error.axis is not None:
                if isinstance(problem.domain[error.axis], Interval):
                    error.parts = even_parts(problem, history.result, error.axis)
                raise
            if history.controller and history.controller.newton:
                # A basis that is not orthogonalised rounds somewhat more.
                orthogonalization = "window"
            elif frame := context.frame.with_less_rounding(context.frequency):
                # The weights overrate the rounding where the solution never feels them.
                norm, context = context.backend.norm, Context(problem, settings, frame)
                if context.backend.norm > _INDISPENSABLE * norm:
                    raise with_cure(error, problem.t_end) from None
            else:
                raise with_cure(error, problem.t_end) from None
            history = History.starting(context, orthogonalization)
        else:
            # Errors grew more than the solution did. Start again, knowing by how much.
            exceeded, history = history, History.starting(context, orthogonalization)
            history.budget.learn_from(exceeded.budget)
            history.estimator = exceeded.estimator
            del exceeded
    raise ComputationError(
        f"rtol={problem.rtol:g} could not be met: errors grow far faster than the solution, so "
        "the problem is ill conditioned; raise rtol or atol, or shorten t"
    )
