"""Weighted sums of the terms, as matrices on a group of ranks."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._linalg.sparse_rows import inverse
from ..._parallel.exchange import Halo
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR, new_mat


class AssembledSums:
    """All sums share one pattern, so that a solver can keep its symbolic work."""

    def __init__(self, terms: list[sparse.csr_matrix], identity: sparse.csr_matrix) -> None:
        """Not collective."""
        self.pattern = sum((abs(term).sign() for term in terms), identity.real).tocsr()
        self.pattern.sum_duplicates()
        keys = _keys(self.pattern)
        self._terms = [
            (slice(None) if term.nnz == len(keys) else keys.searchsorted(_keys(term)), term.data)
            for term in terms
        ]
        self._moved: dict[tuple[int, ...], sparse.csr_matrix] = {}

    def renumber(self, layout: Layout) -> NDArray[Any]:
        """From now on give the sums with each rank's rows in the order that this returns.

        Neighbours then lie close in memory, as multigrid needs them to. Collective.
        """
        pattern = self.pattern
        order = (
            reverse_cuthill_mckee(pattern[:, layout.owned]) if layout.local_size else np.arange(0)
        )
        with Halo(layout, [pattern]) as halo:
            places = halo.extend(1.0 * layout.owned.start + inverse(order))
            columns = places[halo.localised(pattern).indices].astype(pattern.indices.dtype)
        entries = np.arange(pattern.nnz, dtype=pattern.indptr.dtype), columns, pattern.indptr
        moved = sparse.csr_matrix(entries, pattern.shape)[order]
        moved.sort_indices()
        self._moved[layout.starts], places = moved, inverse(moved.data)
        self._terms = [(places[old], data) for old, data in self._terms]
        return order

    def values(self, weights: NDArray[Any], layout: Layout, home: Layout) -> Any:
        """What `matrix` needs on the ranks that have rows in `home`. Collective on all ranks."""
        data = np.zeros(self.pattern.nnz, SCALAR)
        for weight, (places, entries) in zip(weights, self._terms, strict=True):
            if weight:
                data[places] += weight * entries
        if home.starts not in self._moved:
            self._moved[home.starts] = layout.move(self.pattern, home)
        if home.starts != layout.starts:
            cuts = np.clip(np.array(home.starts) - layout.owned.start, 0, layout.local_size)
            parts = np.split(data, self.pattern.indptr[cuts[1:-1]])
            data = np.concatenate(layout.comm.alltoall(parts))
        pattern = self._moved[home.starts]
        return sparse.csr_matrix((data, pattern.indices, pattern.indptr), pattern.shape)

    def matrix(self, values: Any, layout: Layout, old: PETSc.Mat | None) -> PETSc.Mat:
        """The sum, in `old` if there is one. Collective on the group."""
        if old is None:
            return new_mat(layout, values)
        arrays = (
            each.astype(PETSc.IntType, copy=False) for each in (values.indptr, values.indices)
        )
        old.setValuesCSR(*arrays, values.data)
        old.assemble()
        return old


class ShellSums:
    """The same for terms of which some have no entries. They stay on all ranks."""

    def __init__(self, terms: list[PETSc.Mat], stack: ExitStack) -> None:
        self._terms, self._work = terms, terms[0].createVecLeft()
        stack.callback(self._work.destroy)

    def values(self, weights: NDArray[Any], layout: Layout, home: Layout) -> Any:
        return weights

    def matrix(self, values: Any, layout: Layout, old: PETSc.Mat | None) -> PETSc.Mat:
        if old is None:
            sizes, context = self._terms[0].getSizes(), _Sum(self._terms, self._work)
            old = PETSc.Mat().createPython(sizes, context, comm=self._terms[0].comm)
            old.setUp()
        old.getPythonContext().weights = values
        old.assemble()
        return old


class _Sum:
    """The context of a shell matrix."""

    def __init__(self, terms: list[PETSc.Mat], work: PETSc.Vec) -> None:
        self.terms, self.work, self.weights = terms, work, np.zeros(len(terms))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        for term in np.flatnonzero(self.weights):
            self.terms[term].mult(x, self.work)
            y.axpy(self.weights[term], self.work)


def _keys(rows: sparse.csr_matrix) -> NDArray[Any]:
    """Numbers that ascend with the entries of a matrix in canonical form."""
    firsts = np.arange(rows.shape[0], dtype=np.int64) * rows.shape[1]
    return np.repeat(firsts, np.diff(rows.indptr)) + rows.indices
