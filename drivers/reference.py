"""Solutions at one ε from SLEPc and PETSc, which share no code with parkrylov."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from parkrylov import ComputationError, InputError

from .model import Model, owned

Reference = Callable[[Model, float, Any], PETSc.Vec]


class Check(NamedTuple):
    """The absolute 2-norm errors at one ε, and the norm of the reference there."""

    eps: Any
    true: float
    reported: float
    norm: float


def exponential(model: Model, t: float, eps: Any, tolerance: float = 1e-14) -> PETSc.Vec:
    """exp(t M⁻¹A(ε)) u0 by SLEPc's MFN. Collective; the caller destroys the result."""
    if model.source is not None:
        raise InputError("the reference by MFN takes no source; use `dissipative`")
    # Expokit divides by t.
    if t == 0:
        return model.u0.copy()
    u = model.u0.duplicate()
    with ExitStack() as stack:
        A = owned(stack, model.matrix_at(eps))
        A.scale(t)
        if model.mass is not None:
            context = _OverMass(A, owned(stack, _solver(model.mass)), owned(stack, u.duplicate()))
            A = owned(stack, PETSc.Mat().createPython(A.getSizes(), context, comm=A.comm))
            A.setUp()
        mfn = owned(stack, SLEPc.MFN().create(A.comm))
        mfn.setOperator(A)
        # The default type can return nonsense on a nearly undamped wave, without a word.
        mfn.setType(SLEPc.MFN.Type.EXPOKIT)
        owned(stack, mfn.getFN()).setType(SLEPc.FN.Type.EXP)
        mfn.setDimensions(min(30, u.size))
        mfn.setTolerances(tolerance, 1_000_000)
        mfn.solve(model.u0, u)
        if mfn.getConvergedReason() <= 0:
            u.destroy()
            raise ComputationError(f"the reference by MFN did not converge at ε = {eps}")
    return u


def dissipative(model: Model, t: float, eps: Any) -> PETSc.Vec:
    """u(t) for a mass matrix, a source and a symmetric A(ε) ≤ 0, however stiff.

    Collective; the caller destroys the result. S = (M − γA)⁻¹M has its spectrum in [0, 1], and
    u(t) = u0 + g(S) (M − γA)⁻¹(A u0 + b) with g(x) = γ (1 − exp(t (1 − 1/x) / γ)) / (1 − x).
    A Chebyshev series of g reaches rounding in 50 terms.
    """
    assert model.mass is not None and model.source is not None
    u, gamma = model.u0.copy(), t / 25

    def g(y: NDArray[Any]) -> NDArray[Any]:
        x = (1 + y) / 2
        return -gamma * np.expm1(25 * (1 - 1 / x)) / (1 - x)

    with ExitStack() as stack:
        before, term, work = (owned(stack, u.duplicate()) for _ in range(3))
        shifted = owned(stack, model.matrix_at(eps))
        shifted.multAdd(model.u0, model.source, work)
        shifted.aypx(-gamma, model.mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        solver = owned(stack, _solver(shifted))
        solver.solve(work, term)
        after = owned(stack, u.duplicate())
        before.zeroEntries()
        for k, coefficient in enumerate(chebinterpolate(g, 50)):
            u.axpy(coefficient, term)
            model.mass.mult(term, work)
            solver.solve(work, after)
            # T₁ = y T₀ and Tₖ₊₁ = 2y Tₖ − Tₖ₋₁, with y = 2S − 1.
            factor = 2 if k else 1
            after.axpby(-factor, 2 * factor, term)
            after.axpy(-1, before)
            before, term, after = term, after, before
    return u


def check_points(ranges: Any, inner: int = 1, logarithmic: bool = False) -> list[Any]:
    """The ends or corners of `ranges`, and `inner` seeded random points between them."""
    bounds = np.atleast_2d(np.asarray(ranges, float))
    (lo, hi), shares = bounds.T, np.random.default_rng(0).random((inner, len(bounds)))
    inside = lo * (hi / lo) ** shares if logarithmic else lo + (hi - lo) * shares
    points = sorted({*product(*bounds.tolist()), *map(tuple, inside.tolist())})
    return [point[0] for point in points] if np.ndim(ranges) == 1 else points


def check(
    solution: Any, model: Model, t: float, points: Iterable[Any], reference: Reference = exponential
) -> list[Check]:
    """The true and the reported error of `solution` at time t and each ε. Collective."""
    checks = []
    for eps in points:
        exact, difference = reference(model, t, eps), solution(t, eps)
        difference.axpy(-1, exact)
        checks.append(Check(eps, difference.norm(), solution.error(t, eps), exact.norm()))
        exact.destroy()
        difference.destroy()
    return checks


@dataclass
class _OverMass:
    """The context of the shell matrix M⁻¹A."""

    A: PETSc.Mat
    solver: PETSc.KSP
    work: PETSc.Vec

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.A.mult(x, self.work)
        self.solver.solve(self.work, y)

    def norm(self, shell: PETSc.Mat, kind: PETSc.NormType) -> float:
        """A rough value: Expokit chooses its first step by it."""
        return self.A.norm(kind) / self.solver.getOperators()[0].norm(kind)


def _solver(matrix: PETSc.Mat) -> PETSc.KSP:
    """Conjugate gradients down to rounding."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.getPC().setType(PETSc.PC.Type.JACOBI)
    solver.setTolerances(rtol=1e-15, atol=0.0, max_it=100_000)
    solver.setErrorIfNotConverged(True)
    return solver
