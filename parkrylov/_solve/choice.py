"""Choose the method that is forecast to be the quicker."""

from dataclasses import dataclass

import numpy as np

from .._krylov.residual import ROUNDOFF
from .._linalg.fill import bandwidth
from .._linalg.mass import SingularMass
from .._methods.reduced import whole
from .._methods.stepping.context import Context
from .._methods.stepping.refusals import MOST_STEPS
from .._methods.stepping.room import NoRoom
from .._parallel.collective import largest
from .._parallel.petsc import SCALAR
from .._problem.problem import Problem, Settings
from .._small.cells import MAX_PARAMETERS
from .._small.ranges import Disc
from .costs import TINY, Traits, krylov_seconds, krylov_steps, stiff_seconds, whole_seconds

# With less of its weight in a negative diagonal, an operator oscillates more than it damps.
_DAMPED = 0.1
# The Krylov method can prove its error, so it is taken for any run of fewer seconds than this.
# With several parameters its forecast is less sure, and the limit lower.
_SHORT = 1.0
# The stiff method mostly gives up on a large oscillation, so it must promise this gain there.
_LONG_SHOT = 5.0
# A long shot of so many seconds is still worth a try before a refusal.
_LAST_TRY = 10.0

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
    if len(problem.domain) > MAX_PARAMETERS:
        return Choice("stiff", "there are too many parameters for the Krylov method")
    try:
        context = Context(problem, settings)
    except SingularMass:
        return Choice("stiff", SINGULAR)
    except NoRoom as error:
        return Choice("stiff", f"the Krylov method gave up: {error}")
    if SCALAR.kind != "c" and any(isinstance(part, Disc) for part in problem.domain):
        return Choice("krylov", "the stiff method needs a complex build for a Disc", False, context)
    if context.setup.bounds.damping is None:
        is_tiny = problem.layout.size <= TINY
        return Choice("krylov", "a matrix has no entries to factorise", is_tiny, context)
    reason, traits = whole.reason_for(problem), _traits(problem, context)
    is_long = krylov_seconds(traits) > max(_SHORT, whole_seconds(traits))
    if reason == whole.UNBALANCED or (reason and is_long):
        return Choice("stiff", reason, True)
    return _by_cost(problem, context, traits)


def _by_cost(problem: Problem, context: Context, traits: Traits) -> Choice:
    by_krylov, least = krylov_seconds(traits), stiff_seconds(traits, 1)
    is_reducible = traits.is_damped or traits.size <= TINY
    # The stiff method rounds a phase more than the Krylov method does.
    is_precise = traits.is_damped or problem.rtol > 100 * ROUNDOFF * traits.stiffness
    can_finish = krylov_steps(traits) <= MOST_STEPS
    to_beat = by_krylov / (1 if is_reducible and is_precise else _LONG_SHOT)
    by_stiff = stiff_seconds(traits, _width(problem, is_worth_finding=least < to_beat))
    figure = f"{by_stiff:.2g}" if least < to_beat else f"at least {least:.2g}"
    words = (
        f"t times the norm of the operator is about {traits.stiffness:.1e}; the forecast is "
        f"{by_krylov:.2g} s by the Krylov method and {figure} s by the stiff one"
    )
    is_long = by_krylov > _SHORT / max(traits.parameters, 1) ** 2
    if not can_finish or (is_long and by_stiff < to_beat):
        return Choice("stiff", words, krylov_steps(traits) <= 10 * MOST_STEPS)
    words += ", which suits oscillations badly" * (not is_reducible)
    return Choice("krylov", words, is_reducible or by_stiff < _LAST_TRY, context)


def _traits(problem: Problem, context: Context) -> Traits:
    bounds, comm = context.setup.bounds, problem.layout.comm
    span = abs(problem.t_end / context.time_unit)
    return Traits(
        size=context.layout.size,
        entries=comm.allreduce(sum(term.nnz for term in context.problem.matrices.values())),
        parameters=sum(part.radius > 0 for part in problem.domain),
        inputs=len(problem.inputs),
        stiffness=min(float(bounds.norm * span), 1e100),
        variation=min(float(bounds.variation * span), 1e20),
        is_damped=bool((bounds.damping or 0) >= _DAMPED),
        is_lumped=context.setup.is_lumped,
        is_small=context.is_small,
        ranks=comm.size,
    )


def _width(problem: Problem, is_worth_finding: bool) -> float:
    """The bandwidth. Where it is not found by reordering, it is at most that of a 3D mesh."""
    layout = problem.layout
    of_mesh = float(layout.size ** (2 / 3))
    if not is_worth_finding:
        return of_mesh
    terms = (*problem.matrices.values(), *problem.mass.values(), *problem.damping.values())
    pattern = sum((term.astype(bool) for term in terms[1:]), terms[0].astype(bool))
    if (width := bandwidth(layout, pattern)) < layout.size:
        return width
    rows = layout.owned.start + np.repeat(np.arange(layout.local_size), np.diff(pattern.indptr))
    return float(np.clip(largest(layout.comm, abs(rows - pattern.indices)), 1, of_mesh))
