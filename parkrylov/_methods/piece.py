"""What every method returns: the solution on one part of the range, and what it cost."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Protocol

from numpy.typing import NDArray

from .._parallel.record import Record
from .._problem.problem import Problem, Settings
from .._results.result import Result
from .._small.ranges import Domain, Powers


@dataclass(frozen=True)
class Snapshot:
    """The solution at one time: u(ε) = `vectors` @ (its coordinates at ε)."""

    # This rank's rows of K vectors.
    vectors: NDArray[Any]
    # (P points by d parameters, order of the derivative in ε) -> P by K. Not collective.
    coordinates: Callable[[NDArray[Any], Powers], NDArray[Any]]


class Piece(Protocol):
    """The states u(t, ε) above a `Result`, for all ε in `domain` and t from 0 to `t_reached`.

    Callers check that times and points lie in range. A point has one entry for each parameter.
    A piece owns no PETSc object.
    """

    method: ClassVar[str]
    domain: Domain

    @property
    def t_reached(self) -> float: ...

    @property
    def result(self) -> Result:
        """The outputs and the errors, which need no state."""

    def state(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        """This rank's rows of u(t, ε). Collective."""

    def velocity(self, t: float, point: NDArray[Any]) -> NDArray[Any]:
        """This rank's rows of u'(t, ε), for a problem of the second order. Collective."""

    def snapshot(self, t: float) -> Snapshot:
        """u(t, ·), to be used for many ε. Collective."""

    def record(self) -> Record:
        """All that `from_record` needs besides the problem. Not collective."""

    @classmethod
    def from_record(cls, record: Record, problem: Problem, settings: Settings) -> "Piece":
        """The piece again, in the layout of `problem`, whose domain is that of the piece."""


@dataclass(frozen=True)
class StepResponse:
    """The step response of the open input `name`, and the absolute tolerance that it got."""

    name: str
    atol: float
    pieces: list[Piece]


@dataclass
class Stats(Mapping[str, Any]):
    """What a run did and cost. Read an entry as `stats.steps` or as `stats["steps"]`."""

    # "krylov" or "stiff", and why.
    method: str = ""
    reason: str = ""
    # "tuned" for the compiled kernel, "plain" for PETSc's own products.
    path: str = ""
    orthogonalization: str = ""
    # "bound" or "estimate": what `Solution.error` returns.
    error_kind: str = ""
    # Krylov steps.
    steps: int = 0
    # The number of blocks, summed over the steps.
    block_steps: int = 0
    # Products of one A_ℓ with one block.
    products: int = 0
    restarts: int = 0
    # The most blocks in a state, or the size of the stiff method's basis.
    blocks: int = 0
    reductions: int = 0
    # Halo messages received by the busiest rank.
    messages: int = 0
    factorizations: int = 0
    # Linear solves with one right-hand side.
    solves: int = 0
    # Peak memory of the basis and the kept states on the fullest rank.
    bytes: int = 0
    # The bytes that the tuned path's products had to move, on all ranks together.
    traffic: int = 0
    seconds: float = 0.0

    def add(self, other: "Stats") -> None:
        """Count in another part of the same run."""
        for name, value in other.items():
            mine = self[name]
            if name in ("blocks", "bytes"):
                value = max(mine, value)
            elif not isinstance(value, str):
                value += mine
            elif not value or (name == "reason" and mine) or mine == "estimate":
                value = mine
            setattr(self, name, value)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))
