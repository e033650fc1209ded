"""What the segments of one run share: the back end, the loads and the room in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._backends.build import Survey
from ..._backends.protocol import Backend
from ..._krylov.newton import Newton
from ..._parallel.collective import largest
from ..._parallel.threads import one_blas_thread
from ..._problem.first_order import divided, first_order, frequency_of
from ..._problem.fitting import Fits
from ..._problem.problem import Problem, Settings
from ..._small.gram import gram_of, squares_of
from ..._small.growth import GrowthBound
from .frame import Frame
from .loads import Load, block_norms, load_of
from .room import Room

T = TypeVar("T")

# Up to this many unknowns Python's overhead outweighs the sweeps, and thoroughness is free.
_SMALL = 1500
# Of the tolerance, for the fits in x of a load's coefficients.
_LOAD_FITS = 1e-4


class Context:
    """c' = L c + b + Σ b_i g_i(τ). Every call is collective.

    One that `charges` no errors needs no proof of their growth, and keeps no matrices for one.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        frame: Frame | None = None,
        *,
        charges: bool = True,
    ) -> None:
        self.is_small, self.fields = problem.layout.size <= _SMALL, problem.order
        problem = divided(problem)
        tolerance = 1.0 if frame else _relative_tolerance(problem)
        self.frequency = frequency_of(problem) if problem.order == 2 else 0.0
        frame, weights = frame or Frame.of(problem, tolerance, self.frequency), None
        if problem.order == 2:
            of_positions = max(self.frequency / frame.velocity_unit, 1)
            weights = np.tile([of_positions, 1.0], problem.layout.local_size)
            problem = first_order(problem, frame.velocity_unit)
        # It is of the first order, with `fields` rows for each of the user's unknowns.
        self.problem, self.layout, self.time_unit = problem, problem.layout, frame.time_unit
        self.fits = Fits(self.layout.comm, frame.variables, problem.parameter_names)
        self.families = self.fits.families
        self._settings = settings
        # It lasts until there is a back end. The choice of the method needs no more.
        self.survey = Survey(
            self.layout,
            problem.matrices,
            self.fits,
            mass=problem.mass,
            time_unit=self.time_unit,
            weighting=frame.weighting,
            weights=weights,
            tolerance=tolerance,
            tuned=settings.tuned,
        )
        self._frame, self.charges = frame, charges
        if not charges:
            self.survey.bounds = replace(self.survey.bounds, proof=None)
        # The shifts on the spectral enclosure, once they have been found.
        self.newton: Newton | None = None

    @cached_property
    def backend(self) -> Backend:
        settings, outputs = self._settings, self.problem.outputs_transposed
        backend = self.survey.backend(outputs, settings.options_prefix)
        del self.survey
        return backend

    @property
    def frame(self) -> Frame:
        return replace(self._frame, weighting=self.backend.bounds.weighting)

    def growth(self) -> GrowthBound:
        """All that can be proven. Only a run that charges its errors needs that."""
        self.backend.bounds = self.backend.bounds.proven(
            abs(self.problem.t_end / self.time_unit) or 1.0
        )
        return self.backend.bounds.growth

    @contextmanager
    def running(self, room: Room) -> Iterator[None]:
        """Segments are made inside this block."""
        self.room = room
        with one_blas_thread(), self.backend:
            try:
                yield
            finally:
                self.backend.pool.free_all()
                del self.room

    @cached_property
    def loads(self) -> list[Load]:
        """The inputs, and then the source if there is one. Only while `running`."""
        problem, unit = self.problem, self.time_unit
        terms = [
            (each.vector, each.signal and each.signal.window(0, problem.t_end, unit))
            for each in problem.inputs
        ]
        terms += [(problem.source, None)] * bool(problem.source)
        # The solution may be smaller than a load by the norm of L, once for each order in time.
        accuracy = _LOAD_FITS * problem.rtol / max(self.backend.norm, 1) ** self.fields
        return [load_of(self.backend, self.fits, *each, unit, accuracy) for each in terms]

    @property
    def inputs(self) -> list[Load]:
        return self.loads[: len(self.problem.inputs)]

    @property
    def source(self) -> list[Load]:
        return self.loads[len(self.problem.inputs) :]

    def agreed(self, value: T) -> T:
        """Rank 0's. Small dense work may round differently on another CPU."""
        return self.layout.comm.bcast(value)

    def block_norms(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """In the back end's norm, for the user's rows by blocks."""
        return block_norms(self.backend, blocks)

    def plain_norms(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """In the 2-norm of u."""
        return np.sqrt(self.backend.reduce(squares_of(blocks[:: self.fields], None)))

    def gram(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """In the 2-norm of u, of which the promise speaks."""
        return self.backend.reduce(gram_of(blocks[:: self.fields]))


def _relative_tolerance(problem: Problem) -> float:
    comm = problem.layout.comm
    size = max((largest(comm, abs(rows)) for rows in problem.initial.values()), default=0.0)
    if problem.order == 2 and not size:
        return problem.rtol
    return problem.rtol + problem.atol / size if size else np.inf
