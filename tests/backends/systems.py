"""Small random operators, with the Kronecker form of L as their reference."""

from contextlib import contextmanager

import numpy as np
from scipy import sparse

from parkrylov._backends.build import Setup
from parkrylov._parallel.collective import private_comm
from parkrylov._parallel.layout import Layout
from parkrylov._parallel.petsc import SCALAR
from parkrylov._problem.affine import AffineOperator
from parkrylov._problem.fitting import Fits
from parkrylov._small.expansion import Expansion
from parkrylov._small.families import Chebyshev, Taylor
from parkrylov._small.multipliers import Multiplier
from parkrylov._small.ranges import Interval
from parkrylov._small.variables import linear

SHAPES = {
    "constant": ((Chebyshev,), [(0,)]),
    "linear": ((Chebyshev,), [(0,), (1,)]),
    "no constant": ((Chebyshev,), [(1,)]),
    "taylor": ((Taylor,), [(0,), (1,)]),
    "quintic": ((Chebyshev,), [(0,), (1,), (2,), (3,), (5,)]),
    "two parameters": ((Chebyshev, Taylor), [(0, 0), (1, 0), (0, 1)]),
}


def key(powers):
    """What a back end for the unit box calls a monomial."""
    return Multiplier.monomial((Chebyshev,) * len(powers), powers)


def couplings_of(shape, blocks):
    families, monomials = SHAPES[shape]
    expansion = Expansion.spanning(families, [])
    while len(expansion) < blocks:
        expansion = expansion.grown(np.eye(len(families), dtype=int).tolist())
    expansion = expansion.select(range(blocks))
    return {key(k): Multiplier.monomial(families, k).coupling(expansion) for k in monomials}


def draw(rng, *shape):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if SCALAR.kind == "c" else values


def banded(rng, n, offsets=(-19, -1, 0, 1, 19), filled=0.8):
    """Some rows are empty, as in a matrix that acts on a boundary."""
    offsets = [offset for offset in offsets if abs(offset) < n]
    matrix = sparse.diags([draw(rng, n - abs(k)) for k in offsets], offsets, (n, n))
    matrix = (sparse.diags(1.0 * (rng.random(n) < filled) + (np.arange(n) == 0)) @ matrix).tocsr()
    matrix.eliminate_zeros()
    return matrix


def layout_of(comm, n):
    """On three ranks the middle one owns nothing."""
    if comm.size == 3:
        return Layout(private_comm(comm), (0, n // 3, n // 3, n))
    return Layout.even(private_comm(comm), n)


@contextmanager
def backend_of(comm, matrices, outputs=None, tuned=True, **options):
    """For the unit box."""
    powers, first = next(iter(matrices.items()))
    layout = layout_of(comm, first.shape[0])

    def own(matrix):
        return sparse.csr_matrix(matrix, dtype=SCALAR)[layout.owned].sorted_indices()

    if "mass" in options:
        options["mass"] = AffineOperator(options["mass"]).mapped(own)
    terms, domain = AffineOperator(matrices).mapped(own), (Interval(-1, 1),) * len(powers)
    setup = Setup(layout, terms, Fits(layout.comm, linear(domain)), tuned=tuned, **options)
    with setup.backend(None if outputs is None else own(outputs.T)) as backend:
        backend.bounds = backend.bounds.proven(2.0)
        yield backend


def loaded(backend, values, room=0):
    return backend.load(values[backend.layout.owned], room=room)


def whole(backend, vector, blocks=None):
    """All rows, padded or cut to so many blocks."""
    rows = np.empty((backend.layout.local_size, vector.blocks), SCALAR)
    backend.store(vector, np.arange(vector.blocks), [rows])
    return widened(np.concatenate(backend.layout.comm.allgather(rows)), blocks or vector.blocks)


def widened(values, blocks):
    return np.pad(values, ((0, 0), (0, blocks)))[:, :blocks]


def times_L(matrices, couplings, values):
    return sum(matrices[k] @ values @ couplings[key(k)][:, : values.shape[1]].T for k in matrices)
