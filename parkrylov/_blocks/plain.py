"""The plain path: PETSc's own product, block by block. It takes any Mat, and a mass matrix."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._linalg.mass import MassSolver, mass_solver
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import SCALAR, Matrix, as_mat, logged, new_vec, user_code
from .._small.ranges import Powers
from .operator import NO_UPDATE, Couplings, Operator, Sums, Tail, Update
from .survey import Survey
from .vectors import BlockVector


class PlainOperator(Operator):
    """Matrices cannot be added here, so each comes with its own polynomial in x."""

    path = "plain"
    temporaries = 3

    def __init__(
        self,
        layout: Layout,
        terms: list[tuple[Matrix, dict[Powers, complex]]],
        mass: Matrix | None,
        options_prefix: str,
        survey: Survey,
    ) -> None:
        super().__init__(layout, sorted({k for _, weights in terms for k in weights}), survey)
        self._terms = terms
        self._mass = mass
        self._options_prefix = options_prefix
        self._solver: MassSolver | None = None
        own = sum(12 * matrix.nnz for matrix, _ in terms if not isinstance(matrix, PETSc.Mat))
        self.bytes = max(layout.comm.allgather(own))

    def __enter__(self) -> "PlainOperator":
        with ExitStack() as stack:
            self._mats = [stack.enter_context(as_mat(self.layout, m)) for m, _ in self._terms]
            self._in, self._out = (new_vec(self.layout, np.zeros(1)) for _ in range(2))
            stack.callback(self._in.destroy)
            stack.callback(self._out.destroy)
            if self._mass is not None:
                solver = mass_solver(self.layout, self._mass, self._options_prefix)
                self._solver = stack.enter_context(solver)
            # Entries tell nothing of a shell matrix, and too little of M⁻¹A.
            accuracy = np.finfo(float).eps / 2 + (self._solver.error if self._solver else 0)
            self.norm = max(self.norm, self._sampled_norm())
            self.product_error = max(self.product_error, float(accuracy * self.norm))
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def prepare(self, couplings: Couplings) -> dict[int, NDArray[Any]]:
        mixed: dict[int, NDArray[Any]] = {}
        for term, (_, weights) in enumerate(self._terms):
            for powers in weights.keys() & couplings.keys():
                mixed[term] = mixed.get(term, 0) + weights[powers] * couplings[powers]
        return mixed

    def multiply(
        self,
        x: BlockVector,
        update: Update,
        prepared: dict[int, NDArray[Any]],
        y: BlockVector,
        window: Sequence[BlockVector],
        finish: Update = NO_UPDATE,
    ) -> Sums:
        _apply(update, x)
        # Not zeroEntries: recent PETSc skips that on a Vec that it believes to be zero still.
        y.array[:] = 0
        products = np.empty((x.blocks, self.layout.local_size), SCALAR)
        with logged("Sweep"):
            for term, coupling in prepared.items():
                coupling = coupling[: y.blocks, : x.blocks]
                used = np.flatnonzero(coupling.any(axis=0))
                for place, block in enumerate(used):
                    products[place] = self._product(term, x.array[:, block])
                y.array[:, : len(coupling)] += products[: len(used)].T @ coupling[:, used].T
                self.counts.products += len(used)
        if self._solver is not None:
            for block in np.flatnonzero(sum(map(abs, prepared.values()), np.zeros((1, 1))).any(1)):
                if block < y.blocks:
                    y.array[:, block] = self.solve_mass(y.array[:, block])
        _apply(finish, y)
        return self._sums(x, y, window)

    def project(self, y: BlockVector, update: Update, window: Sequence[BlockVector]) -> Sums:
        with logged("Project"):
            _apply(update, y)
            return self._sums(y, y, window)

    def combine(
        self,
        basis: Sequence[BlockVector],
        coefficients: NDArray[Any],
        targets: Sequence[NDArray[Any]],
        tail: Tail | None = None,
    ) -> None:
        with logged("Combine"):
            for target, row in zip(targets, coefficients, strict=True):
                target[:] = 0
                _add(target, basis, row)
            if tail is not None:
                out = tail.out.array.reshape(-1, tail.last - tail.first, tail.coefficients.shape[1])
                out[:] = 0
                for vector, row in zip(basis, tail.coefficients, strict=True):
                    blocks = vector.array[:, tail.first : tail.last]
                    out[:, : blocks.shape[1]] += blocks[:, :, None] * row

    def solve_mass(self, rows: NDArray[Any]) -> NDArray[Any]:
        if self._solver is None:
            return rows
        self._in.array[:] = rows
        self._solver.solve(self._in, self._out)
        self.counts.solves += 1
        return self._out.array_r.copy()

    def _product(self, term: int, rows: NDArray[Any]) -> NDArray[Any]:
        self._in.array[:] = rows
        with user_code(self.layout, isinstance(self._terms[term][0], PETSc.Mat)):
            self._mats[term].mult(self._in, self._out)
        return self._out.array_r.copy()

    def _sampled_norm(self) -> float:
        weights = 1.0 if self.survey.weights is None else self.survey.weights
        sample = noise(self.layout, 1)[:, 0] / weights
        norm = 0.0
        for term, (_, polynomial) in enumerate(self._terms):
            scaled = self._product(term, sample) * sum(map(abs, polynomial.values()))
            self._in.array[:] = self.solve_mass(scaled) * weights
            norm += self._in.norm()
        # A random vector meets the average singular value, not the largest.
        return 2 * norm / np.sqrt(self.layout.size)

    def _sums(self, x: BlockVector, y: BlockVector, window: Sequence[BlockVector]) -> Sums:
        def weighted(vector: BlockVector) -> NDArray[Any]:
            return vector.array if self.metric is None else vector.array * self.metric[:, None]

        right = weighted(y)
        dots = [np.vdot(q.array, right[:, : q.array.shape[1]]) for q in (y, *window)]
        sums = self.reduce(np.array([np.vdot(x.array, weighted(x)), *dots]))
        return Sums(sums[0].real, sums[1].real, sums[2:])


def _apply(update: Update, x: BlockVector) -> None:
    x.array[:] *= update.scale
    _add(x.array, update.vectors, update.coefficients)


def _add(target: NDArray[Any], vectors: Sequence[BlockVector], coefficients: NDArray[Any]) -> None:
    for vector, coefficient in zip(vectors, coefficients, strict=True):
        target[:, : vector.array.shape[1]] += coefficient * vector.array
