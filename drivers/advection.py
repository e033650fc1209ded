"""Advection and diffusion by central differences, with zero boundary values and ε as the speed.

In the unit box a Gaussian turns about the axis x = y = ½. The two cases on the unit interval
are those of Koskela, Jarlebring and Hochstenbach.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import petsc4py
from scipy import sparse

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    petsc4py.init(sys.argv)

from petsc4py import PETSc

from drivers import arguments, running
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
    da = create_grid((grid,) * 3, 1, comm)
    h = 1 / (grid + 1)
    x, y, z = ((index + 1) * h for index in node_indices(da))
    matrices = [_diffusion(da, diffusion, h), _advection(da, (1 - 2 * y, 2 * x - 1), h)]
    u0 = grid_vector(da, gaussian((x, y, z), (0.7, 0.5, 0.5), 0.07))
    return Model(matrices, u0, da, span=(h, 1 - h))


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
    da = create_grid((grid,), 1, comm)
    h = 1 / (grid + 1)
    (index,) = node_indices(da)
    matrices = [_diffusion(da, diffusion, h), _advection(da, (1.0,), h)]
    if degree == 2:
        entries = (np.full(index.size, feedback), grid - 1 - index, np.arange(index.size + 1))
        matrices.append(matrix_from_rows(sparse.csr_matrix(entries, (index.size, grid)), da.comm))
    x = (index + 1) * h
    return Model(matrices, grid_vector(da, 16 * (x * (1 - x)) ** 2), da, span=(h, 1 - h))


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


def main() -> None:
    parser = arguments.parser(__doc__, t=0.5, eps=None)
    parser.add_argument("--grid", type=int, help="inner nodes a side; 40, or 200 with --paper")
    parser.add_argument(
        "--paper",
        type=int,
        choices=(1, 2),
        metavar="N",
        help="the paper's case of degree 1 or 2; --eps is then 0:0.03, and otherwise 0:2",
    )
    options = arguments.parse(parser)
    if options.paper:
        grid, eps = 200 if options.grid is None else options.grid, (0.0, 0.03)
        model = assemble_1d(grid, degree=options.paper)
    else:
        grid, eps = 40 if options.grid is None else options.grid, (0.0, 2.0)
        model = assemble(grid)
    with model:
        running.run(model, options, options.eps or eps)


if __name__ == "__main__":
    running.launch(main)
