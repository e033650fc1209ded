"""What every method returns: the solution on one part of the range, and what it cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from numpy.typing import NDArray

from .._parallel.record import Record
from .._problem.problem import Problem, Settings
from .._results.costs import Stats as Stats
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
