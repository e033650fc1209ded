"""Σ θ_i(x) A_i on blocks, for the PETSc back end. It takes any type of Mat."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, Matrix, as_mat, user_code
from .._small.multipliers import Multiplier
from .protocol import Couplings

# A dense product does so many entries of G in the time of one sum of vectors, whose call alone
# costs as much as so many rows.
_DENSE_GAIN, _ROWS_OF_A_CALL = 8, 2000


@dataclass(frozen=True)
class Term:
    """A matrix, and the polynomial in x that multiplies it. Shell matrices cannot be added."""

    matrix: Matrix
    weights: dict[Multiplier, complex]

    def coupling(self, couplings: Couplings) -> NDArray[Any] | None:
        """The matrix of multiplication by its polynomial; None if none of that acts."""
        parts = [w * couplings[key] for key, w in self.weights.items() if key in couplings]
        return np.sum(parts, axis=0) if parts else None


class Products:
    """The terms as Mats, which last as long as `stack`. Every call is collective."""

    def __init__(self, layout: Layout, terms: Sequence[Term], stack: ExitStack) -> None:
        self.layout, self.terms = layout, terms
        self._mats = [stack.enter_context(as_mat(layout, term.matrix)) for term in terms]
        # A shell may rely on the block size or the type of its own Vecs.
        self._operands = [mat.createVecs() for mat in self._mats]
        for pair in self._operands:
            for vec in pair:
                stack.callback(vec.destroy)

    def multiply(self, term: int, blocks: NDArray[Any], out: NDArray[Any]) -> None:
        """Of one matrix with an array of blocks by rows."""
        (right, left), mat = self._operands[term], self._mats[term]
        is_shell = isinstance(self.terms[term].matrix, PETSc.Mat)
        for rows, product in zip(blocks, out, strict=True):
            right.array[:] = rows
            with user_code(self.layout, is_shell):
                mat.mult(right, left)
            product[:] = left.array_r

    def at_once(self, term: int, blocks: NDArray[Any]) -> NDArray[Any]:
        """The same as a new array. For many short blocks, one call to PETSc is much quicker."""
        if isinstance(self.terms[term].matrix, PETSc.Mat):
            self.multiply(term, blocks, out := np.empty_like(blocks))
            return out
        with ExitStack() as stack:
            columns = _as_columns(blocks, stack, self.layout)
            return _product(self._mats[term], columns, stack).copy()


def add_coupled(G: NDArray[Any], blocks: NDArray[Any], out: NDArray[Any]) -> None:
    """out += G · blocks, for arrays of blocks by rows. Not collective."""
    G = G[: len(out), : len(blocks)].astype(SCALAR, order="C")
    if not out.size or not G.size:
        return
    rows = out.shape[1]
    with ExitStack() as stack:
        if G.size * rows < _DENSE_GAIN * np.count_nonzero(G) * (rows + _ROWS_OF_A_CALL):
            factors = _as_columns(blocks[: G.shape[1]], stack), _as_columns(G, stack)
            out[: len(G)] += _product(*factors, stack)
            return
        vecs = [PETSc.Vec().createWithArray(each, comm=PETSc.COMM_SELF) for each in (*blocks, *out)]
        for vec in vecs:
            stack.callback(vec.destroy)
        for weights, target in zip(G, vecs[len(blocks) :], strict=False):
            if len(sources := weights.nonzero()[0]):
                target.maxpy(weights[sources], [vecs[k] for k in sources])


def _as_columns(blocks: NDArray[Any], stack: ExitStack, layout: Layout | None = None) -> PETSc.Mat:
    """A dense Mat on the array's memory. Without a layout it is this rank's alone."""
    rows = (layout.local_size, layout.size) if layout else blocks.shape[1]
    comm = layout.comm if layout else PETSc.COMM_SELF
    mat = PETSc.Mat().createDense((rows, (PETSc.DECIDE, len(blocks))), array=blocks.T, comm=comm)
    stack.callback(mat.destroy)
    mat.assemble()
    return mat


def _product(left: PETSc.Mat, right: PETSc.Mat, stack: ExitStack) -> NDArray[Any]:
    """As blocks by rows. It lasts as long as `stack`."""
    product = left.matMult(right)
    stack.callback(product.destroy)
    return product.getDenseArray().T
