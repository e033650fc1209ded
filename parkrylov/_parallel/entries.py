"""Read the entries of a Mat of any type that has them, or is made of Mats that do.

PETSc's own conversion serves only the types that store entries. For the others it takes a
product for each column, and for a nest it gathers an index for each.
"""

import ctypes
import re
from contextlib import ExitStack
from functools import reduce
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .collective import largest
from .exchange import Exchange
from .layout import Layout
from .noise import noise
from .petsc import SCALAR, local_rows, new_mat

_STORED = re.compile(r"(seq|mpi)(aij|s?baij|dense|sell)")
_CONVERTIBLE = re.compile(r"(seq|mpi)[mk]aij|hypre")
_AIJ = "seqaij", "mpiaij"
_DIAGONAL = "constantdiagonal", "diagonal"
_TRANSPOSED = {
    "transpose": "MatTransposeGetMat",
    "hermitiantranspose": "MatHermitianTransposeGetMat",
}
_ADDITIVE = 0
# A factor with longer rows may be one of low rank, whose product would be a full matrix.
_LONGEST_ROW = 100
# Relative to |A| |x| in each row.
_SAME_PRODUCT = 1e-12


class _OnlyProducts(Exception):
    pass


def entries_of(mat: PETSc.Mat) -> sparse.csr_matrix | None:
    """A copy of this rank's rows; None if some part offers only products. Collective."""
    with ExitStack() as stack:
        try:
            aij = _as_aij(mat, stack)
        except _OnlyProducts:
            return None
        # PETSc does not tell all the factors and shifts that a Mat made of others may carry.
        is_right = _STORED.match(mat.getType()) or _same_product(mat, aij, stack)
        return local_rows(aij) if is_right else None


def _as_aij(mat: PETSc.Mat, stack: ExitStack) -> PETSc.Mat:
    """The result lasts as long as `stack`, and must not be changed."""
    kind = mat.getType()
    if kind in _AIJ:
        return mat
    if _STORED.match(kind):
        return _kept(stack, mat.convert("aij", PETSc.Mat()))
    if _CONVERTIBLE.fullmatch(kind) or (kind == "is" and _has_stored_subdomains(mat, stack)):
        return _converted(mat, stack)
    rows, columns = _layouts(mat)
    if kind in _DIAGONAL and rows.starts == columns.starts:
        diagonal = _kept(stack, mat.getDiagonal()).array_r
        steps = np.arange(rows.local_size + 1)
        entries = diagonal, steps[:-1] + rows.owned.start, steps
        return _kept(stack, new_mat(rows, sparse.csr_matrix(entries, (len(diagonal), rows.size))))
    if kind == "nest":
        return _kept(stack, _joined(mat, stack))
    if kind in _TRANSPOSED:
        inner = _part(mat, _TRANSPOSED[kind], stack)
        if inner.getType() in _AIJ:
            # Only PETSc knows the factor and the shift that the transpose may carry.
            return _converted(mat, stack)
        transposed = _kept(stack, _as_aij(inner, stack).transpose(PETSc.Mat()))
        if kind != "transpose":
            transposed.conjugate()
        return transposed
    if kind == "composite":
        return _combined(mat, stack)
    raise _OnlyProducts


def _converted(mat: PETSc.Mat, stack: ExitStack) -> PETSc.Mat:
    try:
        return _kept(stack, mat.convert("aij", PETSc.Mat()))
    except PETSc.Error as error:
        raise _OnlyProducts from error


def _has_stored_subdomains(mat: PETSc.Mat, stack: ExitStack) -> bool:
    own = _STORED.match(_kept(stack, mat.getISLocalMat()).getType())
    return mat.getComm().tompi4py().allreduce(bool(own), MPI.LAND)


def _joined(nest: PETSc.Mat, stack: ExitStack) -> PETSc.Mat:
    rows, columns = _layouts(nest)
    total = sparse.csr_matrix((rows.local_size, columns.size), dtype=SCALAR)
    row_sets, column_sets = ([_kept(stack, s).getIndices() for s in k] for k in nest.getNestISs())
    for i, j in np.ndindex(*nest.getNestSize()):
        if block := nest.getNestSubMatrix(i, j):
            part = local_rows(_as_aij(_kept(stack, block), stack))
            used, which = np.unique(part.indices, return_inverse=True)
            with Exchange(_layouts(block)[1], used) as exchange:
                at = exchange.fetch(column_sets[j].astype(np.int64))[which]
            lines = np.repeat(row_sets[i] - rows.owned.start, np.diff(part.indptr))
            total += sparse.csr_matrix((part.data, (lines, at)), total.shape)
    return new_mat(rows, total, columns)


def _combined(composite: PETSc.Mat, stack: ExitStack) -> PETSc.Mat:
    count, kind = _index(), ctypes.c_int()
    _call("MatCompositeGetNumberMat", composite, ctypes.byref(count))
    _call("MatCompositeGetType", composite, ctypes.byref(kind))
    parts = [
        _as_aij(_part(composite, "MatCompositeGetMat", stack, _index(k)), stack)
        for k in range(count.value)
    ]
    rows, columns = _layouts(composite)
    if kind.value != _ADDITIVE:
        lengths = [np.diff(local_rows(part).indptr).max(initial=0) for part in parts]
        if largest(rows.comm, np.array(lengths)) > _LONGEST_ROW:
            raise _OnlyProducts
        # The first part acts first.
        parts = [reduce(lambda first, then: _kept(stack, then.matMult(first)), parts)]
    return _kept(stack, new_mat(rows, sum(map(local_rows, parts)), columns))


def _same_product(mat: PETSc.Mat, aij: PETSc.Mat, stack: ExitStack) -> bool:
    rows, columns = _layouts(mat)
    x = noise(columns, 1)[:, 0]

    def product(each: PETSc.Mat, values: Any) -> Any:
        right, left = (_kept(stack, vec) for vec in each.createVecs())
        right.array[:] = values
        each.mult(right, left)
        return left.array_r.copy()

    sizes = product(_kept(stack, new_mat(rows, abs(local_rows(aij)), columns)), abs(x)).real
    # NaN passes, so that the check of the entries can name its row.
    differs = abs(product(mat, x) - product(aij, x)) > _SAME_PRODUCT * sizes
    return not rows.comm.allreduce(bool(differs.any()), MPI.LOR)


def _layouts(mat: PETSc.Mat) -> tuple[Layout, Layout]:
    """Of the rows and of the columns."""
    comm = mat.getComm().tompi4py()
    rows, columns = (Layout.of_local_size(comm, size) for size in mat.getLocalSize())
    return rows, columns


def _part(mat: PETSc.Mat, getter: str, stack: ExitStack, *arguments: Any) -> PETSc.Mat:
    """The Mat that a function of PETSc gives, which petsc4py lacks. It can wrap an attached one."""
    handle, key = ctypes.c_void_p(), "parkrylov part"
    _call(getter, mat, *arguments, ctypes.byref(handle))
    _call("PetscObjectCompose", mat, key.encode(), handle)
    part = _kept(stack, mat.query(key))
    mat.compose(key, None)
    return part


def _call(function: str, mat: PETSc.Mat, *arguments: Any) -> None:
    call = getattr(ctypes.PyDLL(PETSc.__file__), function, None)
    if call is None or call(ctypes.c_void_p(mat.handle), *arguments):
        raise _OnlyProducts


def _index(value: int = 0) -> Any:
    return np.ctypeslib.as_ctypes_type(PETSc.IntType)(value)


def _kept(stack: ExitStack, thing: Any) -> Any:
    stack.callback(thing.destroy)
    return thing
