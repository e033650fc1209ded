"""A model with named parameters, a signal and fixed rows, and its reference by scipy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import parkrylov

from .model import Model, rows_of, vector_from_rows
from .ranks import root_only


@dataclass(kw_only=True)
class DrivenModel(Model):
    """M u' = −K u + b g(t), or with a damping, M u'' + C u' + K u = b g(t) from rest.

    `mass`, the only one of `matrices` and `damping` are M, K and C without their coefficients.
    `source` is b.
    """

    damping: PETSc.Mat | None = None
    # The coefficients of M, K and any C: as expressions, and apart from them for the reference.
    keys: tuple[str, ...]
    weights: Callable[..., tuple[float, ...]]
    # g likewise, and the times up to a given one at which the reference must restart.
    signal: str
    waveform: Callable[[float], float]
    breaks: Callable[[float], Sequence[float]]
    # The rows that this rank holds at `wall`, by their global numbers.
    held: NDArray[Any] = field(default_factory=lambda: np.zeros(0, int))
    wall: float | None = None
    parameters: tuple[str, ...]
    labels: dict[str, str]

    def solve(self, **options: Any) -> "parkrylov.Solution":
        """Collective. `eps` is a range, or a list of them in the order of `parameters`."""
        kind: Any = parkrylov.LogRange if self.logarithmic else lambda *ends: ends
        ranges = (kind(*ends) for ends in np.atleast_2d(options["eps"]).tolist())
        (stiffness,) = self.terms.values()
        options.update(
            eps=dict(zip(self.parameters, ranges, strict=True)),
            u0=self.u0,
            mass={self.keys[0]: self.mass},
            inputs={"drive": (self.source, self.signal)},
            fixed=None if self.wall is None else (self.held, self.wall),
            outputs=self.outputs,
            output_names=self.output_names,
            labels=self.labels,
            coordinates=self.coordinates(),
        )
        if self.damping is None:
            return parkrylov.solve({f"-({self.keys[1]})": stiffness}, **options)
        return parkrylov.solve_second_order(
            damping={self.keys[2]: self.damping}, stiffness={self.keys[1]: stiffness}, **options
        )

    def destroy(self) -> None:
        super().destroy()
        if self.damping is not None:
            self.damping.destroy()


def integrated(model: Any, t: float, eps: Any) -> PETSc.Vec:
    """u(t) by scipy's DOP853 on rank 0. Collective; the caller destroys the result."""
    comm, mats = model.comm, [model.mass, *model.terms.values(), model.damping]
    blocks = [comm.gather(rows_of(mat)) for mat in mats if mat is not None]
    vectors = [
        comm.gather(x) for x in (model.u0.array_r.real, model.source.array_r.real, model.held)
    ]

    def integrate() -> list[NDArray[Any]]:
        weights = model.weights(*np.atleast_1d(eps))
        matrices = [w * sparse.vstack(rows, "csr") for w, rows in zip(weights, blocks, strict=True)]
        u = _integrate(model, t, matrices, *map(np.concatenate, vectors))
        return np.split(u, np.cumsum(list(map(len, vectors[0])))[:-1])

    return vector_from_rows(comm.scatter(root_only(comm, integrate)), comm)


def _integrate(
    model: DrivenModel, t: float, matrices: list[Any], u: Any, b: Any, held: Any
) -> NDArray[Any]:
    free = np.setdiff1d(np.arange(len(u)), held)
    u[held] = model.wall or 0.0
    M, K, *C = (matrix[free][:, free] for matrix in matrices)
    steady, solve = -matrices[1][free][:, held] @ u[held], splu(M.tocsc()).solve

    def slope(s: float, z: NDArray[Any], lo: float, hi: float) -> NDArray[Any]:
        # Keep to this side of the jumps at the ends.
        g = model.waveform(np.clip(s, lo + 1e-13 * t, hi - 1e-13 * t))
        x, v = np.split(z, [len(free)])
        force = steady + g * b[free] - K @ x
        # The velocity is scaled by t, to share one absolute tolerance.
        return np.r_[v / t, t * solve(force - C[0] @ v / t)] if C else solve(force)

    z = np.r_[u[free], np.zeros(len(free) * len(C))]
    size = max(abs(u).max(), abs(solve(b[free])).max() * (t / 100) ** (1 + len(C)))
    for ends in pairwise(sorted({0, t, *(s for s in model.breaks(t) if 0 < s < t)})):
        run = solve_ivp(
            slope, ends, z, "DOP853", ends[1:], args=ends, rtol=1e-13, atol=1e-15 * size
        )
        if not run.success:
            raise parkrylov.InputError(f"the reference by scipy failed: {run.message}")
        z = run.y[:, -1]
    u[free] = z[: len(free)]
    return u
