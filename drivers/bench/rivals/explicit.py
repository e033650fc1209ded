"""SLEPc's MFN on M⁻¹A(ε), renumbered, balanced, and with a choice of solvers for M."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from drivers.model import owned, vector_from_rows
from drivers.user_models import System

from ..cases import Setting
from ..systems import Problem
from . import mass
from .rival import Pencil, Rival, Solve, knob

# Past this many products in one call the restarted method has stalled, and each restart is costly.
_MOST_PRODUCTS = 600
_TOLERANCES = [float(f"{digit}e-{power}") for power in range(2, 14) for digit in (3, 1)]


class Mfn(Rival):
    def __init__(self, stack: ExitStack, problem: Problem, comm: Any) -> None:
        super().__init__(stack, problem, comm)
        self._arranged: dict[bool, _Arranged] = {}

    def changes(self) -> list[Setting]:
        # Several short calls keep a small basis stable, and its small matrix small.
        # Expokit takes steps of its own.
        return [
            *(knob("mass", *mass.solvers()) if "mass" in self.problem.case.start else []),
            *knob("renumbered", True, False),
            *({"type": "krylov", "basis": size} for size in (4, 8, 5, 3, 12)),
            *knob("calls", 2, 4, 1, 8),
            *knob("reorthogonalise", False, True),
            *({"type": "krylov", "basis": size, "calls": 1} for size in (15, 30)),
            *({"type": "expokit", "basis": size, "calls": 1} for size in (14, 24)),
        ]

    def dials(self, setting: Setting) -> dict[str, Sequence[Any]]:
        iterates = setting.get("mass") in mass.ITERATIVE
        return {"tolerance": _TOLERANCES} | (
            {"mass_tolerance": mass.TOLERANCES} if iterates else {}
        )

    def prepare(self, stack: ExitStack, setting: Setting) -> tuple[NDArray[Any], Solve]:
        if (key := setting["renumbered"]) not in self._arranged:
            self._arranged[key] = _Arranged(self, self.order(setting))
        model = self._arranged[key]
        A = model.pencil.matrix
        mfn = owned(stack, SLEPc.MFN().create(A.comm))
        mfn.setOperator(A if model.mass is None else model.mass.inverse_times(stack, A, setting))
        mfn.setType(setting["type"])
        mfn.setDimensions(setting["basis"])
        restarts = _MOST_PRODUCTS // setting["basis"] if setting["type"] == "krylov" else 10**5
        mfn.setTolerances(setting["tolerance"], restarts)
        function = owned(stack, mfn.getFN())
        function.setType(SLEPc.FN.Type.EXP)
        if not setting["reorthogonalise"]:
            owned(stack, mfn.getBV()).setOrthogonalization(None, SLEPc.BV.OrthogRefineType.NEVER)
        vectors = [owned(stack, model.u0.duplicate()) for _ in range(2)]
        count = len(model.rows)

        def solve(eps: float, times: list[float]) -> NDArray[Any]:
            (u, after), states = vectors, np.empty((len(times), count), PETSc.ScalarType)
            model.pencil.form(1.0, eps)
            model.u0.copy(u)
            for step, state in zip(np.diff([0.0, *times]), states, strict=True):
                function.setScale(step / setting["calls"])
                for _ in range(setting["calls"]):
                    mfn.solve(u, after)
                    u, after = after, u
                np.multiply(u.array_r[:count], model.scale, out=state)
            return states

        return model.rows, solve


class _Arranged:
    """This rank's rows of the equation for u / `scale`, whose mass has a unit diagonal."""

    def __init__(self, rival: Rival, order: NDArray[Any]) -> None:
        stack, comm, size = rival.stack, rival.comm, len(order)
        system = _with_oscillator(_unit_diagonal(rival.problem.system))
        M, order = system.mass, np.r_[order, size : len(system.u0)]
        assert M is not None
        coupled = M.getnnz(axis=1) > 1
        # Only the coupled rows need a solve. Each rank has them last, in one piece.
        shares = [
            share[np.argsort(coupled[share], kind="stable")]
            for share in np.array_split(order, comm.size)
        ]
        order, rows = np.concatenate(shares), shares[comm.rank]
        scale = np.ones(len(order))
        if system.velocities is not None:
            # This makes a wave's matrix nearly normal.
            scale[system.velocities] = np.sqrt(abs(system.A[0]).sum(axis=1).max())
        if coupled.any():
            # This makes the mass symmetric again.
            diagonal = rival.problem.system.mass.diagonal()[coupled]
            scale[coupled] *= np.sqrt(np.median(diagonal) / diagonal)

        def part(A: Any, rows: NDArray[Any], columns: NDArray[Any]) -> sparse.csr_matrix:
            scaled = sparse.diags(1 / scale[rows]) @ A[rows] @ sparse.diags(scale)
            return scaled.tocsr()[:, columns]

        self.pencil = Pencil(stack, [part(A, rows, order) for A in system.A], comm)
        self.u0 = owned(stack, vector_from_rows(system.u0[rows] / scale[rows], comm))
        self.rows, self.mass = rows[rows < size], None
        self.scale = scale[self.rows]
        if coupled.any():
            columns = order[coupled[order]]
            local = part(M, rows[coupled[rows]], columns)
            self.mass = mass.Mass(stack, part(M, columns, columns), local, comm)


def _unit_diagonal(system: System) -> System:
    M = sparse.identity(len(system.u0), format="csr") if system.mass is None else system.mass
    divide = sparse.diags(1 / M.diagonal())
    drive = system.drive and (divide @ system.drive[0], system.drive[1])
    return replace(system, A=[divide @ A for A in system.A], mass=divide @ M, drive=drive)


def _with_oscillator(system: System) -> System:
    """The sine and cosine of a drive become two more unknowns, about as large as its response."""
    if system.drive is None:
        return system
    b, omega = system.drive
    size = np.linalg.norm(b) / omega
    column, turn = sparse.csr_matrix(np.c_[b / size, 0 * b]), np.array([[0, omega], [-omega, 0]])
    A0 = sparse.bmat([[system.A[0], column], [None, sparse.csr_matrix(turn)]], "csr")
    A1 = sparse.block_diag([system.A[1], sparse.csr_matrix((2, 2))], "csr")
    M = sparse.block_diag([system.mass, sparse.identity(2)], "csr")
    return System([A0, A1], np.r_[system.u0, 0, size], system.t, system.eps, M)
