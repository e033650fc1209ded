"""What every method is given: a checked problem, and the settings of the run."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from numpy.typing import NDArray
from scipy import sparse

from .._parallel.layout import Layout
from .._small.coefficients import Coefficient
from .._small.names import Names, parameter_names
from .._small.ranges import Domain
from .._small.signals import Signal
from .affine import AffineOperator, bytes_of_term
from .seal import Seal

_SUMS = "matrices", "initial", "source", "mass", "damping", "velocity"


def _zero() -> AffineOperator[Any]:
    return AffineOperator({})


@dataclass(frozen=True)
class Input:
    """The term b(ε) g(t) of the right-hand side. An open input has no signal yet."""

    name: str
    vector: AffineOperator[Any]
    signal: Signal | None


@dataclass(frozen=True)
class System:
    """M u' = A u + f or M u'' + C u' + K u = f, with f = b + Σ b_i g_i(t), and its outputs.

    Every matrix and vector is a sum of terms whose keys are `Coefficient`s. The terms hold this
    rank's rows, finite and in PETSc's scalar type.
    """

    layout: Layout
    # A, or in the second order K, with the sign that it has on the left.
    matrices: AffineOperator[Any]
    initial: AffineOperator[Any]
    source: AffineOperator[Any]
    # With no terms, the identity.
    mass: AffineOperator[Any]
    # [C_1ᵀ C_2ᵀ …], not conjugated, so that its rows are laid out like the state. A method gives
    # one output for each column.
    outputs_transposed: sparse.csr_matrix | None
    _: KW_ONLY
    # The θ_i of y = Σ θ_i C_i u. With none, y = C_1 u.
    output_coefficients: tuple[Coefficient, ...] = ()
    inputs: tuple[Input, ...] = ()
    # The order in time. The second has a damping C and u'(0).
    order: int = 1
    damping: AffineOperator[Any] = field(default_factory=_zero)
    velocity: AffineOperator[Any] = field(default_factory=_zero)
    # Which of this rank's rows are fixed, at Σ ℓ_j(ε) g_j(t) over the walls. A wall with no signal
    # is constant. The methods meet neither these nor open inputs.
    fixed: NDArray[Any] | None = None
    walls: tuple[Input, ...] = ()
    # Of the caller's shell matrices. All else is a copy.
    seals: tuple[Seal, ...] = ()

    @property
    def coefficients(self) -> list[Coefficient]:
        """Each coefficient on which u depends, once."""
        sums = [getattr(self, name) for name in _SUMS]
        sums += [each.vector for each in self.inputs + self.walls]
        return list(dict.fromkeys(key for terms in sums for key in terms))

    @property
    def has_shells(self) -> bool:
        return any(terms.has_shells for terms in (self.matrices, self.mass, self.damping))

    @property
    def bytes(self) -> int:
        """Of this rank's rows."""
        sums = [getattr(self, name) for name in _SUMS] + [each.vector for each in self.inputs]
        terms = [self.outputs_transposed, *(term for each in sums for term in each.values())]
        return sum(map(bytes_of_term, terms))

    @property
    def output_count(self) -> int:
        columns = 0 if self.outputs_transposed is None else self.outputs_transposed.shape[1]
        return columns // max(len(self.output_coefficients), 1)


@dataclass(frozen=True)
class Problem(System):
    """A system for t from 0 to `t_end` and ε in `domain`, and the tolerance."""

    domain: Domain
    t_end: float
    t_eval: tuple[float, ...]
    rtol: float
    atol: float
    names: Names = field(default_factory=Names)
    # The times between 0 and this one need not be served.
    earliest: float = 0.0
    # This rank's rows of a table that tells each unknown from the others: x, y, z, its field, ….
    coordinates: NDArray[Any] | None = None

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return parameter_names(len(self.domain), self.names.parameters)

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.names.outputs or tuple(f"y{k}" for k in range(self.output_count))

    def moved(self, target: Layout) -> "Problem":
        """An assembled problem with no fixed rows, in another layout. Collective."""

        def move(rows: Any) -> Any:
            if isinstance(rows, AffineOperator):
                return rows.mapped(move)
            return None if rows is None else self.layout.move(rows, target)

        moved = {name: move(getattr(self, name)) for name in (*_SUMS, "outputs_transposed")}
        inputs = tuple(replace(each, vector=move(each.vector)) for each in self.inputs)
        return replace(self, layout=target, inputs=inputs, **moved)


@dataclass(frozen=True)
class Settings:
    """How to run. None of this changes the promise on the error."""

    # Bytes that one rank may allocate.
    memory: int
    orthogonalization: str = "auto"
    tuned: bool = True
    options_prefix: str = ""
    # The bytes of the user's budget that are taken already, and the pieces that share the rest.
    set_aside: int = 0
    pieces: int = 1
    # Called on every rank with the fraction done and a few words on the state of the run.
    progress: Callable[[float, str], None] = lambda fraction, words: None
    # Collective. True once the run should return what it has, so that it can be saved.
    should_stop: Callable[[], bool] = lambda: False

    @property
    def budget(self) -> int:
        """As the user gave it."""
        return self.memory + self.set_aside

    def without(self, held: int) -> "Settings":
        """With so many bytes set aside, which may leave less than nothing."""
        return replace(self, memory=self.memory - held, set_aside=self.set_aside + held)
