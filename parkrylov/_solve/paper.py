"""`infinite_arnoldi` and the run that it returns."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from math import inf, log10
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .._errors import ComputationError, InputError
from .._krylov.apriori import Norms, check_count, check_scale, remainder_linear, term_count
from .._krylov.norms import has_transpose, log_norm, rough_norm, two_norm, vector_norm
from .._methods.paper import Basis, error_blocks, rounding, series
from .._parallel.collective import collective
from .._parallel.memory import budget, format_size
from .._parallel.petsc import SCALAR, Matrix, as_scalars, new_vec
from .._polynomials.ranges import Disc, Powers
from .._solution.arguments import checked_points
from .inputs import System, checked_system
from .options import checked_number

_DEFAULT_STEPS = 40
_DEFAULT_LIMIT = 200
# Of γ^N, which divides a matrix.
_MOST_DECADES = 290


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
    if any(map(any, system.initial)):
        raise InputError("u0 must be one vector here; parkrylov.solve takes a polynomial in eps")
    system.initial.setdefault((0,), np.zeros(system.layout.local_size, SCALAR))
    return system


def release(matrices: dict[Powers, Matrix]) -> None:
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
        self._layout, self._matrices, self._memory = system.layout, system.matrices, memory
        self._degree = max(power for (power,) in system.matrices)
        self._norms_by_sign: dict[float, Norms | None] = {}
        with collective(self._layout.comm):
            check_scale(1.0 if scale is None else scale)
        _check_same(self._layout.comm, scale)
        self.scale = self._heuristic_scale() if scale is None else float(scale)
        if self._degree * abs(log10(self.scale)) > _MOST_DECADES:
            raise InputError(
                f"the scale {self.scale:g} to the power {self._degree} is out of range; rescale eps"
            )
        unit = Disc(0, 1 / self.scale)
        self._kept: Basis | None = Basis(self._layout, self._matrices, system.initial[0,], unit)
        self._steps = 0

    @property
    def steps(self) -> int:
        """p. It is less than was asked for if the basis came to hold the exact solution."""
        return self._steps

    @property
    def H(self) -> NDArray[Any]:
        """The (p + 1) × p Hessenberg matrix of the scaled problem."""
        return self._basis.H[: self.steps + 1, : self.steps].copy()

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
        two steps in a row. It raises, and stays usable, if `steps` more (by default 200) fall short.
        """
        with collective(self._layout.comm):
            if steps is None:
                steps = _DEFAULT_STEPS if t is None else _DEFAULT_LIMIT
            check_count("steps", steps, 1)
            if (t is None) != (eps is None):
                raise InputError("to stop on the estimate, give both t and eps")
            if not 0 < checked_number(rtol, "rtol") < 1:
                raise InputError(f"rtol must be between 0 and 1, not {rtol!r}")
        _check_same(self._layout.comm, steps, t is None, rtol, truncation)
        last = self.steps + int(steps)
        if t is None or eps is None:
            self._check_memory(last)
            with self._basis.growing():
                self._advance(last)
        else:
            t, points, _ = self._agreed(t, eps, None)
            with self._basis.growing():
                self._converge(t, points.ravel(), rtol, truncation, last)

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
        _check_same(self._layout.comm, index)
        return new_vec(self._layout, self._unscaled(self._blocks(t, steps), int(index)))

    def coefficients(self, t: float, *, steps: int | None = None) -> NDArray[Any]:
        """c_0(t), …, c_{k−1}(t) as rows, whole on every rank, with k = 1 + N(p − 1)."""
        t, _, steps = self._agreed(t, 0, steps)
        blocks, count = self._blocks(t, steps), term_count(self._degree, steps)
        return np.array([self._layout.gather(self._unscaled(blocks, k)) for k in range(count)])

    def error(
        self, t: float, eps: ArrayLike, *, steps: int | None = None, truncation: bool = True
    ) -> Any:
        """The a posteriori estimate of the absolute 2-norm error, with a floor for rounding.

        For N = 1 it includes the a priori bound on the remainder of the Taylor series, unless
        `truncation` is false. That bound is huge where μ(A0) is large, as for a wave.
        """
        t, points, steps = self._agreed(t, eps, steps, truncation)
        phi = self._basis.phi(t, steps)
        errors = sum(self._error_terms(t, points.ravel(), phi, truncation)).reshape(points.shape)
        return errors if errors.ndim else float(errors)

    def destroy(self) -> None:
        """Give the memory back."""
        release(self._matrices)
        self._kept, self._matrices = None, {}

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def __repr__(self) -> str:
        return (
            f"<infinite Arnoldi run: {self._layout.size} unknowns, degree {self._degree}, "
            f"{self.steps} steps, scale {self.scale:.6g}>"
        )

    @property
    def _basis(self) -> Basis:
        if self._kept is None:
            raise InputError("this run has been destroyed")
        return self._kept

    @cached_property
    def _higher_norms(self) -> dict[int, float]:
        """‖A_ℓ‖ for ℓ ≥ 1; only roughly for a shell matrix without a transpose."""
        layout = self._layout
        return {
            power: (two_norm if has_transpose(layout, matrix) else rough_norm)(layout, matrix)
            for (power,), matrix in self._matrices.items()
            if power
        }

    def _heuristic_scale(self) -> float:
        roots = (norm ** (1 / power) for power, norm in self._higher_norms.items())
        return max(roots, default=0.0) or 1.0

    def _advance(self, steps: int) -> None:
        # One step more than is used gives the product L q_{p+1} of the estimate.
        basis = self._basis
        while basis.steps <= steps and not basis.invariant:
            basis.step()
        self._steps = min(steps, basis.steps)

    def _converge(
        self, t: float, points: NDArray[Any], rtol: float, truncation: bool, last: int
    ) -> None:
        basis, layout, met = self._basis, self._layout, np.zeros(len(points), bool)
        for steps in range(max(self.steps - 1, 1), last + 1):
            self._check_memory(steps)
            self._advance(max(steps, self.steps))
            phi = basis.phi(t, min(steps, self.steps))
            krylov, remainder, noise = self._error_terms(t, points, phi, truncation)
            with np.errstate(all="ignore"):
                blocks = basis.combination(phi[:, 0])
                sizes = [vector_norm(layout, series(blocks, self.scale * e)) for e in points]
            allowed = rtol * np.maximum(np.nan_to_num(sizes, posinf=0), basis.initial_norm)
            # The two terms of the estimate can cancel at one step by chance.
            before = met | (self._is_exact() and steps >= self.steps)
            met = krylov + remainder + noise <= allowed
            stuck = (krylov + remainder < noise) & (noise > allowed) & np.isfinite(noise)
            done, hopeless = layout.comm.bcast(((before & met).all(), stuck.any()))
            if done:
                return
            if hopeless or self.steps < steps:
                break
        worst = np.argmax(stuck if hopeless else 2 * ~met + ~before)
        if hopeless:
            cure = "rounding allows no better; raise rtol, or use parkrylov.solve"
        elif not met[worst] and krylov[worst] + noise[worst] <= allowed[worst]:
            cure = "only the a priori truncation term is too large; truncation=False drops it"
        else:
            cure = "allow more steps, or use parkrylov.solve"
        raise ComputationError(
            f"after {self.steps} steps the estimate at eps = {points[worst]:g} has not settled "
            f"below {allowed[worst]:.2e} (it is {(krylov + remainder + noise)[worst]:.2e}): {cure}"
        )

    def _blocks(self, t: float, steps: int) -> NDArray[Any]:
        """This rank's rows of c_ℓ(t) / γ^ℓ."""
        return self._basis.combination(self._basis.phi(t, steps)[:, 0])

    def _states(self, t: float, points: NDArray[Any], steps: int) -> Iterator[NDArray[Any]]:
        blocks = self._blocks(t, steps)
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

    def _error_terms(
        self, t: float, points: NDArray[Any], phi: NDArray[Any], truncation: bool
    ) -> NDArray[Any]:
        """The Krylov estimate, the truncation term and the rounding, by points."""
        basis, steps = self._basis, len(phi)
        truncated = truncation and self._degree == 1 and basis.steps > steps
        sign = -1.0 if t < 0 else 1.0
        if truncated and sign not in self._norms_by_sign:
            self._norms_by_sign[sign] = self._norms(sign)
        norms = self._norms_by_sign[sign] if truncated else None
        terms = np.zeros((3, len(points)))
        with np.errstate(all="ignore"):
            # Without the bound, the blocks past those of the solution stand for the remainder.
            blocks = error_blocks(basis, t, phi)[:, : steps if norms else None]
            terms[0] = [vector_norm(self._layout, series(blocks, self.scale * e)) for e in points]
            if norms:
                terms[1] = [remainder_linear(norms, abs(t), eps, steps) for eps in points]
            terms[2] = rounding(basis, t, phi, self.scale * abs(points))
        return np.nan_to_num(terms, nan=inf, posinf=inf)

    def _norms(self, sign: float) -> Norms | None:
        """What the truncation term needs, unless a shell matrix cannot give it."""
        if not all(has_transpose(self._layout, matrix) for matrix in self._matrices.values()):
            return None
        constant = self._matrices.get((0,))
        mu = 0.0 if constant is None else log_norm(self._layout, constant, sign)
        # The term does not read ‖A0‖.
        return Norms((0.0, self._higher_norms[1]), mu, self._basis.initial_norm)

    def _agreed(
        self, t: float, eps: ArrayLike, steps: int | None, *others: Any
    ) -> tuple[float, NDArray[Any], int]:
        with collective(self._layout.comm):
            t = checked_number(t, "t")
            points = checked_points(eps, (Disc(0, inf),))[..., 0]
            if steps is not None:
                check_count("steps", steps, 1)
                if steps > self.steps and not self._is_exact():
                    raise InputError(f"the run has {self.steps} steps, not {steps}; extend it")
        _check_same(self._layout.comm, t, points, points.dtype.kind, steps, *others)
        return t, points, self.steps if steps is None else min(int(steps), self.steps)

    def _is_exact(self) -> bool:
        return self._basis.invariant and self._basis.steps == self.steps

    def _check_memory(self, steps: int) -> None:
        needed = self._basis.bytes_for(steps + 1)
        if needed > self._memory and not self._basis.invariant:
            raise ComputationError(
                f"{steps} steps need {format_size(needed)} on a rank, but memory is "
                f"{format_size(self._memory)}; use more ranks, or parkrylov.solve, which restarts"
            )


def _check_same(comm: MPI.Intracomm, *arguments: Any) -> None:
    first = comm.bcast(arguments)
    with collective(comm):
        if not all(map(np.array_equal, arguments, first)):
            raise InputError("this call is collective, so every rank must give the same arguments")


def _finite(rows: NDArray[Any]) -> NDArray[Any]:
    if not np.isfinite(rows).all():
        raise ComputationError(
            "overflow: the approximation is past the largest floating-point number; the solution "
            "may be too, or the run needs more steps for this t and eps"
        )
    return rows
