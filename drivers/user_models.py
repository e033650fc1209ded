"""Models as users bring them: whole scipy matrices, with sensors, media and irregular meshes.

All but `reactions` fill the unit box, with `side` nodes along an edge. Those on a mesh need
scikit-fem; with `lumped` their mass and wall matrices are diagonal. Not collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import factorial

from . import advection as grid_advection
from . import public_models
from .model import rows_of

# The unknown that a sensor reads.
_SENSOR = 77


@dataclass(frozen=True)
class System:
    """M u' = (A0 + ε A1) u + b sin ωt, y = C u, for `parkrylov.solve(**system.arguments)`."""

    A: list[sparse.csr_matrix]
    u0: NDArray[Any]
    t: float
    eps: tuple[float, float]
    mass: sparse.csr_matrix | None = None
    outputs: sparse.spmatrix | None = None
    # For a wave, which unknowns are velocities. The solver is not told.
    velocities: NDArray[np.bool_] | None = None
    # b and ω.
    drive: tuple[NDArray[Any], float] | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("A", "u0", "t", "eps", "mass", "outputs")}
        if self.drive is not None:
            given["inputs"] = [(self.drive[0], f"sin({self.drive[1]!r} * t)")]
        return given


def blocks(side: int) -> System:
    """A wave on a grid, as [u; v], with one sensor. ε is the damping of the wall x = 1."""
    x, K, left, right = _grid(side)
    return _wave(_pulse(x), [K, 0 * K], [2 * left, right], (0.0, 2.0))


def sensors(side: int) -> System:
    """`blocks` with each position beside its velocity. The sensor reads the same row as there."""
    wave, order = blocks(side), np.arange(2 * side**3).reshape(2, -1).T.ravel()
    A = [term[order][:, order] for term in wave.A]
    return replace(wave, A=A, u0=wave.u0[order], velocities=order >= side**3)


def ideal(side: int) -> System:
    """`sensors` without the sensor."""
    return replace(sensors(side), outputs=None)


def medium(side: int) -> System:
    """A wave in a smoothly varying medium. ε scales the squared speed of sound in a slab."""
    x, K, left, _ = _grid(side)
    speed = 1 + 0.3 * np.sin(7 * x[0] + 1) * np.sin(5 * x[1] + 2) * np.cos(6 * x[2])
    slab = np.exp(-(((x[0] - 0.7) / 0.15) ** 2))
    stiffness = [sparse.diags(weights) @ K for weights in (speed, speed * slab)]
    return _wave(_pulse(x), stiffness, [2 * left, 0 * left], (-0.2, 0.2))


def advection(side: int) -> System:
    """The model of `drivers.advection`, on side³ inner nodes, with one sensor."""
    with grid_advection.assemble(side, comm=MPI.COMM_SELF) as model:
        A = list(map(rows_of, model.terms.values()))
        return System(A, model.u0.array_r.real.copy(), 0.5, (0.0, 2.0), outputs=_sensor(side**3))


def mesh_wave(side: int, lumped: bool = True) -> System:
    """A wave on a mesh, as [u; v], with one sensor. ε is the damping of the wall x = 1."""
    box = _box(side, lumped)
    K = box.diffusion(lambda x: 1.0)
    wave = _wave(_pulse(box.points), [K, 0 * K], [box.wall(0), box.wall(1)], (0.0, 2.0))
    return replace(wave, mass=sparse.block_diag([sparse.identity(side**3), box.mass()], "csr"))


def mesh_flow(side: int, lumped: bool = True) -> System:
    """A pulse in a vortex on a mesh, with slight diffusion and one sensor. ε is the speed."""
    return _flow(_box(side, lumped))


def mass_wave(side: int) -> System:
    """`mesh_wave` with a consistent mass."""
    return mesh_wave(side, lumped=False)


def mass_flow(side: int) -> System:
    """`mesh_flow` with a consistent mass."""
    return mesh_flow(side, lumped=False)


def driven_flow(side: int) -> System:
    """`mesh_flow`, with a source beside the pulse that goes through 20 radians of a sine."""
    box = _box(side, lumped=True)
    source = 20 * np.maximum(_pulse(box.points + [[0.15], [0], [0]], 0.2) - 0.1, 0) ** 2
    return replace(_flow(box), drive=(box.mass() @ source, 40.0))


def elastic(side: int) -> System:
    """Elastic waves on a mesh, with three displacements at a node. ε stiffens a ball."""
    box = _box(side, lumped=True)
    K = [box.elasticity(lambda x: 1.0), box.elasticity(_ball)]
    wall, mass = (sparse.kron(B, sparse.identity(3), "csr") for B in (box.wall(0), box.mass()))
    wave = _wave(np.kron(_pulse(box.points), [1.0, 0.5, 0.0]), K, [wall, 0 * wall], (-0.2, 0.2))
    return replace(wave, mass=sparse.block_diag([sparse.identity(3 * side**3), mass], "csr"))


def reactions(side: int) -> System:
    """The master equation of four species, with fewer than `side` molecules of each.

    ε is the rate of a → b, and the output is the mean number of d.
    """
    shape = (side,) * 4
    a, b, c, d = counts = np.indices(shape).reshape(4, -1)

    def reaction(rates: Any, *change: int) -> sparse.csr_matrix:
        after = counts + np.array(change)[:, None]
        rates = rates * ((after >= 0) & (after < side)).all(axis=0)
        targets = np.ravel_multi_index(tuple(after), shape, mode="clip")
        gains = sparse.csr_matrix((rates, (targets, np.arange(a.size))), (a.size, a.size))
        return (gains - sparse.diags(rates)).tocsr()

    fixed = [
        reaction(0.4 * side / (1 + d / side), 1, 0, 0, 0),
        reaction(0.3 * side, 0, 0, 1, 0),
        reaction(2.0 * b * c / side, 0, -1, -1, 1),
        reaction(0.5 * a, -1, 0, 0, 0),
        reaction(0.5 * b, 0, -1, 0, 0),
        reaction(0.5 * c, 0, 0, -1, 0),
        reaction(1.0 * d, 0, 0, 0, -1),
    ]
    poisson = ((side / 6) ** counts / factorial(counts)).prod(axis=0)
    A = [sum(fixed[1:], fixed[0]), reaction(1.0 * a, -1, 1, 0, 0)]
    return System(A, poisson / poisson.sum(), 2.0, (0.5, 2.0), outputs=sparse.csr_matrix(1.0 * d))


def mesh_heat(side: int) -> public_models.System:
    """A cold body, heated on one face and cooled on another. ε is the conductivity of a ball."""
    box = _box(side, lumped=False)
    A = [-box.diffusion(lambda x: 1 - _ball(x)) - 10 * box.wall(1), -box.diffusion(_ball)]
    source = box.wall(0) @ _pulse(box.points + [[0.4], [0], [0]], 0.3)
    return public_models.System(A, box.mass(), source, _sensor(side**3), (0.01, 100.0), 1.0)


def _box(side: int, lumped: bool) -> Any:
    from .fem.jittered import JitteredBox

    return JitteredBox(side, lumped)


def _flow(box: Any) -> System:
    def vortex(x: NDArray[Any]) -> NDArray[Any]:
        sin, cos = np.sin(np.pi * x[:2]), np.cos(np.pi * x[:2])
        return np.array([sin[0] * cos[1], -cos[0] * sin[1], 0 * x[2]])

    A = [-0.003 * box.diffusion(lambda x: 1 + 0.5 * np.sin(5 * x[0])), -box.transport(vortex)]
    u0 = _pulse(box.points)
    return System(A, u0, 0.5, (0.0, 2.0), box.mass(), _sensor(u0.size))


def _grid(side: int) -> tuple[Any, ...]:
    """The nodes, −Δ by central differences, and the Robin terms of the walls x = 0 and x = 1."""
    h, nodes = 1 / (side - 1), np.linspace(0, 1, side)
    differences = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side))
    widths = np.r_[h / 2, np.full(side - 2, h), h / 2]
    line = sparse.diags(1 / widths) @ differences.T @ differences / h
    x = np.array(np.meshgrid(nodes, nodes, nodes, indexing="ij"))[::-1].reshape(3, -1)
    walls = (sparse.diags(2 / h * (x[0] == at)).tocsr() for at in (0, 1))
    return x, sparse.kronsum(sparse.kronsum(line, line), line).tocsr(), *walls


def _wave(u: NDArray[Any], K: Sequence[Any], C: Sequence[Any], eps: tuple[float, float]) -> System:
    """u'' + (C0 + ε C1) u' + (K0 + ε K1) u = 0, from u at rest."""
    n = u.size
    tops = sparse.identity(n), sparse.csr_matrix((n, n))
    A = [sparse.bmat([[None, top], [-k, -c]], "csr") for top, k, c in zip(tops, K, C, strict=True)]
    for term in A:
        term.eliminate_zeros()
    u0 = np.r_[u, np.zeros(n)]
    return System(A, u0, 1.0, eps, outputs=_sensor(2 * n), velocities=np.arange(2 * n) >= n)


def _pulse(x: NDArray[Any], width: float = 0.15) -> NDArray[Any]:
    return np.exp(-((x.T - (0.4, 0.5, 0.6)) ** 2).sum(axis=1) / width**2)


def _ball(x: NDArray[Any]) -> NDArray[Any]:
    return 1.0 * ((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2 + (x[2] - 0.5) ** 2 < 0.09)


def _sensor(unknowns: int) -> sparse.csr_matrix:
    return sparse.eye(1, unknowns, _SENSOR, format="csr")
