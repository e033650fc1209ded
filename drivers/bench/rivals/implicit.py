"""Rivals for a stiff M u' = A(ε) u + b from u = 0, with one factorisation for each ε.

They run on one rank. The ordering and the symbolic factorisation are shared by all ε.
"""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.linalg import expm

from drivers.model import Model

from ..models import owned, pencil
from .rival import Rival, Setting, Solve, knob

_PREFIXES = (f"rival{number}_" for number in count())


def _shift_invert(stack: ExitStack, model: Model, setting: Setting) -> Solve:
    """Arnoldi's method on S = (M − γA)⁻¹M in the M inner product, from v = (M − γA)⁻¹b.

    u(t) = t φ₁(tB) S⁻¹v with B = (I − S⁻¹)/γ, and H takes the place of S.
    """
    assert model.mass is not None and model.source is not None
    mass, source, steps = model.mass, model.source, setting["steps"]
    shifted, form = pencil(stack, model)
    ksp = owned(stack, PETSc.KSP().create(shifted.comm))
    _factorise_with(ksp, setting["solver"], shifted)
    V, MV = np.zeros((2, steps + 1, source.size), PETSc.ScalarType)
    v, Mv = (
        [owned(stack, PETSc.Vec().createWithArray(row, comm=shifted.comm)) for row in rows]
        for rows in (V, MV)
    )

    def solve(eps: Any, times: list[float], out: NDArray[Any]) -> None:
        gamma = setting["shift"] * np.sqrt(times[0] * times[-1])
        form(eps, -gamma, 1.0)
        ksp.setOperators(shifted)
        R = np.zeros((steps + 1, steps + 1), V.dtype)
        for j, right_side in enumerate([source, *Mv[:-1]]):
            ksp.solve(right_side, v[j])
            R[:j, j] = MV[:j] @ V[j]
            V[j] -= R[:j, j] @ V[:j]
            mass.mult(v[j], Mv[j])
            R[j, j] = np.sqrt(V[j] @ MV[j])
            V[j] /= R[j, j]
            MV[j] /= R[j, j]
        inverse = np.linalg.inv(R[:-1, 1:])
        augmented = np.zeros_like(R)
        augmented[:-1, :-1] = (np.eye(steps) - inverse) / gamma
        augmented[:-1, -1] = inverse[:, 0]
        out[:] = R[0, 0] * np.array([expm(t * augmented)[:-1, -1] for t in times]) @ V[:-1]

    return solve


def _rosenbrock(stack: ExitStack, model: Model, setting: Setting) -> Solve:
    """PETSc's TS with equal steps, so that its first factorisation serves them all."""
    assert model.mass is not None and model.source is not None
    mass, source = model.mass, model.source
    (A, form_A), (J, form_J) = pencil(stack, model), pencil(stack, model)
    u = owned(stack, source.duplicate())
    current: dict[str, Any] = {}

    def residual(ts: Any, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        A.multAdd(x, source, f)
        f.scale(-1.0)
        mass.multAdd(rate, f, f)

    def jacobian(ts: Any, t: float, x: Any, rate: Any, shift: float, *matrices: Any) -> None:
        if not np.isclose(shift, current["shift"], rtol=1e-10):
            current["shift"] = shift
            form_J(current["eps"], -1.0, shift)

    ts = owned(stack, PETSc.TS().create(A.comm))
    ts.setIFunction(residual, owned(stack, u.duplicate()))
    ts.setIJacobian(jacobian, J)
    options = {"ts_type": "rosw", "ts_rosw_type": setting["scheme"], "ts_adapt_type": "none"}
    _configure(stack, ts.setOptionsPrefix, options)
    ts.setFromOptions()
    _factorise_with(owned(stack, owned(stack, ts.getSNES()).getKSP()), setting["solver"], J)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)

    def solve(eps: Any, times: list[float], out: NDArray[Any]) -> None:
        (end,) = times
        current.update(eps=eps, shift=0.0)
        form_A(eps)
        u.zeroEntries()
        ts.setTime(0.0)
        ts.setStepNumber(0)
        ts.setTimeStep(end / setting["steps"])
        ts.setMaxTime(end)
        ts.solve(u)
        out[0] = u.array_r

    return solve


def _configure(stack: ExitStack, set_prefix: Callable[[str], None], options: Setting) -> None:
    prefix = next(_PREFIXES)
    set_prefix(prefix)
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
        stack.callback(database.delValue, name)


def _factorise_with(ksp: PETSc.KSP, solver: str, matrix: PETSc.Mat) -> None:
    package, kind, *ordering = solver.split()
    if kind == "cholesky":
        matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setType(PETSc.KSP.Type.PREONLY)
    pc = ksp.getPC()
    pc.setType(kind)
    pc.setFactorSolverType(package)
    if ordering:
        pc.setFactorOrdering(*ordering)
    pc.destroy()


def _solvers(model: Model) -> list[Setting]:
    """The direct solvers of this PETSc that suit the model, as "package kind [ordering]"."""
    offers = {
        "suitesparse": [
            "cholmod cholesky",
            "petsc lu amd",
            "umfpack lu",
            "klu lu",
            "petsc cholesky amd",
        ],
        "mumps": ["mumps cholesky", "mumps lu"],
        "superlu": ["superlu lu"],
    }
    # The likeliest come first, since a search may run out of time.
    solvers = [s for name in offers if PETSc.Sys.hasExternalPackage(name) for s in offers[name]]
    solvers += ["petsc lu nd", "petsc cholesky nd", "petsc lu qmd"]
    assert model.mass is not None
    symmetric = all(A.isSymmetric(1e-12 * A.norm()) for A in (*model.terms.values(), model.mass))
    return knob("solver", *(s for s in solvers if symmetric or "cholesky" not in s))


def rivals(model: Model) -> dict[str, Rival]:
    solvers = _solvers(model)
    shifts = knob("shift", 0.1, 0.03, 0.05, 0.2, 0.4)
    schemes = knob("scheme", "4l", "rodas3", "ra34pw2")
    steps = sorted({round(1.2**k) for k in range(4, 40)})
    return {
        "shift-invert": Rival(_shift_invert, [solvers, shifts], "steps", range(2, 81)),
        "ts": Rival(_rosenbrock, [schemes, solvers], "steps", steps),
    }
