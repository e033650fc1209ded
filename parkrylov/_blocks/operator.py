"""The operator L = Σ J^k ⊗ A_k on block vectors, with the sweeps that Arnoldi needs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._parallel.collective import summed
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, logged
from .._small.ranges import Powers
from .second_order import SecondOrder
from .survey import Survey
from .vectors import BlockVector, runs_of

# For each monomial of the operator, its matrix of multiplication: blocks of y by blocks of x.
# A monomial that is left out does not act.
Couplings: TypeAlias = dict[Powers, NDArray[Any]]


@dataclass(frozen=True)
class Update:
    """x ← scale · x + Σ coefficients[i] · vectors[i], done within a sweep."""

    scale: float = 1.0
    vectors: Sequence[BlockVector] = ()
    coefficients: NDArray[Any] = field(default_factory=lambda: np.empty(0, SCALAR))

    @property
    def changes(self) -> bool:
        return bool(self.vectors or self.scale != 1)


NO_UPDATE = Update()


@dataclass(frozen=True)
class Sums:
    """What one reduction gives: ‖x‖² if x changed, ‖y‖², and ⟨q, y⟩ for each q in the window."""

    x_squared: float
    y_squared: float
    dots: NDArray[Any]


@dataclass(frozen=True)
class Tail:
    """The blocks from `first` to `last` of several combinations, wanted side by side in `out`."""

    first: int
    last: int
    # Basis vectors by combinations; 4 divides their number.
    coefficients: NDArray[Any]
    out: BlockVector


@dataclass
class Counts:
    """Work done so far, named as in `Stats`. Traffic and messages are this rank's."""

    steps: int = 0
    block_steps: int = 0
    traffic: int = 0
    products: int = 0
    reductions: int = 0
    messages: int = 0
    solves: int = 0


class Operator(ABC):
    """Inner products are weighted as `survey` says. Every call is collective.

    The sweeps work inside a `with` block, which holds any PETSc objects that they need.
    """

    path: ClassVar[str]
    # How many block vectors a sweep allocates for itself.
    temporaries: ClassVar[int] = 0

    def __init__(self, layout: Layout, monomials: Sequence[Powers], survey: Survey) -> None:
        self.layout = layout
        self.monomials = tuple(monomials)
        self.survey = survey
        self.counts = Counts()
        self.halo_rows = 0
        # If leaps can make use of such a form.
        self.second_order: SecondOrder | None = None
        # Of the operator's own data, on the fullest rank.
        self.bytes = 0
        self.norm = survey.norm
        # The error of a product with a vector of norm 1.
        self.product_error = float(survey.entry_norm * np.finfo(float).eps / 2)
        self.metric = None if survey.weights is None else survey.weights**2

    def __enter__(self) -> "Operator":
        return self

    def __exit__(self, *exception: object) -> None:
        return None

    @abstractmethod
    def prepare(self, couplings: Couplings) -> Any:
        """The couplings in the form that `multiply` takes."""

    @abstractmethod
    def multiply(
        self,
        x: BlockVector,
        update: Update,
        prepared: Any,
        y: BlockVector,
        window: Sequence[BlockVector],
        finish: Update = NO_UPDATE,
    ) -> Sums:
        """Update x, set y = L x, apply `finish` to it, and take inner products in one reduction.

        The vectors of `finish` are the window, or none.
        """

    @abstractmethod
    def project(self, y: BlockVector, update: Update, window: Sequence[BlockVector]) -> Sums:
        """Update y and take inner products, with one reduction."""

    @abstractmethod
    def combine(
        self,
        basis: Sequence[BlockVector],
        coefficients: NDArray[Any],
        targets: Sequence[NDArray[Any]],
        tail: Tail | None = None,
    ) -> None:
        """Set targets[i] = Σ_j coefficients[i, j] · basis[j]. No target is narrower than these."""

    @abstractmethod
    def solve_mass(self, rows: NDArray[Any]) -> NDArray[Any]:
        """M⁻¹ times a vector."""

    def gram(self, array: NDArray[Any], *, weighted: bool = True) -> NDArray[Any]:
        """The inner products of all blocks with each other."""
        weights = self.survey.weights if weighted else None
        gram = np.zeros((array.shape[1],) * 2, SCALAR)
        with logged("Norms"):
            for rows in runs_of(array):
                part = array[rows] if weights is None else array[rows] * weights[rows, None]
                gram += part.conj().T @ part
        return self.reduce(gram)

    def block_norms(self, array: NDArray[Any], *, weighted: bool = True) -> NDArray[Any]:
        squares, metric = np.zeros(array.shape[1]), self.metric if weighted else None
        with logged("Norms"):
            for rows in runs_of(array):
                part = (array[rows] * array[rows].conj()).real
                squares += (np.ones(len(part)) if metric is None else metric[rows]) @ part
        return np.sqrt(self.reduce(squares))

    def reduce(self, local: NDArray[Any]) -> NDArray[Any]:
        self.counts.reductions += 1
        with logged("Reduce"):
            return summed(self.layout.comm, local)
