"""How much memory the factors of a sparse matrix will take, before they are computed."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._parallel.collective import largest, on_root
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, as_mat
from .options import default_options

# One rank may hold a matrix of up to so many rows.
MOST_ROWS = 100_000
# Up to this bandwidth, a factorisation without dense fronts is several times quicker to solve with.
NARROW = 500
# The guess is trusted where so many times as much would fit.
_DOUBT = 4
_PREFIX = "parkrylov_analysis_"


def bandwidth(layout: Layout, pattern: sparse.csr_matrix) -> int:
    """After reordering, if the matrix is small enough to look; else its size. Collective."""
    longest = largest(layout.comm, np.diff(pattern.indptr))
    if not NARROW < layout.size <= MOST_ROWS or longest > 2 * NARROW:
        return layout.size
    whole = layout.collect(pattern.astype(bool), 0)
    return on_root(layout.comm, lambda: _bandwidth(whole))


def factor_bytes(
    layout: Layout, pattern: sparse.csr_matrix, width: int, symmetric: bool, room: float
) -> float:
    """On all ranks together; rough where it is far below `room`. Collective.

    `width` bounds the bandwidth. The guess is the fill of nested dissection on a 3D mesh.
    """
    size, entries = layout.size, layout.comm.allreduce(pattern.nnz)
    fill = min(size * width, entries * size ** (1 / 3)) * (1 if symmetric else 2)
    guess = (fill + 2 * entries) * (SCALAR.itemsize + 4)
    if _DOUBT * guess <= room or size <= NARROW or not PETSc.Sys.hasExternalPackage("mumps"):
        return float(guess)
    return _analysed(layout, pattern, symmetric) or float(guess)


def _analysed(layout: Layout, pattern: sparse.csr_matrix, symmetric: bool) -> float:
    """MUMPS's forecast. Given a megabyte, it stops after its analysis."""
    options = {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_23": 1,
    }
    with as_mat(layout, pattern) as mat, default_options(_PREFIX, options):
        pc = PETSc.PC().create(layout.comm)
        try:
            pc.setOptionsPrefix(_PREFIX)
            pc.setOperators(mat)
            pc.setFromOptions()
            with suppress(PETSc.Error):
                pc.setUp()
            return 1e6 * max(pc.getFactorMatrix().getMumpsInfog(17), 0)
        finally:
            pc.destroy()


def _bandwidth(pattern: sparse.csr_matrix) -> int:
    place = np.argsort(reverse_cuthill_mckee(pattern))
    rows = np.repeat(place, np.diff(pattern.indptr))
    return int(abs(rows - place[pattern.indices]).max(initial=0)) + 1
