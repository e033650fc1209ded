"""What the segments of one run share: the back end, the source and the room in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._backends.build import build_backend
from ..._krylov.newton import Newton
from ..._krylov.residual import ROUNDOFF
from ..._linalg.bounds import Weighting
from ..._parallel.collective import largest
from ..._parallel.threads import one_blas_thread
from ..._problem.affine import AffineOperator
from ..._problem.problem import Problem, Settings
from ..._problem.unsupported import refuse_forms
from ..._small.families import family_of
from ..._small.gram import gram_of, squares_of
from ..._small.ranges import largest_moduli
from .room import Room
from .state import power_of_two

T = TypeVar("T")

# Up to this many unknowns Python's overhead outweighs the sweeps, and thoroughness is free.
_SMALL = 1500


class Context:
    """c' = L c + b in the time τ. Every call is collective.

    A run that goes on gives the unit of time and the kind of norm that it began with.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        weighting: Weighting = Weighting.ENERGY,
        time_unit: float | None = None,
    ) -> None:
        refuse_forms(problem, "Krylov", "order", "inputs", "mass", "coefficients")
        self._problem, self.layout = problem, problem.layout
        self.families = tuple(map(family_of, problem.domain))
        self.is_small = self.layout.size <= _SMALL
        # τ ends between 1 and 2, whatever the sign and the size of t.
        self.time_unit = (
            time_unit or np.copysign(power_of_two(abs(problem.t_end)), problem.t_end) or 1.0
        )
        self.backend = build_backend(
            self.layout,
            problem.matrices,
            problem.domain,
            mass=problem.constant_mass,
            outputs_transposed=problem.outputs_transposed,
            time_unit=self.time_unit,
            weighting=weighting,
            tolerance=1.0 if time_unit else _relative_tolerance(problem),
            tuned=settings.tuned,
            options_prefix=settings.options_prefix,
        )
        self.source_error = centring_error(problem, problem.source)
        # The shifts on the spectral enclosure, once they have been found.
        self.newton: Newton | None = None

    @contextmanager
    def running(self, room: Room) -> Iterator[None]:
        """Segments are made inside this block."""
        problem, self.room = self._problem, room
        with one_blas_thread(), self.backend:
            source = problem.source.centred(problem.domain, self.time_unit)
            self.source = source.mapped(self.backend.solve_mass)
            try:
                yield
            finally:
                self.backend.pool.free_all()
                del self.source, self.room

    def agreed(self, value: T) -> T:
        """Rank 0's. Small dense work may round differently on another CPU."""
        return self.layout.comm.bcast(value)

    def block_norms(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """In the back end's norm, for the user's rows by blocks."""
        return np.sqrt(self.backend.reduce(squares_of(blocks, self.backend.bounds.weights)))

    def gram(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """In the 2-norm, of which the promise speaks."""
        return self.backend.reduce(gram_of(blocks))


def centring_error(problem: Problem, polynomial: AffineOperator) -> float:
    """The relative rounding in writing a polynomial in x, where terms may cancel. Collective."""
    if not polynomial.varies:
        return 0.0
    comm, reach = problem.layout.comm, largest_moduli(problem.domain)
    before = sum(largest(comm, abs(part)) for part in polynomial.parts_at(reach))
    after = sum(largest(comm, abs(rows)) for rows in polynomial.centred(problem.domain).values())
    return float(8 * ROUNDOFF * before / after) if after else 0.0


def _relative_tolerance(problem: Problem) -> float:
    comm = problem.layout.comm
    size = max((largest(comm, abs(rows)) for rows in problem.initial.values()), default=0.0)
    return problem.rtol + problem.atol / size if size else np.inf
