"""Solve on one range: choose the method, and halve the range where rounding demands it."""

from functools import partial

from .._blocks.operator import Operator
from .._errors import ComputationError
from .._methods.piece import Piece, Stats
from .._methods.reduced import run as stiff
from .._methods.reduced.piece import StiffPiece
from .._methods.stepping import run as krylov
from .._methods.stepping.engine import operator_of, time_unit_of
from .._methods.stepping.piece import KrylovPiece
from .._methods.stepping.refusals import MOST_STEPS, BelowRounding
from .._parallel.petsc import SCALAR
from .._problem.problem import Problem, Settings
from .._small.ranges import Disc, Interval, split
from .turns import in_turn
from .vanishing import check_not_vanishing

# t·‖M⁻¹A‖ from which factorisations pay, on up to `_MODEST_SIZE` unknowns. They cost more than
# in proportion on larger problems. A mass matrix makes each Krylov step cost solves too.
_STIFF = 2e4
_STIFF_WITH_MASS = 200.0
_MODEST_SIZE = 50_000
# With less of its weight in a negative diagonal, an operator oscillates more than it damps.
_DAMPED = 0.1
_MOST_HALVINGS = 8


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
    if isinstance(previous, StiffPiece) and previous.t_reached == problem.t_end:
        return [previous]
    own, operator = Stats(), None
    if previous is not None:
        own.method = previous.method
    elif method == "auto":
        operator = operator_of(problem, settings, time_unit_of(problem.t_end))
        own.method, own.reason = _choose(problem, operator)
    else:
        own.method, own.reason = method, "asked for"
    try:
        if own.method == "stiff":
            try:
                start = previous if isinstance(previous, StiffPiece) else None
                return [stiff.run(problem, settings, own, start)]
            except ComputationError as error:
                if method != "auto" or (operator and _stiffness(problem, operator) > MOST_STEPS):
                    raise
                own.method, own.reason = "krylov", f"the stiff method gave up: {error}"
                own.blocks = 0
        check_not_vanishing(problem)
        resumed = previous if isinstance(previous, KrylovPiece) else None
        return [krylov.run(problem, settings, own, resumed, operator)]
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


def _stiffness(problem: Problem, operator: Operator) -> float:
    return operator.survey.norm * abs(problem.t_end / time_unit_of(problem.t_end))


def _choose(problem: Problem, operator: Operator) -> tuple[str, str]:
    if operator.survey.is_blind:
        return "krylov", "a matrix has no entries to factorise"
    stiffness = _stiffness(problem, operator)
    words = f"t times the norm of the operator is about {stiffness:.1e}"
    needs_solves = bool(problem.mass) and operator.path == "plain"
    limit = _STIFF_WITH_MASS if needs_solves else _STIFF
    if stiffness <= limit * max(problem.layout.size / _MODEST_SIZE, 1):
        return "krylov", f"{words}, which is not stiff at this size"
    if SCALAR.kind != "c" and any(isinstance(part, Disc) for part in problem.domain):
        return "krylov", f"{words}, but the stiff method needs a complex build for a Disc"
    if operator.survey.damping < _DAMPED and stiffness <= MOST_STEPS / 100:
        return "krylov", f"{words}, but it oscillates more than it damps"
    return "stiff", f"{words}, which is stiff"
