"""One run of the stiff method: on the system as it stands, or on a basis in some units."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache

import numpy as np

from ..._errors import ComputationError, InputError
from ..._parallel.collective import are_same
from ..._parallel.petsc import SCALAR, logged
from ..._problem.problem import Problem, Settings
from ..._small.ranges import Disc
from ..piece import Stats
from . import whole
from .context import Context, Stopped
from .piece import StiffPiece
from .search import Search
from .units import Couplings, Units

_DENSE_FAILURE = 'LAPACK failed on the small model ({}); narrow the range, or use method="krylov"'


def run(
    problem: Problem, settings: Settings, stats: Stats, previous: StiffPiece | None = None
) -> StiffPiece:
    """Solve `problem`, starting from the basis of `previous` if there is one. Collective."""
    _refuse_unsupported(problem)
    stats.path, stats.orthogonalization, stats.error_kind = "plain", "full", "estimate"
    # Overflow in an unstable small model is expected, and is looked for where it matters.
    with logged("Stiff"), np.errstate(all="ignore"):
        is_first = bool(whole.reason_for(problem))
        if is_first and (piece := whole.squared(problem, settings, stats)):
            return piece
        errors = []
        for units in _scalings(problem):
            try:
                return _projected(problem, settings, stats, previous, units)
            except ComputationError as error:
                # Its frames would hold the memory of the failed run.
                errors.append(error.with_traceback(None))
            except np.linalg.LinAlgError as error:
                errors.append(ComputationError(_DENSE_FAILURE.format(error)))
            is_left = whole.is_small(problem) and not is_first and len(errors) == 1
            if is_left and (piece := whole.squared(problem, settings, stats)):
                return piece
        raise errors[0]


def _scalings(problem: Problem) -> Iterator[Units | None]:
    """The units to try in turn. None stands for the user's."""
    couplings = Couplings.of(problem)
    units = couplings.units() if couplings and couplings.are_unbalanced() else None
    del couplings
    yield units
    if units:
        yield None


def _projected(
    problem: Problem,
    settings: Settings,
    stats: Stats,
    previous: StiffPiece | None,
    units: Units | None,
) -> StiffPiece:
    with ExitStack() as stack:
        context = Context(problem, settings, stats, stack, units=units)
        search = Search(context)
        if previous is not None:
            search.basis.extend(context.system.from_user(previous.vectors), 1e-10)
            # Or else frequent checkpoints would keep the run from ever ending.
            context.has_news = False
        try:
            gauge = search.finish()
        except Stopped:
            if previous is not None and previous.t_reached:
                return previous.with_spares(search.basis)
            gauge = None
        stats.blocks = search.basis.size
        context.count_bytes(search.basis.bytes)
        context.pool.destroy_all()
        return StiffPiece.of(context, search.basis, gauge)


def _refuse_unsupported(problem: Problem) -> None:
    # Every rank decides from its own copy of the small model, so all must round alike.
    if not are_same(problem.layout.comm, _rounding_sample()):
        raise InputError(
            "the stiff method needs ranks whose BLAS rounds alike; use nodes of one kind, or fix "
            "its kernels (OPENBLAS_CORETYPE=Haswell, MKL_CBWR=AVX2)"
        )
    if SCALAR.kind != "c" and any(isinstance(part, Disc) for part in problem.domain):
        raise InputError(
            "on a Disc the stiff method solves complex systems, but this PETSc has real scalars; "
            "use a complex build of PETSc, or give eps as (lo, hi)"
        )


@cache
def _rounding_sample() -> bytes:
    matrix = np.random.default_rng(0).standard_normal((37, 37))
    return np.linalg.eigvalsh(np.exp(matrix @ matrix.T / 37)).tobytes()
