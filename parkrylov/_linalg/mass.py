"""Apply M⁻¹ to rounding, and refuse a mass matrix for which that cannot be done."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import InputError, ParkrylovError
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import Matrix, as_mat, logged
from .columns import Columns
from .norms import vector_norm
from .options import options_for_mass
from .solver import LinearSolver, SolveFailed

_GOOD_ERROR, _USELESS_ERROR = 1e-13, 1e-5
_MOST_PROBES = 4

SINGULAR_MASS = (
    'the mass matrix is singular, or too ill conditioned to solve with; use method="stiff", or '
    "eliminate the unknowns that it leaves without a derivative (Dirichlet rows, constraints)"
)


class SingularMass(InputError):
    """M has no inverse, which only the stiff method can do without."""


class MassSolver(LinearSolver):
    """A solver that blames its failures on a singular M."""

    name = "the mass matrix"

    def solve(self, right: PETSc.Vec, result: PETSc.Vec) -> None:
        with logged("Mass"):
            super().solve(right, result)

    def is_regular(self) -> bool:
        """Whether it is accurate in some units of the unknowns.

        The error of a solve comes in the units that suit M, so it serves as the next probe.
        """
        if self.error < _USELESS_ERROR:
            return True
        probe = noise(self._layout, 1)
        size = vector_norm(self._layout, probe)
        with suppress(ParkrylovError):
            for _ in range(_MOST_PROBES):
                probe = probe / size
                probe = self.solve_block(self._columns.map(self.matrix.mult, probe)) - probe
                if not _USELESS_ERROR <= (size := vector_norm(self._layout, probe)) < np.inf:
                    break
        return size < _USELESS_ERROR

    def _failure(self, reason: int) -> ParkrylovError:
        if reason and not self.is_direct:
            return SolveFailed(f"{super()._failure(reason)}; or the matrix may be singular")
        return SingularMass(SINGULAR_MASS)


@contextmanager
def mass_solver(
    layout: Layout, mass: Matrix, prefix: str, weights: NDArray[Any] | None
) -> Iterator[MassSolver]:
    """A solver for `mass`, which PETSc's options under `prefix` may change. Collective.

    Its error is measured in the norm that has these weights.
    """
    shell = isinstance(mass, PETSc.Mat)
    with as_mat(layout, mass) as mat, ExitStack() as stack:
        solver = MassSolver(mat, Columns(layout, shell, stack), prefix)
        stack.callback(solver.destroy)
        solver.weights = 1.0 if weights is None else weights[:, None]
        with logged("Mass"):
            attempt = partial(solver.prepare, probe=noise(layout, 1) / solver.weights)
            solver.choose(options_for_mass(layout, prefix, shell), attempt, aim=_GOOD_ERROR)
            if not solver.is_regular():
                raise SingularMass(SINGULAR_MASS)
        yield solver
