"""`infinite_arnoldi` and the run that it returns."""

from collections.abc import Iterator
from contextlib import ExitStack
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .._errors import ComputationError, InputError
from .._methods.paper.basis import series
from .._methods.paper.iteration import Iteration
from .._parallel.collective import check_same, collective
from .._parallel.memory import budget
from .._parallel.petsc import SCALAR, as_scalars, new_vec
from .._problem.affine import AffineOperator
from .._problem.problem import System
from .._problem.seal import check_unchanged
from .._results.arguments import checked_points
from .._small.apriori import check_count, check_scale, term_count
from .._small.coefficients import constant
from .._small.ranges import Disc
from .inputs import checked_system
from .options import checked_number

_DEFAULT_STEPS = 40
_DEFAULT_LIMIT = 200


def infinite_arnoldi(
    A: Any,
    u0: Any,
    *,
    steps: int | None = None,
    scale: float | None = None,
    t: float | None = None,
    eps: ArrayLike | None = None,
    rtol: float = 1e-8,
    truncation: bool = True,
    memory: int | str | None = None,
    comm: Any = None,
) -> "Run":
    """Algorithm 1 of Koskela, Jarlebring and Hochstenbach, for u' = Σ ε^ℓ A[ℓ] u. Collective.

    It works on A_ℓ / γ^ℓ, where γ is `scale`, by default the largest ‖A_ℓ‖^(1/ℓ). `steps`, `t`,
    `eps`, `rtol` and `truncation` say when to stop, as in `Run.extend`. The other arguments are
    those of `solve`, which needs far less memory and is the one that promises an accuracy.
    """
    system = checked_single_start(A, u0, comm)
    for matrix in system.matrices.values():
        if isinstance(matrix, PETSc.Mat):
            # PETSc sets aside the shell matrices that only a forgotten run still held.
            PETSc.garbage_cleanup(matrix.getComm())
    with ExitStack() as on_failure:
        on_failure.callback(release, system.matrices)
        run = Run(system, scale, budget(system.layout.comm, memory))
        run.extend(steps, t=t, eps=eps, rtol=rtol, truncation=truncation)
        on_failure.pop_all()
    return run


def checked_single_start(A: Any, u0: Any, comm: Any) -> System:
    """A system with one parameter, on which u0 does not depend. Collective."""
    system = checked_system(A, u0, comm=comm)
    if system.initial.varies:
        raise InputError("u0 must be one vector here; parkrylov.solve takes a polynomial in eps")
    system.initial.terms.setdefault(constant(1), np.zeros(system.layout.local_size, SCALAR))
    return system


def release(matrices: AffineOperator) -> None:
    """Drop our references to the caller's shell matrices. Collective."""
    for matrix in matrices.values():
        if isinstance(matrix, PETSc.Mat):
            matrix.destroy()


class Run:
    """A Krylov approximation of u(t, ε) for any real t and complex ε. Methods are collective.

    `steps=` evaluates the run as it was after fewer steps. `array` and `error` also take an array
    of ε, whose axes come first. The caller destroys each Vec that is returned. `destroy` and
    `with` give the memory back at once. Forgetting them is safe: between calls the run holds no
    PETSc object but a reference to each shell matrix.
    """

    def __init__(self, system: System, scale: float | None, memory: int) -> None:
        self._layout, self._matrices, self._seals = system.layout, system.matrices, system.seals
        with collective(self._layout.comm):
            check_scale(1.0 if scale is None else scale)
        check_same(self._layout.comm, scale)
        self._kept: Iteration | None = Iteration(
            system.layout, system.matrices, system.initial[0,], scale, memory
        )

    @property
    def scale(self) -> float:
        """γ."""
        return self._iteration.scale

    @property
    def steps(self) -> int:
        """p. It is less than was asked for if the basis came to hold the exact solution."""
        return self._iteration.steps

    @property
    def H(self) -> NDArray[Any]:
        """The (p + 1) × p Hessenberg matrix of the scaled problem."""
        return self._iteration.basis.H[: self.steps + 1, : self.steps].copy()

    def extend(
        self,
        steps: int | None = None,
        *,
        t: float | None = None,
        eps: ArrayLike | None = None,
        rtol: float = 1e-8,
        truncation: bool = True,
    ) -> None:
        """Take `steps` more steps, by default 40; or, given `t` and `eps`, stop on the estimate.

        Then the run goes on until `error` is at most rtol · max(‖u0‖, ‖u(t, ε)‖) at each ε, for
        two steps in a row. If `steps` more (by default 200) fall short, it raises and stays usable.
        """
        with collective(self._layout.comm):
            if steps is None:
                steps = _DEFAULT_STEPS if t is None else _DEFAULT_LIMIT
            check_count("steps", steps, 1)
            if (t is None) != (eps is None):
                raise InputError("to stop on the estimate, give both t and eps")
            if not 0 < checked_number(rtol, "rtol") < 1:
                raise InputError(f"rtol must be between 0 and 1, not {rtol!r}")
        check_same(self._layout.comm, steps, t is None, rtol, truncation)
        last = self.steps + int(steps)
        check_unchanged(self._seals)
        if t is None or eps is None:
            self._iteration.advance(last)
        else:
            t, points, _ = self._agreed(t, eps, None)
            self._iteration.converge(last, t, points.ravel(), rtol, truncation)

    def __call__(self, t: float, eps: complex, *, steps: int | None = None) -> PETSc.Vec:
        """u(t, ε), distributed like u0."""
        t, points, steps = self._agreed(t, eps, steps)
        if points.size != 1:
            raise InputError("a Vec holds the solution at one eps; run.array takes several")
        (rows,) = self._states(t, points.ravel(), steps)
        with collective(self._layout.comm):
            rows = as_scalars(rows, "the solution here, which run.array can return,")
        return new_vec(self._layout, rows)

    def array(self, t: float, eps: ArrayLike, *, steps: int | None = None) -> NDArray[Any]:
        """u(t, ε), whole on every rank."""
        t, points, steps = self._agreed(t, eps, steps)
        states = [self._layout.gather(rows) for rows in self._states(t, points.ravel(), steps)]
        return np.reshape(states, (*points.shape, self._layout.size))

    def coefficient(self, t: float, index: int, *, steps: int | None = None) -> PETSc.Vec:
        """c_index(t), the coefficient of ε^index, distributed like u0."""
        t, _, steps = self._agreed(t, 0, steps)
        with collective(self._layout.comm):
            check_count("index", index, 0)
        check_same(self._layout.comm, index)
        return new_vec(self._layout, self._unscaled(self._iteration.blocks(t, steps), int(index)))

    def coefficients(self, t: float, *, steps: int | None = None) -> NDArray[Any]:
        """c_0(t), …, c_{k−1}(t) as rows, whole on every rank, with k = 1 + N(p − 1)."""
        t, _, steps = self._agreed(t, 0, steps)
        blocks, count = self._iteration.blocks(t, steps), term_count(self._iteration.degree, steps)
        return np.array([self._layout.gather(self._unscaled(blocks, k)) for k in range(count)])

    def error(
        self, t: float, eps: ArrayLike, *, steps: int | None = None, truncation: bool = True
    ) -> Any:
        """The a posteriori estimate of the absolute 2-norm error, with a floor for rounding.

        For N = 1 it includes the a priori bound on the remainder of the Taylor series, unless
        `truncation` is false. That bound is huge where μ(A0) is large, as for a wave.
        """
        t, points, steps = self._agreed(t, eps, steps, truncation)
        phi = self._iteration.basis.phi(t, steps)
        terms = self._iteration.error_terms(t, points.ravel(), phi, truncation)
        errors = terms.sum(axis=0).reshape(points.shape)
        return errors if errors.ndim else float(errors)

    def destroy(self) -> None:
        """Give the memory back."""
        release(self._matrices)
        self._kept, self._matrices, self._seals = None, AffineOperator({}), ()

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def __repr__(self) -> str:
        if self._kept is None:
            return "<destroyed infinite Arnoldi run>"
        return (
            f"<infinite Arnoldi run: {self._layout.size} unknowns, degree {self._kept.degree}, "
            f"{self.steps} steps, scale {self.scale:.6g}>"
        )

    @property
    def _iteration(self) -> Iteration:
        if self._kept is None:
            raise InputError("this run has been destroyed")
        return self._kept

    def _states(self, t: float, points: NDArray[Any], steps: int) -> Iterator[NDArray[Any]]:
        blocks = self._iteration.blocks(t, steps)
        for eps in points:
            with collective(self._layout.comm), np.errstate(all="ignore"):
                rows = _finite(series(blocks, self.scale * eps))
            yield rows

    def _unscaled(self, blocks: NDArray[Any], index: int) -> NDArray[Any]:
        if index >= blocks.shape[1]:
            return np.zeros(len(blocks), SCALAR)
        with collective(self._layout.comm), np.errstate(all="ignore"):
            # γ^index may be out of range where the coefficient is not.
            third = np.float64(self.scale) ** (index / 3)
            rows = _finite(blocks[:, index] * third * third * third)
        return rows

    def _agreed(
        self, t: float, eps: ArrayLike, steps: int | None, *others: Any
    ) -> tuple[float, NDArray[Any], int]:
        with collective(self._layout.comm):
            t = checked_number(t, "t")
            points = checked_points(eps, (Disc(0, inf),))[..., 0]
            if steps is not None:
                check_count("steps", steps, 1)
                if steps > self.steps and not self._iteration.is_exact:
                    raise InputError(f"the run has {self.steps} steps, not {steps}; extend it")
        check_same(self._layout.comm, t, points, points.dtype.kind, steps, *others)
        return t, points, self.steps if steps is None else min(int(steps), self.steps)


def _finite(rows: NDArray[Any]) -> NDArray[Any]:
    if not np.isfinite(rows).all():
        raise ComputationError(
            "overflow: the approximation is past the largest floating-point number; the solution "
            "may be too, or the run needs more steps for this t and eps"
        )
    return rows
