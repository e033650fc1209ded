"""Small random operators, with the dense Kronecker form of L as their reference."""

from contextlib import contextmanager

import numpy as np
from scipy import sparse

from parkrylov._blocks.build import build_operator
from parkrylov._blocks.vectors import Workspace
from parkrylov._parallel.collective import private_comm
from parkrylov._parallel.layout import Layout
from parkrylov._parallel.petsc import SCALAR
from parkrylov._small.expansion import Expansion
from parkrylov._small.families import Chebyshev, Taylor
from parkrylov._small.ranges import Interval

SHAPES = {
    "constant": ((Chebyshev,), [(0,)]),
    "linear": ((Chebyshev,), [(0,), (1,)]),
    "no constant": ((Chebyshev,), [(1,)]),
    "taylor": ((Taylor,), [(0,), (1,)]),
    "cubic": ((Chebyshev,), [(0,), (1,), (3,)]),
    "two parameters": ((Chebyshev, Taylor), [(0, 0), (1, 0), (0, 1)]),
}


def couplings_of(shape, blocks):
    families, monomials = SHAPES[shape]
    expansion = Expansion.spanning(families, [])
    while len(expansion) < blocks:
        expansion = expansion.grown(np.eye(len(families), dtype=int).tolist())
    return {k: expansion.select(range(blocks)).coupling(k) for k in monomials}


def draw(rng, *shape):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if SCALAR.kind == "c" else values


def banded(rng, n, offsets=(-19, -1, 0, 1, 19)):
    """Some rows are empty, as in a matrix that acts on a boundary."""
    offsets = [offset for offset in offsets if abs(offset) < n]
    matrix = sparse.diags([draw(rng, n - abs(k)) for k in offsets], offsets, (n, n))
    matrix = (sparse.diags(1.0 * (rng.random(n) < 0.8) + (np.arange(n) == 0)) @ matrix).tocsr()
    matrix.eliminate_zeros()
    return matrix


def layout_of(comm, n):
    """On three ranks the middle one owns nothing."""
    if comm.size == 3:
        return Layout(private_comm(comm), (0, n // 3, n // 3, n))
    return Layout.even(private_comm(comm), n)


@contextmanager
def engine_of(comm, matrices, **options):
    """The operator on the unit box, and a workspace."""
    powers, first = next(iter(matrices.items()))
    layout = layout_of(comm, first.shape[0])
    local = {k: matrix[layout.owned] for k, matrix in matrices.items()}
    operator = build_operator(layout, local, (Interval(-1, 1),) * len(powers), **options)
    with operator, Workspace(layout, operator.halo_rows) as workspace:
        workspace.reset(1 << 25, 1 << 25)
        yield operator, workspace


def filled(operator, workspace, values, room=0):
    vector = workspace.new(values.shape[1], room)
    vector.array[:] = 0
    vector.array[:, : values.shape[1]] = values[operator.layout.owned]
    return vector


def whole(operator, array, blocks):
    """All rows, padded or cut to so many blocks."""
    rows = np.concatenate(operator.layout.comm.allgather(array))
    return np.pad(rows, ((0, 0), (0, blocks)))[:, :blocks]


def times_L(matrices, couplings, values):
    return sum(matrices[k] @ values @ couplings[k][:, : values.shape[1]].T for k in matrices)
