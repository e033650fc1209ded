"""What the segments of one run share: the back end, the loads and the room in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._backends.build import Setup
from ..._backends.protocol import Backend
from ..._krylov.newton import Newton
from ..._parallel.collective import largest
from ..._parallel.threads import one_blas_thread
from ..._problem.affine import bytes_of_term
from ..._problem.first_order import divided, first_order, frequency_of
from ..._problem.fitting import Fits
from ..._problem.problem import Problem, Settings
from ..._small.coefficients import Monomial
from ..._small.gram import gram_of, squares_of
from ..._small.growth import GrowthBound
from ..._small.multipliers import Multiplier
from .active_set import MOST_BLOCKS
from .frame import Frame
from .loads import Load, block_norms, load_of
from .refusals import TOO_MIXED
from .room import NoRoom, Room, no_room
from .trend import without_trend

T = TypeVar("T")

# Up to this many unknowns Python's overhead outweighs the sweeps, and thoroughness is free.
_SMALL = 1500
# Of the tolerance, for the fits in x of a load's coefficients.
_LOAD_FITS = 1e-4
# The set-up of a back end holds the matrices so many times over.
_COPIES = 3.5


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
        if frame.trend:
            problem = without_trend(problem, frame.trend)
        # It is of the first order, with `fields` rows for each of the user's unknowns.
        self.problem, self.layout, self.time_unit = problem, problem.layout, frame.time_unit
        self.fits = Fits(self.layout.comm, frame.variables, problem.parameter_names)
        self.families = self.fits.families
        self._settings, self.charges = settings, charges
        self._check_room(settings)
        # It lasts until there is a back end. The choice of the method needs no more.
        self.setup = Setup(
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
        self._frame = frame
        if not charges:
            self.setup.bounds = replace(self.setup.bounds, proof=None)
        # The shifts on the spectral enclosure, once they have been found.
        self.newton: Newton | None = None

    def _check_room(self, settings: Settings) -> None:
        """For the set-up, which has a matrix for each polynomial in x of each term."""
        for powers in self.problem.coefficients:
            # One product with such a term reaches all these blocks.
            if isinstance(powers, Monomial) and prod(p + 1 for p in powers) > MOST_BLOCKS:
                raise NoRoom(TOO_MIXED.format(powers=tuple(powers), blocks=MOST_BLOCKS))
        sizes: dict[Multiplier, int] = {}
        for terms in self.problem.matrices, self.problem.mass:
            for coefficient, term in zip(terms.coefficients, terms.values(), strict=True):
                for key in self.fits.of(coefficient).weights:
                    sizes[key] = max(sizes.get(key, 0), bytes_of_term(term))
        needed = _COPIES * largest(self.layout.comm, sum(sizes.values()))
        if self.charges and needed > settings.memory:
            raise no_room(settings, needed, f"its copies of {len(sizes)} matrices")

    @cached_property
    def backend(self) -> Backend:
        settings, outputs = self._settings, self.problem.outputs_transposed
        backend = self.setup.backend(outputs, settings.options_prefix)
        del self.setup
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
        self.room, room.has_newton = room, lambda: self.newton is not None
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

    def observe(self, vectors: int, blocks: int) -> None:
        """Before the outputs of a segment's basis grow to so many vectors."""
        assert self.problem.outputs_transposed is not None
        self.room.observe(vectors, blocks, self.problem.outputs_transposed.shape[1])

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
