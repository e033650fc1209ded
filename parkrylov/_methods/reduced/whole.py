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

from ..._errors import ComputationError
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
from .floor import floor_at
from .piece import StiffPiece
from .sampling import corners, fresh_points
from .stability import SLIGHT
from .structure import Structure

# Unknowns, times the order in time.
_LARGEST = 256
# A projection hardly survives if a diagonal scaling would shrink the norm by this factor.
_UNBALANCED = 1e6
# The rounding is measured at so many corners, and as many points inside.
_POINTS = 4


def is_small(problem: Problem) -> bool:
    return problem.order * problem.layout.size <= _LARGEST


def is_unbalanced(problem: Problem) -> bool:
    """Whether it is small, and its unknowns are in units that lie far apart. Collective."""
    layout, point, sums = problem.layout, middle(problem.domain), (problem.matrices, problem.mass)
    if not is_small(problem) or any(each.has_shells for each in sums):
        return False
    zero = np.zeros((layout.local_size, layout.size))
    own = (sum((abs(part).toarray() for part in each.parts_at(point)), zero) for each in sums)
    A, M = (np.vstack(layout.comm.allgather(rows)) for rows in own)

    def decide() -> bool:
        # Rates below 1/t do no harm.
        with np.errstate(all="ignore"):
            rates = A / (M.diagonal()[:, None] if problem.mass else 1)
            rates = rates * abs(problem.t_end) ** problem.order + np.eye(len(A))
        if not np.isfinite(rates).all():
            return False
        balanced, _ = scipy.linalg.matrix_balance(rates, permute=False)
        return bool(rates.max() > _UNBALANCED * balanced.max())

    return on_root(layout.comm, decide)


def squared(problem: Problem, settings: Settings, stats: Stats) -> StiffPiece | None:
    """None if M is singular, or if this misses the tolerance too. Collective."""
    with ExitStack() as stack, suppress(ComputationError):
        context = Context(problem, settings, stats, stack, is_whole=True)
        return None if context.mass.is_singular else _piece(context, problem, stats)
    return None


def _piece(context: Context, problem: Problem, stats: Stats) -> StiffPiece:
    domain = problem.domain
    basis = Basis(context.system, Structure.plain(context.system), None, context.room)
    basis.take_whole()
    rim = corners(domain)
    points = [*rim[:: -(len(rim) // -_POINTS)], *islice(fresh_points(domain), _POINTS)]
    # Rounding may grow far more in a narrow window of ε than at those.
    points += summits(partial(_rates, context.model(basis)), domain, rim, SLIGHT)[:_POINTS]
    floor = max(floor_at(context, basis, point) for point in points)
    # There is no residual, and no series in ε is trusted.
    zeros, place = np.zeros(len(context.clock.times)), place_of(domain, context.middle)
    stats.blocks = basis.size
    context.count_bytes(basis.bytes)
    return StiffPiece.of(context, basis, Gauge(place[None], zeros[None], floor, zeros, grows=True))


def _rates(model: Model, point: NDArray[Any]) -> NDArray[Any]:
    """From M⁻¹A, since LAPACK balances a matrix but no pencil."""
    generator = ladder(*model.first_order(point), model.forcing).generator
    return np.linalg.eigvals(np.nan_to_num(generator))
