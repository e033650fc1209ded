"""The matrices of the check at one ε, their products and their solvers. All is collective."""

from collections.abc import Callable
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import ComputationError
from .._parallel.layout import Layout
from .._parallel.petsc import as_mat, multiplier, new_mat, new_vec
from .._parallel.shells import shell_of

Map = Callable[[NDArray[Any]], NDArray[Any]]
# A sum of matrices, each with its factor.
Sum = list[tuple[Any, Any]]

_PREFIX = "check_"
# Up to this size, each rank is quicker with a factorisation of its own.
_FEW_ROWS = 1000


class Pencil:
    """`sums` holds the B_k and then M. `objects` destroys what it creates."""

    def __init__(self, layout: Layout, sums: list[Sum], stiff: bool, objects: ExitStack) -> None:
        self._layout, self._sums, self._stiff = layout, sums, stiff
        self.products = [self._multiplier(each, objects) for each in sums]
        self._solvers: dict[float, tuple[Map, ExitStack]] = {}
        objects.callback(self._forget_solvers, 0)

    def solver(self, shift: float) -> Map:
        """The inverse of M + B_p / shift + …."""
        key = float(f"{shift:.13g}")
        if key not in self._solvers:
            self._forget_solvers(2)
            sums = enumerate(self._sums[::-1] if shift < np.inf else self._sums[-1:])
            terms = [(weight / shift**k, term) for k, each in sums for weight, term in each]
            objects = ExitStack()
            self._solvers[key] = self._inverse(terms, objects), objects
        self._solvers[key] = self._solvers.pop(key)
        return self._solvers[key][0]

    def _forget_solvers(self, count: int) -> None:
        """All but so many of the latest."""
        while len(self._solvers) > count:
            self._solvers.pop(next(iter(self._solvers)))[1].close()

    def _inverse(self, terms: Sum, objects: ExitStack) -> Map:
        layout, factors = self._layout, np.ones(self._layout.local_size)
        if self._stiff and all(sparse.issparse(term) for _, term in terms):
            # PETSc takes a small pivot for zero, whatever the units.
            total: Any = sum(weight * term for weight, term in terms)
            sizes = np.add.reduceat(np.append(abs(total.data), 0), total.indptr[:-1])
            factors = 1 / np.where(sizes > 0, sizes, 1)
            total.data *= factors.repeat(np.diff(total.indptr))
            terms = [(1.0, total)]
        matrix = self._matrix(terms, objects)
        ksp = kept(objects, PETSc.KSP().create(layout.comm))
        right, result = (kept(objects, new_vec(layout, np.zeros(layout.local_size))) for _ in "xy")
        ksp.setOperators(matrix)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setTolerances(rtol=1e-14, atol=1e-300)
        is_shell, pc = matrix.getType() == "python", ksp.getPC()
        pc.setType("none" if is_shell else "jacobi")
        if self._stiff and not is_shell:
            has_mumps = PETSc.Sys.hasExternalPackage("mumps")
            is_shared = layout.comm.size > 1 and layout.size > _FEW_ROWS
            # Only MUMPS pivots, which a zero on the diagonal needs.
            diagonal = kept(objects, matrix.getDiagonal())
            diagonal.abs()
            pivots = has_mumps and (is_shared or not diagonal.min()[1])
            ksp.setType("preonly")
            pc.setType("lu" if pivots or layout.comm.size == 1 else "redundant")
            if pivots:
                pc.setFactorSolverType("mumps")
        elif all(map(self._is_diagonal, (term for _, term in terms))):
            ksp.setType("preonly")
        ksp.setFromOptions()

        def solve(rows: NDArray[Any]) -> NDArray[Any]:
            right.array[:] = factors * rows
            ksp.solve(right, result)
            if ksp.getConvergedReason() < 0:
                raise failed(f"its linear solver ({ksp.getType()} with {pc.getType()}) failed")
            return result.array_r.copy()

        return solve

    def _is_diagonal(self, term: Any) -> bool:
        offset = self._layout.owned.start
        is_so = sparse.issparse(term) and np.count_nonzero(term.diagonal(offset)) == term.nnz
        return bool(self._layout.comm.allreduce(is_so, MPI.LAND))

    def _multiplier(self, terms: Sum, objects: ExitStack) -> Map:
        if not terms:
            return np.zeros_like
        return objects.enter_context(multiplier(self._layout, self._matrix(terms, objects)))

    def _matrix(self, terms: Sum, objects: ExitStack) -> PETSc.Mat:
        layout = self._layout
        if all(sparse.issparse(term) for _, term in terms):
            total: Any = sum(weight * term for weight, term in terms)
            return kept(objects, new_mat(layout, total))
        mats = [objects.enter_context(as_mat(layout, term)) for _, term in terms]
        products = [objects.enter_context(multiplier(layout, mat)) for mat in mats]

        def mult(_: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array[:] = sum(w * B(x.array_r) for (w, _), B in zip(terms, products, strict=True))

        return kept(objects, shell_of(SimpleNamespace(mult=mult), layout))


def kept(objects: ExitStack, thing: Any) -> Any:
    objects.callback(thing.destroy)
    return thing


def failed(cause: str) -> ComputationError:
    return ComputationError(
        f"the check could not solve the problem again: {cause}; choose a linear solver with "
        f"-{_PREFIX}ksp_type and -{_PREFIX}pc_type, or check a result with a larger rtol"
    )
