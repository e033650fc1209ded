"""A small system as it stands: no projection, and exponentials by squaring.

A projection mixes the unknowns, and modes mix their rounding. Squaring does neither, so it serves
unknowns in any units, rates of any size and a hump of any height.
"""

from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..._errors import ComputationError, InputError
from ..._parallel.collective import on_root
from ..._problem.problem import Problem, Settings
from ..._results.reduced.estimate import Gauge
from ..._results.reduced.model import Model
from ..._small.abscissa import summits
from ..._small.ladder import ladder
from ..._small.variables import middle, place_of
from ..piece import Stats
from .basis import Basis
from .context import Context
from .floor import floor_over
from .piece import StiffPiece
from .sampling import corners, fresh_points
from .stability import SLIGHT
from .structure import Structure

UNBALANCED = "the unknowns are few, and their units lie far apart"
OSCILLATING = "the unknowns are few, and they oscillate for many periods"
# Unknowns, times the order in time: the most, and those that cost less than a scaled projection.
LARGEST, _ALWAYS = 512, 256
# By the order, so few are quickly projected in full.
_FEW = {1: 64, 2: 200}
# With more damping than this, few modes of a structure last.
_LASTING = 20.0
# A projection hardly survives if a diagonal scaling would shrink the norm by this factor.
_UNBALANCED = 1e6
# The rounding is measured at so many corners, and as many points inside. Past this size, at fewer.
_POINTS, _CHEAP = 4, 100


def is_small(problem: Problem) -> bool:
    return problem.order * problem.layout.size <= LARGEST


def reason_for(problem: Problem) -> str:
    """`UNBALANCED` or `OSCILLATING` if no projection is worth a try; else nothing. Collective."""
    if not is_small(problem) or problem.has_shells:
        return ""
    layout, point, span = problem.layout, middle(problem.domain), abs(problem.t_end)
    zero = np.zeros((layout.local_size, layout.size))
    sums = problem.matrices, problem.damping, problem.mass
    own = (sum((part.toarray() for part in each.parts_at(point)), zero) for each in sums)
    A, C, M = (np.vstack(layout.comm.allgather(rows)) for rows in own)
    with np.errstate(all="ignore"):
        masses = M.diagonal()[:, None] if problem.mass else 1
        rates = A / masses * span**problem.order, C / masses * span
        return on_root(layout.comm, lambda: _reason(*rates, problem.order))


def _reason(rates: NDArray[Any], damping: NDArray[Any], order: int) -> str:
    if not np.isfinite(rates).all():
        return ""
    # Rates below 1/t do no harm.
    size, moduli = order * len(rates), abs(rates) + np.eye(len(rates))
    balanced, _ = scipy.linalg.matrix_balance(moduli, permute=False)
    if size <= _ALWAYS and moduli.max() > _UNBALANCED * balanced.max():
        return UNBALANCED
    # Traces give the mean square of the frequencies, and the mean rate of decay.
    square = (np.trace(rates) if order == 2 else -np.sum(rates * rates.T)).real / len(rates)
    is_lasting = np.trace(damping).real < _LASTING * len(rates)
    # A projection needs about two vectors for each radian.
    return OSCILLATING if is_lasting and size > _FEW[order] and 4 * square > size**2 else ""


def squared(problem: Problem, settings: Settings, stats: Stats) -> StiffPiece | None:
    """None if M is singular or seems so in these units, or if this fails too. Collective."""
    with ExitStack() as stack, suppress(ComputationError, InputError, np.linalg.LinAlgError):
        context = Context(problem, settings, stats, stack, is_whole=True)
        return None if context.mass.is_singular else _piece(context, problem, stats)
    return None


def _piece(context: Context, problem: Problem, stats: Stats) -> StiffPiece:
    domain = problem.domain
    basis = Basis(context.system, Structure.plain(context.system), None, context.room)
    basis.take_whole()
    rim, effort = corners(domain), min(_CHEAP / (problem.order * basis.size), 1.0)
    inside = islice(fresh_points(domain), int(np.ceil(_POINTS * effort**2)))
    points = [*rim[:: -(len(rim) // -_POINTS)], *inside]
    # Rounding may grow far more in a narrow window of ε than at those.
    rates = partial(_rates, context.model(basis))
    points += summits(rates, domain, rim, SLIGHT, effort**3)[:_POINTS]
    floor = floor_over(context, basis, points)
    # There is no residual, and no series in ε is trusted.
    zeros, place = np.zeros(len(context.clock.times)), place_of(domain, context.middle)
    stats.blocks = basis.size
    context.count_bytes(basis.bytes)
    return StiffPiece.of(context, basis, Gauge(place[None], zeros[None], floor, zeros, grows=True))


def _rates(model: Model, point: NDArray[Any]) -> NDArray[Any]:
    """From M⁻¹A, since LAPACK balances a matrix but no pencil."""
    generator = ladder(*model.first_order(point), model.forcing).generator
    return np.linalg.eigvals(np.nan_to_num(generator))
