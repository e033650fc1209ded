"""Advection and diffusion by central differences, with zero boundary values and ε as the speed.

In the unit box a Gaussian turns about the axis x = y = ½. The two cases on the unit interval
are those of Koskela, Jarlebring and Hochstenbach.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from drivers.model import Model, matrix_from_rows
from drivers.stencils import (
    Coupling,
    create_grid,
    gaussian,
    grid_vector,
    node_indices,
    stencil_matrix,
)
from parkrylov import InputError


def assemble(grid: int, *, diffusion: float = 0.01, comm: Any = None) -> Model:
    """u' = diffusion Δu − ε w·∇u on grid³ inner nodes of the unit box. Collective.

    The flow w = (1 − 2y, 2x − 1, 0) has speed 1 at the middle of each wall.
    """
    da = create_grid((grid,) * 3, ("u",), comm)
    h = 1 / (grid + 1)
    x, y, z = ((index + 1) * h for index in node_indices(da))
    matrices = [_diffusion(da, diffusion, h), _advection(da, (1 - 2 * y, 2 * x - 1), h)]
    return Model(matrices, grid_vector(da, gaussian((x, y, z), (0.7, 0.5, 0.5), 0.07)), da)


def assemble_1d(
    grid: int = 200,
    *,
    degree: int = 1,
    diffusion: float = 3e-4,
    feedback: float = 200.0,
    comm: Any = None,
) -> Model:
    """u' = diffusion u_xx − ε u_x, plus ε² feedback u(1 − x) for degree 2. Collective.

    These are the paper's matrices, on `grid` inner nodes. Its PDE has +ε u_x, whose solution is
    the mirror image.
    """
    if degree not in (1, 2):
        raise InputError(f"the degree must be 1 or 2, not {degree}")
    da = create_grid((grid,), ("u",), comm)
    h = 1 / (grid + 1)
    (index,) = node_indices(da)
    matrices = [_diffusion(da, diffusion, h), _advection(da, (1.0,), h)]
    if degree == 2:
        entries = (np.full(index.size, feedback), grid - 1 - index, np.arange(index.size + 1))
        matrices.append(matrix_from_rows(sparse.csr_matrix(entries, (index.size, grid)), da.comm))
    x = (index + 1) * h
    return Model(matrices, grid_vector(da, 16 * (x * (1 - x)) ** 2), da)


def _diffusion(da: PETSc.DMDA, diffusion: float, h: float) -> PETSc.Mat:
    weight, axes = diffusion / h**2, da.getDim()
    neighbours = [Coupling(weight, axis, step) for axis in range(axes) for step in (-1, 1)]
    return stencil_matrix(da, [Coupling(-2 * axes * weight), *neighbours])


def _advection(da: PETSc.DMDA, flow: tuple[Any, ...], h: float) -> PETSc.Mat:
    couplings = [
        Coupling(-step * speed / (2 * h), axis, step)
        for axis, speed in enumerate(flow)
        for step in (-1, 1)
    ]
    return stencil_matrix(da, couplings)
