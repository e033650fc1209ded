"""Solve on one range, and decide what to try when a run fails. Nothing else starts a run again."""

from functools import partial

from .._errors import ComputationError, InputError
from .._linalg.mass import SingularMass
from .._methods.piece import Piece, Stats
from .._methods.reduced import run as stiff
from .._methods.reduced.piece import StiffPiece
from .._methods.stepping.context import Context
from .._methods.stepping.history import History
from .._methods.stepping.piece import KrylovPiece
from .._methods.stepping.refusals import MOST_STEPS, BelowRounding
from .._methods.stepping.run import integrate
from .._problem.problem import Problem, Settings
from .._small.cells import MAX_PARAMETERS
from .._small.ranges import Interval, split
from .choice import choose, stiffness_of
from .turns import in_turn
from .vanishing import check_not_vanishing

_MOST_ATTEMPTS, _MOST_HALVINGS = 6, 8


def solve_range(
    problem: Problem,
    settings: Settings,
    stats: Stats,
    previous: Piece | None,
    *,
    method: str,
    halvings: int = 0,
) -> list[Piece]:
    """Pieces that tile the problem's domain, going on from `previous`. Collective."""
    reason = "there are too many parameters for the Krylov method"
    if len(problem.domain) <= MAX_PARAMETERS:
        try:
            return _by_either_method(problem, settings, stats, previous, method, halvings)
        except SingularMass:
            if method != "auto" or previous is not None:
                raise
            reason = "the mass matrix is singular"
    elif method == "krylov":
        raise InputError(
            f"eps has {len(problem.domain)} parameters, but the Krylov method's limit is "
            f'{MAX_PARAMETERS}; use method="stiff", or fix some of them'
        )
    pieces = _by_either_method(problem, settings, stats, previous, "stiff", halvings)
    if method == "auto" and previous is None:
        stats.reason = reason
    return pieces


def _by_either_method(
    problem: Problem,
    settings: Settings,
    stats: Stats,
    previous: Piece | None,
    method: str,
    halvings: int,
) -> list[Piece]:
    if isinstance(previous, StiffPiece) and previous.t_reached == problem.t_end:
        return [previous]
    own, context, failure = Stats(), None, None
    if previous is not None:
        own.method = previous.method
    elif method == "auto":
        context = Context(problem, settings)
        own.method, own.reason = choose(problem, context)
    else:
        own.method, own.reason = method, "asked for"
    try:
        if own.method == "stiff":
            # The Krylov method's copy of the matrices must not take the stiff one's memory.
            is_hopeless = bool(context and stiffness_of(problem, context) > MOST_STEPS)
            context = None
            try:
                start = previous if isinstance(previous, StiffPiece) else None
                return [stiff.run(problem, settings, own, start)]
            except ComputationError as error:
                if method != "auto" or is_hopeless:
                    raise
                own.method, own.reason = "krylov", f"the stiff method gave up: {error}"
                own.blocks, failure = 0, error
        check_not_vanishing(problem)
        resumed = previous if isinstance(previous, KrylovPiece) else None
        return [_krylov_piece(problem, settings, own, resumed, context)]
    except SingularMass as error:
        raise failure or error from None
    except BelowRounding as error:
        axis = error.axis
        if (
            axis is None
            or halvings == _MOST_HALVINGS
            or not isinstance(problem.domain[axis], Interval)
        ):
            raise
    finally:
        stats.add(own)
    # One polynomial cannot serve values of ε whose solutions differ by many orders of magnitude.
    halves = [(half, None) for half in split(problem.domain, axis, 2)]
    solver = partial(solve_range, method="krylov", halvings=halvings + 1)
    return in_turn(problem, settings, halves, solver, stats)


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
                    problem, settings, history, context if settings.is_alone else None
                )
        except BelowRounding as error:
            if error.axis is not None:
                raise
            if history.controller and history.controller.newton:
                # A basis that is not orthogonalised rounds somewhat more.
                orthogonalization = "window"
            elif frame := context.frame.with_less_rounding(context.frequency):
                # The weights overrate the rounding where the solution never feels them.
                context = Context(problem, settings, frame)
            else:
                raise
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
