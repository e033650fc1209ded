"""The whole Arnoldi basis, of which only the nonzero blocks are stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..._backends.build import Setup
from ..._backends.protocol import Couplings, Update
from ..._backends.vectors import BlockVector
from ..._errors import ComputationError, InputError
from ..._krylov.arnoldi import Arnoldi
from ..._linalg.bounds import Weighting
from ..._linalg.norms import vector_norm
from ..._parallel.collective import collective, summed
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR
from ..._parallel.threads import one_blas_thread
from ..._problem.affine import AffineOperator
from ..._problem.fitting import Fits
from ..._small.expansion import Expansion
from ..._small.families import family_of
from ..._small.graded import graded_phi
from ..._small.ranges import Range
from ..._small.variables import linear

# Gram-Schmidt squares the norm of L q.
_SAFE_NORMS = (1e-130, 1e130)


class Basis:
    """Q and H for the polynomials that belong to `unit`, the range of ε that x = 1 stands for.

    PETSc objects exist only inside `growing`, so nothing is left to destroy. Every call is
    collective.
    """

    def __init__(
        self, layout: Layout, matrices: AffineOperator, u0: NDArray[Any], unit: Range
    ) -> None:
        self.layout = layout
        self.family = family_of(unit)
        self.initial_norm = vector_norm(layout, u0)
        self._block_norms: list[NDArray[Any]] = []
        fits = Fits(layout.comm, linear((unit,)))
        self._backend = Setup(layout, matrices, fits, weighting=Weighting.NONE).backend()
        self._backend.bounds = replace(self._backend.bounds, proof=None)
        self.degree = max((power for (power,) in self._backend.reach), default=0)
        self._coupled, self._room = 1, self._backend.pool.register if self.degree else 1
        with self.growing():
            if self._backend.norm and not _SAFE_NORMS[0] < self._backend.norm < _SAFE_NORMS[1]:
                raise InputError(
                    f"the scaled matrices have a norm of about {self._backend.norm:.1e}, whose "
                    "square is out of range; divide them by a constant and multiply t by it"
                )
            start = self._backend.load(u0[:, None] / (self.initial_norm or 1), room=self._room)
            self._arnoldi = Arnoldi(self._backend, self._couplings(), start, 1.0, room=self._room)
            self._measure(start)

    @property
    def H(self) -> NDArray[Any]:
        return self._arnoldi.H

    @property
    def steps(self) -> int:
        return self._arnoldi.steps

    @property
    def invariant(self) -> bool:
        """The basis holds the solution for all t and ε, and cannot grow."""
        return self._arnoldi.broke_down or self.initial_norm == 0

    def bytes_for(self, steps: int) -> int:
        """What the fullest rank holds after this many steps, with room to evaluate."""
        if self.degree == 0:
            steps = min(steps, self.layout.size)
        widest = 1 + self.degree * steps
        blocks = (steps + 1) * ((1 + widest) // 2 + self._room) + 4 * widest
        small = 4 * (self.degree + 4) * widest**2 + 12 * steps**2
        return (
            self._backend.pool.bytes_for(blocks) * (1 if self.degree else 2)
            + small * SCALAR.itemsize
        )

    @contextmanager
    def growing(self) -> Iterator[None]:
        """`step` works inside this block."""
        with one_blas_thread(), self._backend:
            yield

    def step(self) -> None:
        needed = self._arnoldi.basis[-1].blocks + self.degree
        if needed > self._coupled:
            self._coupled = needed + needed // 4
            self._arnoldi.couple(self._couplings())
        self._arnoldi.step()
        self._measure(self._arnoldi.finish())

    def phi(self, t: float, steps: int) -> NDArray[Any]:
        """‖u0‖ times exp(tH) e_1, φ_1(tH) e_1 and φ_2(tH) e_1 as columns, for H of this order."""
        if steps == 0:
            return np.zeros((1, 3))
        with collective(self.layout.comm), one_blas_thread(), np.errstate(all="ignore"):
            small = t * self.H[:steps, :steps]
            if not np.isfinite(np.linalg.norm(small, 1)):
                raise ComputationError("overflow: t times the matrices is out of range")
            columns = self.initial_norm * graded_phi(small)
        return columns

    def combination(self, weights: NDArray[Any]) -> NDArray[Any]:
        """This rank's rows of Σ weights[j] q_j, by blocks. Entries may overflow."""
        vectors = self._arnoldi.basis[: len(weights)]
        with self._backend, np.errstate(all="ignore"):
            total = self._backend.new(vectors[-1].blocks, vectors[-1].width)
            self._backend.combine([Update(0.0, vectors, weights)], [total])
            self._backend.pool.free(total)
            return self._rows(total)

    def block_sizes(self, weights: NDArray[Any]) -> NDArray[Any]:
        """Σ weights[j] times the norm of each block of q_j. Not collective."""
        sizes = np.zeros(len(self._block_norms[len(weights) - 1]))
        for weight, norms in zip(weights, self._block_norms, strict=False):
            sizes[: len(norms)] += weight * norms
        return sizes

    def _couplings(self) -> Couplings:
        expansion = Expansion.spanning((self.family,), [(self._coupled - 1,)])
        return {key: key.coupling(expansion) for key in self._backend.multipliers}

    def _rows(self, vector: BlockVector) -> NDArray[Any]:
        with collective(self.layout.comm):
            rows = np.empty((self.layout.local_size, vector.blocks), SCALAR)
        self._backend.store(vector, np.arange(vector.blocks), [rows])
        return rows

    def _measure(self, vector: BlockVector) -> None:
        # Late blocks are too small to be squared as they are.
        sizes = np.abs(self._rows(vector))
        peaks = sizes.max(axis=0, initial=np.finfo(float).tiny)
        self.layout.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        sizes /= peaks
        squares = summed(self.layout.comm, np.einsum("ik,ik->k", sizes, sizes))
        self._block_norms.append(peaks * np.sqrt(squares))


def series(blocks: NDArray[Any], x: complex) -> NDArray[Any]:
    """Σ x^ℓ blocks[:, ℓ] by Horner's rule, since x^ℓ alone may overflow. Not collective."""
    total = np.zeros(len(blocks), np.result_type(blocks, x))
    for block in blocks.T[::-1]:
        total *= x
        total += block
    return total
