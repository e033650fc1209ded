"""Let a Mat that offers only products take plain Vecs, in the layout of the problem."""

import atexit
import gc
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

from petsc4py import PETSc

from .layout import Layout
from .petsc import user_code

# An exception's frames can hold a shell in a cycle. petsc4py crashes if that outlives the modules.
atexit.register(gc.collect)


def shell_of(context: Any, layout: Layout) -> PETSc.Mat:
    """A square Mat whose products are those of `context.mult`. Collective."""
    sizes = (layout.local_size, layout.size)
    shell = PETSc.Mat().createPython((sizes, sizes), context, comm=layout.comm)
    shell.setUp()
    return shell


def shell_in_layout(mat: PETSc.Mat, rows: Layout, layout: Layout) -> PETSc.Mat:
    """The Mat itself if it can take such Vecs, or else one that hands it its own. Collective."""
    columns = Layout.of_local_size(layout.comm, mat.getLocalSize()[1])
    if not rows.starts == columns.starts == layout.starts:
        return shell_of(_MovedShell(mat, rows, columns, layout), layout)
    vecs = mat.createVecs()
    is_plain = all(layout.comm.allgather(all(map(_is_plain, vecs))))
    for vec in vecs:
        vec.destroy()
    return mat if is_plain else shell_of(_OwnVecs(mat), layout)


def _is_plain(vec: PETSc.Vec) -> bool:
    """A shell may rely on blocks, ghosts, a DM, the parts of a nest or its own attributes."""
    extras = vec.getBlockSize() > 1, vec.getLGMap(), vec.query("__PETSc_dm"), vec.getDict()
    return vec.getType() in ("seq", "mpi") and not any(extras)


@dataclass(frozen=True)
class _OwnVecs:
    """A shell matrix whose Vecs are special in more than their layout."""

    mat: PETSc.Mat

    def _apply(self, operation: str, _: PETSc.Mat, *vecs: PETSc.Vec) -> None:
        """The last Vec takes the result."""
        own = self.mat.createVecs()
        try:
            used = (own[::-1] if operation == "multTranspose" else own)[-len(vecs) :]
            if len(vecs) > 1:
                used[0].array[:] = vecs[0].array_r
            getattr(self.mat, operation)(*used)
            vecs[-1].array[:] = used[-1].array_r
        finally:
            for vec in own:
                vec.destroy()

    mult = partialmethod(_apply, "mult")
    multTranspose = partialmethod(_apply, "multTranspose")
    getDiagonal = partialmethod(_apply, "getDiagonal")


@dataclass(frozen=True)
class _MovedShell:
    """A shell matrix whose own layouts are not that of the problem."""

    mat: PETSc.Mat
    rows: Layout
    columns: Layout
    layout: Layout

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        right, left = self.mat.createVecs()
        try:
            right.array[:] = self.layout.move(x.array_r, self.columns)
            with user_code(self.layout):
                self.mat.mult(right, left)
            y.array[:] = self.rows.move(left.array_r, self.layout)
        finally:
            right.destroy()
            left.destroy()
