"""Weighted sums of M and the A_ℓ, as matrices. Everything here is collective."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

_STRUCTURE = PETSc.Mat.Structure


class AssembledSums:
    """The terms are padded to one pattern, so that a sum is a few passes over the values."""

    def __init__(self, terms: list[PETSc.Mat], identity: PETSc.Mat, stack: ExitStack) -> None:
        self._stack, self._pattern = stack, identity.copy()
        stack.callback(self._pattern.destroy)
        for term in terms:
            self._pattern.axpy(1.0, term, _STRUCTURE.DIFFERENT_NONZERO_PATTERN)
        self._padded = [self.new() for _ in terms]
        for padded, term in zip(self._padded, terms, strict=True):
            padded.axpy(1.0, term, _STRUCTURE.SUBSET_NONZERO_PATTERN)

    def new(self) -> PETSc.Mat:
        matrix = self._pattern.duplicate()
        self._stack.callback(matrix.destroy)
        return matrix

    def set(self, matrix: PETSc.Mat, weights: NDArray[Any]) -> None:
        matrix.zeroEntries()
        for term in np.flatnonzero(weights):
            matrix.axpy(weights[term], self._padded[term], _STRUCTURE.SAME_NONZERO_PATTERN)


class ShellSums:
    """For terms of which some have no entries."""

    def __init__(self, terms: list[PETSc.Mat], stack: ExitStack) -> None:
        self._terms, self._stack, self._work = terms, stack, terms[0].createVecLeft()
        stack.callback(self._work.destroy)

    def new(self) -> PETSc.Mat:
        first, context = self._terms[0], _Sum(self._terms, self._work)
        matrix = PETSc.Mat().createPython(first.getSizes(), context, comm=first.comm)
        self._stack.callback(matrix.destroy)
        matrix.setUp()
        return matrix

    def set(self, matrix: PETSc.Mat, weights: NDArray[Any]) -> None:
        matrix.getPythonContext().weights = weights
        matrix.assemble()


class _Sum:
    """The context of a shell matrix."""

    def __init__(self, terms: list[PETSc.Mat], work: PETSc.Vec) -> None:
        self.terms, self.work, self.weights = terms, work, np.zeros(len(terms))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        for term in np.flatnonzero(self.weights):
            self.terms[term].mult(x, self.work)
            y.axpy(self.weights[term], self.work)
