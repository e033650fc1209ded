"""What every method is given: a checked problem, and the settings of the run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc
from scipy import sparse

from .._parallel.layout import Layout
from .._parallel.petsc import Matrix
from .._small.ranges import Domain
from .affine import AffineOperator


@dataclass(frozen=True)
class Problem:
    """M u' = A(ε) u + b(ε), u(0) = u0(ε), y = C u, for t from 0 to `t_end` and ε in `domain`.

    Matrices and vectors hold this rank's rows, finite and in PETSc's scalar type.
    """

    layout: Layout
    matrices: AffineOperator
    initial: AffineOperator
    source: AffineOperator
    mass: Matrix | None
    # Cᵀ, not conjugated, so that its rows are laid out like the state.
    outputs_transposed: sparse.csr_matrix | None
    domain: Domain
    t_end: float
    t_eval: tuple[float, ...]
    rtol: float
    atol: float

    @property
    def has_shells(self) -> bool:
        return self.matrices.has_shells or isinstance(self.mass, PETSc.Mat)

    def moved(self, target: Layout) -> "Problem":
        """An assembled problem with its rows in another layout. Collective."""

        def move(rows: Any) -> Any:
            if isinstance(rows, AffineOperator):
                return rows.mapped(move)
            return None if rows is None else self.layout.move(rows, target)

        names = ("matrices", "initial", "source", "mass", "outputs_transposed")
        return replace(self, layout=target, **{name: move(getattr(self, name)) for name in names})


@dataclass(frozen=True)
class Settings:
    """How to run. None of this changes the promise on the error."""

    # Bytes that one rank may allocate.
    memory: int
    orthogonalization: str = "auto"
    tuned: bool = True
    options_prefix: str = ""
    # Whether the range is in one piece. Several would each keep a copy of the matrices.
    is_alone: bool = True
    # Called on every rank with the fraction done and a few words on the state of the run.
    progress: Callable[[float, str], None] = lambda fraction, words: None
    # Collective. True once the run should return what it has, so that it can be saved.
    should_stop: Callable[[], bool] = lambda: False
