"""Choose the method, from the size of the operator and the kind of its entries."""

from .._methods.stepping.context import Context
from .._methods.stepping.refusals import MOST_STEPS
from .._parallel.petsc import SCALAR
from .._problem.problem import Problem
from .._small.ranges import Disc

# t·‖M⁻¹A‖ from which factorisations pay, on up to `_MODEST_SIZE` unknowns. They cost more than
# in proportion on larger problems. A mass matrix makes each Krylov step cost solves too.
_STIFF = 2e4
_STIFF_WITH_MASS, _SMALL_AND_STIFF_WITH_MASS = 2000.0, 200.0
_MODEST_SIZE = 50_000
# With less of its weight in a negative diagonal, an operator oscillates more than it damps.
_DAMPED = 0.1


def stiffness_of(problem: Problem, context: Context) -> float:
    return context.survey.bounds.norm * abs(problem.t_end / context.time_unit)


def choose(problem: Problem, context: Context) -> tuple[str, str]:
    """The method, and the reason in words."""
    if (damping := context.survey.bounds.damping) is None:
        return "krylov", "a matrix has no entries to factorise"
    stiffness = stiffness_of(problem, context)
    words = f"t times the norm of the operator is about {stiffness:.1e}"
    with_mass = _SMALL_AND_STIFF_WITH_MASS if context.is_small else _STIFF_WITH_MASS
    limit = _STIFF if context.survey.is_lumped else with_mass
    if stiffness <= limit * max(problem.layout.size / _MODEST_SIZE, 1):
        return "krylov", f"{words}, which is not stiff at this size"
    if SCALAR.kind != "c" and any(isinstance(part, Disc) for part in problem.domain):
        return "krylov", f"{words}, but the stiff method needs a complex build for a Disc"
    if damping < _DAMPED and stiffness <= MOST_STEPS / 100:
        return "krylov", f"{words}, but it oscillates more than it damps"
    return "stiff", f"{words}, which is stiff"
