"""An assembled problem, which owns its PETSc objects."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

import parkrylov

if TYPE_CHECKING:
    from .fem.partition import Part


@dataclass
class Model:
    """M u' = A(ε) u + b, u(0) = u0, y = C u, in the form that `parkrylov.solve` takes.

    Use it in a `with` block, or call `destroy`.
    """

    # A0, A1, … for one parameter; keyed by exponents for several.
    matrices: list[PETSc.Mat] | dict[tuple[int, ...], PETSc.Mat]
    u0: PETSc.Vec
    # Where the nodes are: on a grid, whose coordinates run over `span`, or in a mesh.
    da: PETSc.DMDA | None = None
    span: tuple[float, float] = (0.0, 1.0)
    part: "Part | None" = None
    # The unknowns at each node, which are interleaved.
    fields: tuple[str, ...] = ("u",)
    mass: PETSc.Mat | None = None
    source: PETSc.Vec | None = None
    outputs: PETSc.Mat | None = None
    output_names: tuple[str, ...] = ()
    # Whether the ranges are logarithmic.
    logarithmic: bool = False

    @property
    def comm(self) -> MPI.Intracomm:
        return self.u0.comm.tompi4py()

    @property
    def terms(self) -> dict[tuple[int, ...], PETSc.Mat]:
        """The matrices keyed by exponents, for any number of parameters."""
        if isinstance(self.matrices, dict):
            return self.matrices
        return {(power,): matrix for power, matrix in enumerate(self.matrices)}

    def solve(self, **options: Any) -> "parkrylov.Solution":
        """Collective. The options are those of `parkrylov.solve`."""
        options.update(mass=self.mass, source=self.source, outputs=self.outputs)
        options.update(coordinates=self.coordinates(), comm=self.comm)
        return parkrylov.solve(self.matrices, self.u0, **options)

    def coordinates(self) -> Any:
        """x, y, z and the field of this rank's unknowns on a mesh, whose nodes are renumbered."""
        if self.part is None:
            return None
        points, count = self.part.owned_points, len(self.fields)
        return np.c_[np.repeat(points, count, axis=0), np.tile(np.arange(count), len(points))]

    def matrix_at(self, eps: Any) -> PETSc.Mat:
        """A(ε) as a new matrix. Collective; the caller destroys it."""
        weighted = [(np.prod(np.power(eps, powers)), A) for powers, A in self.terms.items()]
        total = weighted[0][1].copy()
        total.scale(weighted[0][0])
        for weight, A in weighted[1:]:
            total.axpy(weight, A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return total

    def destroy(self) -> None:
        """Collective."""
        for thing in (*self.terms.values(), self.u0, self.da, self.mass, self.source, self.outputs):
            if thing is not None:
                thing.destroy()

    def __enter__(self) -> "Model":
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def owned(stack: ExitStack, thing: Any) -> Any:
    """The PETSc object, which `stack` will destroy."""
    stack.callback(thing.destroy)
    return thing


def rows_of(mat: PETSc.Mat) -> sparse.csr_matrix:
    """The real part of this rank's rows."""
    indptr, indices, data = mat.getValuesCSR()
    return sparse.csr_matrix((data.real, indices, indptr), (len(indptr) - 1, mat.getSize()[1]))


def matrix_from_rows(
    rows: sparse.csr_matrix, comm: Any, local_columns: int | None = None
) -> PETSc.Mat:
    """The AIJ matrix with these local rows, less their zeros. Collective.

    Column numbers are global. The matrix is square unless `local_columns` is given.
    """
    rows.sum_duplicates()
    rows.eliminate_zeros()
    local_rows, columns = rows.shape
    if local_columns is None:
        local_columns = local_rows
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data.astype(PETSc.ScalarType, copy=False),
    )
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((local_rows, PETSc.DECIDE), (local_columns, columns)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCSR(csr)
    matrix.assemble()
    return matrix


def vector_from_rows(rows: NDArray[Any], comm: Any) -> PETSc.Vec:
    """The vector with these local entries, taken in C order. Collective."""
    vec = PETSc.Vec().createMPI((rows.size, PETSc.DECIDE), comm=comm)
    vec.array[:] = rows.ravel()
    return vec


def outputs_from_weights(weights: list[NDArray[Any]], comm: MPI.Intracomm) -> PETSc.Mat:
    """The matrix C with a row for each array of weights on this rank's unknowns. Collective."""
    columns = sparse.csr_matrix(np.column_stack([row.ravel() for row in weights]))
    transposed = matrix_from_rows(columns, comm, len(weights) if comm.rank == 0 else 0)
    outputs = transposed.transpose(PETSc.Mat())
    transposed.destroy()
    return outputs
