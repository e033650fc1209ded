"""What a method knows of its solution without any vector of the problem's size."""

from typing import Any, Protocol

from numpy.typing import NDArray

from .._small.ranges import Domain, Powers


class Result(Protocol):
    """The outputs y = C u and the error of u, for all ε in `domain` and t from 0 to `t_reached`.

    Callers check that times and points lie in range. A point has one entry for each parameter.
    Nothing here is collective.
    """

    @property
    def domain(self) -> Domain: ...

    @property
    def t_reached(self) -> float: ...

    def outputs(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> NDArray[Any]:
        """A derivative in ε and in time of C u, as times by points by outputs."""

    def error(self, t: float, point: NDArray[Any], order: Powers, time_order: int = 0) -> float:
        """The absolute 2-norm error of a derivative of u. For one in time it is an estimate."""

    def error_table(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        """`error` of u itself, as times by points, at far less than one call for each."""

    def largest_norms(self, times: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
        """About the largest ‖u‖ up to each time, as times by points."""
