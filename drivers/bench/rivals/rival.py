"""What a solver for one ε must offer to be tuned and timed, and the pieces that all share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from drivers.model import matrix_from_rows, owned

from ..cases import Setting
from ..systems import Problem

# (ε, times) -> this rank's rows of u at each time, until the next call. Collective.
Solve = Callable[[float, list[float]], NDArray[Any]]

_PREFIXES = (f"rival{number}_" for number in count())


class Rival(ABC):
    def __init__(self, stack: ExitStack, problem: Problem, comm: Any) -> None:
        """The stack destroys what is kept from one setting to the next."""
        self.stack, self.problem, self.comm = stack, problem, comm

    @abstractmethod
    def changes(self) -> list[Setting]:
        """What the search tries on the best setting so far, the likeliest first."""

    @abstractmethod
    def dials(self, setting: Setting) -> dict[str, Sequence[Any]]:
        """The entries that buy accuracy with time, each with its values from quick to slow."""

    @abstractmethod
    def prepare(self, stack: ExitStack, setting: Setting) -> tuple[NDArray[Any], Solve]:
        """Do all the work that one ε can leave to the next. Returns this rank's rows too."""

    def order(self, setting: Setting) -> NDArray[Any]:
        order = self.problem.order
        return order if setting["renumbered"] else np.arange(len(order))


class Pencil:
    """A matrix that is a weighted sum of terms, given by their local rows. Collective.

    The terms are padded to one pattern, so that forming the sum is a few passes over the values.
    """

    def __init__(self, stack: ExitStack, terms: Sequence[sparse.csr_matrix], comm: Any) -> None:
        self.matrix = owned(stack, matrix_from_rows(sum(map(abs, terms)), comm))
        self._padded = [owned(stack, self.matrix.duplicate()) for _ in terms]
        for padded, rows in zip(self._padded, terms, strict=True):
            term = matrix_from_rows(rows, comm)
            padded.axpy(1.0, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            term.destroy()

    def form(self, *weights: float) -> None:
        self.matrix.zeroEntries()
        for weight, term in zip(weights, self._padded, strict=True):
            self.matrix.axpy(weight, term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)


def knob(name: str, *values: Any) -> list[Setting]:
    return [{name: value} for value in values]


def linear_solver(stack: ExitStack, matrix: PETSc.Mat, options: Setting) -> PETSc.KSP:
    ksp, prefix = owned(stack, PETSc.KSP().create(matrix.comm)), next(_PREFIXES)
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
        stack.callback(database.delValue, name)
    if options["pc_type"] == "cholesky":
        matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    return ksp


def direct(solver: str) -> Setting:
    """PETSc's options for a direct solver, named as "package kind [ordering]"."""
    names = "pc_factor_mat_solver_type", "pc_type", "pc_factor_mat_ordering_type"
    return {"ksp_type": "preonly"} | dict(zip(names, solver.split(), strict=False))


def direct_solvers() -> list[str]:
    """Those that this PETSc has, the likeliest first."""
    offers = {
        "suitesparse": [
            "cholmod cholesky",
            "petsc lu amd",
            "petsc cholesky amd",
            "umfpack lu",
            "klu lu",
        ],
        "mumps": ["mumps cholesky", "mumps lu"],
        "superlu": ["superlu lu"],
    }
    found = [s for name in offers if PETSc.Sys.hasExternalPackage(name) for s in offers[name]]
    return [*found, "petsc cholesky nd", "petsc lu nd", "petsc lu qmd"]
