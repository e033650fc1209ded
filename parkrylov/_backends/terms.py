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
        layout = self.layout
        sizes = (layout.local_size, layout.size), (PETSc.DECIDE, len(blocks))
        with ExitStack() as stack:
            columns = PETSc.Mat().createDense(sizes, array=blocks.T, comm=layout.comm)
            stack.callback(columns.destroy)
            columns.assemble()
            product = self._mats[term].matMult(columns)
            stack.callback(product.destroy)
            return product.getDenseArray().T.copy()


def add_coupled(G: NDArray[Any], blocks: NDArray[Any], out: NDArray[Any]) -> None:
    """out += G · blocks, for arrays of blocks by rows. Not collective."""
    G = G[: len(out), : len(blocks)].astype(SCALAR)
    with ExitStack() as stack:
        vecs = [PETSc.Vec().createWithArray(rows, comm=PETSc.COMM_SELF) for rows in (*blocks, *out)]
        for vec in vecs:
            stack.callback(vec.destroy)
        for weights, target in zip(G, vecs[len(blocks) :], strict=False):
            if len(sources := weights.nonzero()[0]):
                target.maxpy(weights[sources], [vecs[k] for k in sources])
