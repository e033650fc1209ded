"""What a back end offers to the Krylov methods: L = Σ G_k ⊗ M⁻¹A_k on block vectors.

A_k is the term of the multiplier p_k(x), and G_k the matrix of multiplication by that. If M has
such terms too, L = (Σ G_k ⊗ M_k)⁻¹ Σ G_k ⊗ A_k.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._linalg.bounds import OperatorBounds
from .._parallel.collective import summed
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, logged
from .._small.multipliers import Multiplier
from .vectors import BlockVector, VectorPool

# G_k for each multiplier, as blocks of y by blocks of x. One that is left out does not act.
Couplings: TypeAlias = dict[Multiplier, NDArray[Any]]

# The steps of a recurrence that share one pass through memory and one reduction.
SWEEP_STEPS = 6


@dataclass(frozen=True)
class Update:
    """x ← scale · x + Σ coefficients[i] · vectors[i]. A scale of 0 overwrites x."""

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
class Sources:
    """Step j of a recurrence adds Σ weights[j, i] · vectors[i] to L q_j."""

    vectors: Sequence[BlockVector] = ()
    weights: NDArray[Any] = field(default_factory=lambda: np.empty((0, 0)))
    # Whether the back end has seen that they are zero in the positions of a wave.
    are_forces: bool = False

    def at(self, step: int) -> Update:
        weights = self.weights[step] if step < len(self.weights) else np.zeros(0)
        acting = np.flatnonzero(weights)
        return Update(1.0, [self.vectors[k] for k in acting], weights[acting])


@dataclass(frozen=True)
class Recurrence:
    """Some `steps` j of H[j+1,j] q_{j+1} = L q_j − H[j,j] q_j − H[j−1,j] q_{j−1}, in pairs.

    They start from `first`. H is real, and has nothing above the diagonal in even columns.
    """

    H: NDArray[Any]
    steps: range
    first: BlockVector
    couplings: Any
    # Of the new vectors.
    blocks: int
    # Each q_j that is read joins this sum, times coordinates[j]. None stands for zero.
    total: BlockVector | None
    coordinates: NDArray[Any]
    sources: Sources = field(default_factory=Sources)
    keeps_basis: bool = False
    observes: bool = False
    # The error that step j may make in L q_j, if that saves work.
    allowed: Callable[[int], float] = lambda j: 0.0
    # If given, the products are sketched from this block on, which starts a register.
    sketched: int | None = None
    # If not, `product_norms` may be left at zero.
    measures_products: bool = True

    def completion(self, j: int, basis: Sequence[BlockVector]) -> Update:
        """What turns L q_j into q_{j+1}. The basis ends with q_j."""
        H, added, known = self.H, self.sources.at(j), range(1 + j % 2)
        factors = np.array([*(-H[j - k, j] for k in known), *added.coefficients]) / H[j + 1, j]
        return Update(1 / H[j + 1, j], [*(basis[-1 - k] for k in known), *added.vectors], factors)


@dataclass(frozen=True)
class Swept:
    """The outcome of a `Recurrence`. Of the vectors that it was given, those not here are free."""

    last: BlockVector
    total: BlockVector
    # If they were to be kept, the vectors that the steps read.
    basis: Sequence[BlockVector]
    # By steps and blocks: the norms of the vector made, and of what each varying G_k acts on.
    norms: NDArray[Any]
    product_norms: dict[Multiplier, NDArray[Any]]
    # If observed, this rank's part of C times each vector read, as steps by blocks by outputs.
    outputs: NDArray[Any] | None
    # By steps and blocks, bounds on those errors.
    faults: NDArray[Any] | None = None
    # This rank's sketch of what each varying G_k acts on, as steps by buckets by blocks. Each row
    # goes to one bucket, with a random sign and a factor of 1 to 2. So the sketch of any sum of
    # products is the sum of their sketches, and its norm is almost surely the larger one.
    sketches: dict[Multiplier, NDArray[Any]] = field(default_factory=dict)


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


class Backend(ABC):
    """Inner products are weighted as `bounds` says. Every call is collective.

    The calls work inside a `with` block, which holds the PETSc objects that they need. Such blocks
    may be nested.
    """

    path: ClassVar[str]
    # How many block vectors a call allocates for itself.
    temporaries: int = 0
    # Whether M depends on x. Then a product with L fills all blocks.
    has_varying_mass: bool = False
    # Whether a recurrence can be asked for sketches.
    can_sketch: bool = False
    # Whether `multiply` may solve with M to a few digits only.
    is_rough: bool = False
    # What an Arnoldi step costs, in steps of a recurrence.
    arnoldi_cost: ClassVar[float]

    def __init__(
        self, layout: Layout, keys: Sequence[Multiplier], bounds: OperatorBounds, pool: VectorPool
    ) -> None:
        # That of the user's rows.
        self.layout = layout
        self.multipliers = tuple(keys)
        self.varying = tuple(key for key in keys if key.axes)
        # The indices by which a product mostly moves the blocks up, and all by which it may.
        self.strides = sorted({index for key in self.varying for index in key.leading})
        self.reach = sorted({index for key in self.varying for index in key.polynomial})
        self.bounds = bounds
        self.pool = pool
        self.counts = Counts()
        self._opened: list[ExitStack] = []
        # Of the back end's own data, on the fullest rank.
        self.bytes = 0
        # Of L, and of its terms that vary.
        self.norm, self.variation = bounds.norm, bounds.variation
        # The relative error of the terms against the user's, and that of a product with a vector of
        # norm 1.
        self.misfit = 0.0
        self.product_error = float(bounds.norm * np.finfo(float).eps / 2)

    def __enter__(self) -> "Backend":
        with ExitStack() as stack:
            if not self._opened:
                stack.enter_context(self.pool)
                self._open(stack)
            self._opened.append(stack.pop_all())
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.pop().close()

    def new(self, blocks: int, room: int = 0) -> BlockVector:
        """A vector with undefined content, among others of up to `room` blocks."""
        # Vectors that meet wider ones fill a register, or they would slow those down.
        width = self.pool.padded(max(blocks, min(room, self.pool.register)))
        return BlockVector(self.pool.take(width, 2 * room), blocks, width, width)

    def reduce(self, local: NDArray[Any]) -> NDArray[Any]:
        self.counts.reductions += 1
        with logged("Reduce"):
            return summed(self.layout.comm, local)

    def sources(self, vectors: Sequence[BlockVector], weights: NDArray[Any]) -> Sources:
        """It takes over the vectors."""
        return Sources(vectors, weights)

    def residual(self, x: BlockVector, inside: Any, outside: Any, y: BlockVector) -> None:
        """The truncation residual of x, or a larger vector, from the couplings that lead `outside`.

        A mass that varies needs all blocks of x, and the couplings `inside` the active set.
        """
        self.multiply(x, NO_UPDATE, outside, y, [])

    @abstractmethod
    def _open(self, stack: ExitStack) -> None:
        """Create the PETSc objects, which `stack` destroys."""

    @abstractmethod
    def load(self, blocks: NDArray[Any], factor: float = 1.0, room: int = 0) -> BlockVector:
        """A new vector: `factor` times this array of the user's rows by blocks."""

    @abstractmethod
    def store(self, vector: BlockVector, blocks: NDArray[Any], out: Sequence[NDArray[Any]]) -> None:
        """Copy the blocks with these numbers to the columns of the arrays, in the user's rows."""

    @abstractmethod
    def prepare(self, couplings: Couplings) -> Any:
        """The couplings in the form that `multiply` and `recur` take."""

    @abstractmethod
    def multiply(
        self,
        x: BlockVector,
        update: Update,
        couplings: Any,
        y: BlockVector,
        window: Sequence[BlockVector],
        finish: Update = NO_UPDATE,
    ) -> Sums:
        """Update x, set y = L x, apply `finish` to it, and take inner products in one reduction."""

    @abstractmethod
    def project(self, y: BlockVector, update: Update, window: Sequence[BlockVector]) -> Sums:
        """Update y and take inner products, with one reduction."""

    @abstractmethod
    def recur(self, recurrence: Recurrence) -> Swept:
        """Take the steps, with one reduction."""

    @abstractmethod
    def combine(
        self, updates: Sequence[Update], targets: Sequence[BlockVector], first: int = 0
    ) -> None:
        """Apply each update to its target, reading its vectors from the block `first` on.

        That block starts a register.
        """

    @abstractmethod
    def block_norms(self, vector: BlockVector) -> NDArray[Any]:
        """The norm of each block."""

    @abstractmethod
    def gram(self, vector: BlockVector) -> NDArray[Any]:
        """The inner products of a vector's blocks with each other."""

    def inner_products(self, vectors: Sequence[BlockVector]) -> NDArray[Any]:
        """Of vectors of one width with each other."""
        upper = np.zeros((len(vectors),) * 2, SCALAR)
        for j, vector in enumerate(vectors):
            sums = self.project(vector, NO_UPDATE, vectors[:j])
            upper[: j + 1, j] = [*sums.dots, sums.y_squared / 2]
        return upper + upper.conj().T

    @abstractmethod
    def observe(self, vector: BlockVector) -> NDArray[Any]:
        """This rank's part of C times each block, as blocks by outputs."""

    @abstractmethod
    def solve_mass(self, blocks: NDArray[Any], couplings: Couplings) -> NDArray[Any]:
        """M⁻¹ times an array of the user's rows by blocks."""
