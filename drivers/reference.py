"""Solutions at one ε from SLEPc and PETSc, which share no code with parkrylov."""

from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from parkrylov import ComputationError

from .model import Model


class Check(NamedTuple):
    """The absolute 2-norm errors at one ε, and the norm of the reference there."""

    eps: Any
    true: float
    reported: float
    norm: float


def exponential(model: Model, t: float, eps: Any, tolerance: float = 1e-14) -> PETSc.Vec:
    """exp(t A(ε)) u0 by SLEPc's MFN. Collective; the caller destroys the result."""
    # Expokit divides by t.
    if t == 0:
        return model.u0.copy()
    A, u = model.matrix_at(eps), model.u0.duplicate()
    A.scale(t)
    mfn = SLEPc.MFN().create(A.comm)
    mfn.setOperator(A)
    # The default type can return nonsense on a nearly undamped wave, without a word.
    mfn.setType(SLEPc.MFN.Type.EXPOKIT)
    function = mfn.getFN()
    function.setType(SLEPc.FN.Type.EXP)
    mfn.setDimensions(min(30, model.u0.size))
    mfn.setTolerances(tolerance, 1_000_000)
    mfn.solve(model.u0, u)
    converged = mfn.getConvergedReason() > 0
    for owned in (function, mfn, A):
        owned.destroy()
    if not converged:
        u.destroy()
        raise ComputationError(f"the reference by MFN did not converge at ε = {eps}")
    return u


def check_points(ranges: Any, inner: int = 1) -> list[Any]:
    """The ends or corners of `ranges`, and `inner` seeded random points between them."""
    bounds = np.atleast_2d(np.asarray(ranges, float))
    inside = np.random.default_rng(0).uniform(*bounds.T, (inner, len(bounds))).tolist()
    points = sorted({*product(*bounds.tolist()), *map(tuple, inside)})
    return [point[0] for point in points] if np.ndim(ranges) == 1 else points


def check(solution: Any, model: Model, t: float, points: Iterable[Any]) -> list[Check]:
    """The true and the reported error of `solution` at time t and each ε. Collective."""
    checks = []
    for eps in points:
        exact, difference = exponential(model, t, eps), solution(t, eps)
        difference.axpy(-1, exact)
        checks.append(Check(eps, difference.norm(), solution.error(t, eps), exact.norm()))
        exact.destroy()
        difference.destroy()
    return checks
