"""Rivals for u' = A(ε) u that need only products: SLEPc's MFN, PETSc's TS, and scipy."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from slepc4py import SLEPc

from drivers.model import Model

from ..models import balancing, owned, pencil
from .rival import Rival, Setting, Solve, knob, tolerances

# Past this many products in one call the restarted method has stalled, and each restart is costly.
_MOST_PRODUCTS = 600


def _mfn(stack: ExitStack, model: Model, setting: Setting) -> Solve:
    diagonal = balancing(stack, model, setting["balanced"])
    A, form = pencil(stack, model, diagonal)
    u, after = (owned(stack, model.u0.duplicate()) for _ in range(2))
    mfn = owned(stack, SLEPc.MFN().create(A.comm))
    mfn.setOperator(A)
    mfn.setType(setting["type"])
    mfn.setDimensions(setting["basis"])
    restarts = _MOST_PRODUCTS // setting["basis"] if setting["type"] == "krylov" else 10**5
    mfn.setTolerances(setting["tolerance"], restarts)
    # Several short calls keep a small basis stable, and its small matrix small.
    calls = setting.get("calls", 1)
    function = owned(stack, mfn.getFN())
    function.setType(SLEPc.FN.Type.EXP)
    if not setting["reorthogonalise"]:
        owned(stack, mfn.getBV()).setOrthogonalization(None, SLEPc.BV.OrthogRefineType.NEVER)

    def solve(eps: Any, times: list[float], out: NDArray[Any]) -> None:
        nonlocal u, after
        form(eps)
        u.pointwiseDivide(model.u0, diagonal)
        # MFN has no dense output, so it goes from each time to the next.
        for step, row in zip(np.diff([0.0, *times]), out, strict=True):
            function.setScale(step / calls)
            for _ in range(calls):
                mfn.solve(u, after)
                u, after = after, u
            np.multiply(u.array_r, diagonal.array_r, out=row)

    return solve


def _runge_kutta(stack: ExitStack, model: Model, setting: Setting) -> Solve:
    diagonal = balancing(stack, model, setting["balanced"])
    A, form = pencil(stack, model, diagonal)
    u = owned(stack, model.u0.duplicate())
    ts = owned(stack, PETSc.TS().create(A.comm))
    ts.setType(PETSc.TS.Type.RK)
    ts.setRKType(setting["scheme"])
    ts.setRHSFunction(lambda ts, t, x, f: A.mult(x, f), owned(stack, u.duplicate()))
    ts.setTolerances(setting["tolerance"], setting["tolerance"])
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setMaxSteps(10**6)

    def solve(eps: Any, times: list[float], out: NDArray[Any]) -> None:
        (end,) = times
        form(eps)
        u.pointwiseDivide(model.u0, diagonal)
        ts.setTime(0.0)
        ts.setStepNumber(0)
        ts.setTimeStep(2 / A.norm(PETSc.NormType.INFINITY))
        ts.setMaxTime(end)
        ts.solve(u)
        np.multiply(u.array_r, diagonal.array_r, out=out[0])

    return solve


def _scipy(stack: ExitStack, model: Model, setting: Setting) -> Solve:
    diagonal = balancing(stack, model, setting["balanced"])
    A, form = pencil(stack, model, diagonal)

    def solve(eps: Any, times: list[float], out: NDArray[Any]) -> None:
        (end,) = times
        form(eps, end)
        matrix = sparse.csr_matrix(A.getValuesCSR()[::-1], A.size)
        out[0] = diagonal.array_r * expm_multiply(matrix, model.u0.array_r / diagonal.array_r)

    return solve


def rivals(model: Model) -> dict[str, Rival]:
    balanced = knob("balanced", True, False) if len(model.fields) > 1 else knob("balanced", False)
    bases: list[Setting] = [{"type": "krylov", "basis": size} for size in (5, 3, 8, 4, 12)]
    orthogonal = knob("reorthogonalise", False, True)
    expokit: list[Setting] = [{"type": "expokit", "basis": size} for size in (14, 24)]
    march = [bases + expokit, orthogonal, balanced]
    # Expokit takes steps of its own, and a large basis needs none.
    whole = [change | {"calls": 1} for change in expokit]
    whole.append({"type": "krylov", "basis": 15, "calls": 1})
    mfn = [knob("calls", 8, 4, 16, 1, 2), bases + whole, orthogonal, balanced]
    schemes = knob("scheme", "8vr", "6vr", "5dp", "5bs")
    return {
        "mfn": Rival(_mfn, mfn, "tolerance", tolerances(-2, -13)),
        "mfn-march": Rival(_mfn, march, "tolerance", tolerances(-2, -13)),
        "ts": Rival(_runge_kutta, [schemes, balanced[:1]], "tolerance", tolerances(-3, -14)),
        # It has no tolerance to loosen.
        "scipy": Rival(_scipy, [balanced[:1]], "tolerance", [2.0**-53]),
    }
