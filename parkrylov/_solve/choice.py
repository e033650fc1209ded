"""Choose the method, from the size of the operator and the kind of its entries."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._krylov.residual import ROUNDOFF
from .._linalg.bounds import USEFUL_GROWTH
from .._linalg.mass import SingularMass
from .._methods.stepping.context import Context
from .._methods.stepping.refusals import MOST_STEPS
from .._methods.stepping.room import NoRoom
from .._parallel.petsc import SCALAR
from .._problem.problem import Problem, Settings
from .._small.cells import MAX_PARAMETERS
from .._small.ranges import Disc

# t·‖M⁻¹A‖ from which factorisations pay, on up to `_MODEST_SIZE` unknowns. They cost more than
# in proportion on larger problems. A mass matrix makes each Krylov step cost solves too.
_STIFF, _STIFF_WITH_MASS, _MODEST_SIZE = 2e4, 2000.0, 50_000
# The same for so few unknowns that the stiff method's basis can hold them all.
_STIFF_AND_TINY, _STIFF_AND_TINY_WITH_MASS, _TINY = 1000.0, 200.0, 400
# With less of its weight in a negative diagonal, an operator oscillates more than it damps.
_DAMPED = 0.1
# By the number of parameters, the t·‖dA/dx‖ from which an expansion takes some hundred blocks.
_MANY_BLOCKS = {1: 200.0, 2: 20.0}
_MANY_BLOCKS_BEYOND = 8.0

SINGULAR = "the mass matrix is singular"


@dataclass
class Choice:
    method: str
    reason: str
    # Whether the other method is worth a try if this one gives up.
    has_other: bool = False
    # The Krylov method's start, if it was chosen. Its matrices must not take the other's memory.
    context: Context | None = None


def choose(problem: Problem, settings: Settings) -> Choice:
    """Collective."""
    dimension, size = len(problem.domain), problem.layout.size
    if dimension > MAX_PARAMETERS:
        return Choice("stiff", "there are too many parameters for the Krylov method")
    try:
        context = Context(problem, settings)
    except SingularMass:
        return Choice("stiff", SINGULAR)
    except NoRoom as error:
        return Choice("stiff", f"the Krylov method gave up: {error}")
    bounds, span = context.survey.bounds, abs(problem.t_end / context.time_unit)
    if bounds.damping is None:
        return Choice("krylov", "a matrix has no entries to factorise", False, context)
    stiffness, is_tiny, is_damped = bounds.norm * span, size <= _TINY, bounds.damping >= _DAMPED
    words = f"t times the norm of the operator is about {stiffness:.1e}"
    if SCALAR.kind != "c" and any(isinstance(part, Disc) for part in problem.domain):
        reason = f"{words}, and the stiff method needs a complex build for a Disc"
        return Choice("krylov", reason, False, context)
    limits = (_STIFF_AND_TINY_WITH_MASS, _STIFF_AND_TINY) if is_tiny else (_STIFF_WITH_MASS, _STIFF)
    is_stiff = stiffness > limits[context.survey.is_lumped] * max(size / _MODEST_SIZE, 1)
    # The stiff method may overlook a mode that grows, and the rounding of a phase. So it is not
    # preferred, or fallen back on, where those cannot be ruled out.
    is_safe = partial(_cannot_grow, context, span)
    is_clearly_stiff = stiffness > (_STIFF if is_damped else MOST_STEPS / 100)
    if is_stiff and (is_clearly_stiff or (is_damped and not is_tiny)):
        return Choice("stiff", f"{words}, which is stiff", stiffness <= MOST_STEPS)
    is_precise = bool(problem.rtol > 100 * ROUNDOFF * stiffness)
    if is_stiff and (is_damped or (is_tiny and is_precise)) and is_safe():
        return Choice("stiff", f"{words}, which is stiff", True)
    is_wide = bounds.variation * span > _MANY_BLOCKS.get(dimension, _MANY_BLOCKS_BEYOND)
    may_reduce = is_tiny or (is_damped and dimension > 2 and size <= _MODEST_SIZE)
    if is_wide and may_reduce and is_precise and is_safe():
        return Choice("stiff", "the Krylov method would need many polynomials in eps", True)
    why = "but it oscillates more than it damps" if is_stiff else "which is not stiff at this size"
    has_other = (is_damped or context.is_small) and is_precise and is_safe()
    return Choice("krylov", f"{words}, {why}", has_other, context)


def _cannot_grow(context: Context, span: float) -> bool:
    survey = context.survey
    survey.bounds = survey.bounds.proven(span or 1.0)
    return bool(survey.bounds.growth.log_norm * span <= np.log(USEFUL_GROWTH))
