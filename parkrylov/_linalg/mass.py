"""Apply M⁻¹ to rounding, and refuse a mass matrix for which that cannot be done."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from petsc4py import PETSc

from .._errors import InputError, ParkrylovError
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import Matrix, as_mat, logged
from .columns import Columns
from .options import options_for_mass
from .solver import LinearSolver, SolveFailed

_GOOD_ERROR, _USELESS_ERROR = 1e-13, 1e-5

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

    def _failure(self, reason: int) -> ParkrylovError:
        if reason and not self.is_direct:
            return SolveFailed(f"{super()._failure(reason)}; or the matrix may be singular")
        return SingularMass(SINGULAR_MASS)


@contextmanager
def mass_solver(layout: Layout, mass: Matrix, prefix: str) -> Iterator[MassSolver]:
    """A solver for `mass`, which PETSc's options under `prefix` may change. Collective."""
    shell = isinstance(mass, PETSc.Mat)
    with as_mat(layout, mass) as mat, ExitStack() as stack:
        solver = MassSolver(mat, Columns(layout, shell, stack), prefix)
        stack.callback(solver.destroy)
        with logged("Mass"):
            attempt = partial(solver.prepare, probe=noise(layout, 1))
            solver.choose(options_for_mass(layout, prefix, shell), attempt, aim=_GOOD_ERROR)
        if not solver.error < _USELESS_ERROR:
            raise SingularMass(SINGULAR_MASS)
        yield solver
