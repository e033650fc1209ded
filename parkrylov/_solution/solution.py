"""The result of a run: the solution at every time and every ε in range."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._methods.piece import Piece, Stats, StepResponse
from .._parallel.collective import check_same, collective, summed
from .._parallel.petsc import SCALAR, as_scalars, vec_around
from .._problem.problem import Problem
from .._results.arguments import Order, Values, checked_rtol
from .._results.response import responses
from .._results.statistics import OutputStatistics
from .._results.tiling import Driven, Tiling, check_finite
from .._small.ranges import Disc, LogRange, Powers
from .._store.run import write_run
from .lifted import lifted
from .moments import is_polynomial, state_moments
from .reduced_model import reduced_model
from .states import states, velocities


class Solution:
    """u(t, ε) for every time from 0 to `t` and every ε in `eps`. Made by `solve` and `load`.

    With several parameters, a value of ε and an order of derivative have one entry for each,
    in order or in a dictionary by name.
    `array`, `outputs` and `error` also take arrays of t and of ε, and return every combination:
    the axes of t come first, then those of ε. The caller destroys each Vec that is returned.
    """

    def __init__(
        self,
        problem: Problem,
        pieces: Sequence[Piece],
        stats: Stats,
        steps: Sequence[StepResponse] = (),
    ) -> None:
        self._problem, self.stats = problem, stats
        # What the methods found: the free rows with the open inputs at zero, and their steps.
        self._pieces, self._steps = list(pieces), list(steps)
        self._lifted = lifted(problem, pieces)
        on_disc = any(isinstance(part, Disc) for part in problem.domain)
        self._tiling = Tiling(
            results=[piece.result for piece in self._lifted],
            domain=problem.domain,
            t_end=problem.t_end,
            rtol=problem.rtol,
            atol=problem.atol,
            output_norms=_output_norms(problem),
            scalar=np.dtype(complex) if on_disc else SCALAR,
            polynomial=is_polynomial(pieces),
            coefficients=problem.output_coefficients,
            names=problem.names.parameters,
            earliest=problem.earliest,
        )
        self._step_tilings = {
            step.name: replace(self._tiling, results=[piece.result for piece in step.pieces])
            for step in steps
        }

    @property
    def t(self) -> float:
        """The time up to which the solution is known."""
        return min(
            (each.t_reached for each in (self._tiling, *self._step_tilings.values())), key=abs
        )

    @property
    def eps(self) -> Any:
        """The range as it was given; a list of several, or a dictionary if they are named."""
        domain, names = self._problem.domain, self._problem.names.parameters
        ranges = [p if isinstance(p, Disc | LogRange) else (p.lo, p.hi) for p in domain]
        if names:
            return dict(zip(names, ranges, strict=True))
        return ranges[0] if len(ranges) == 1 else ranges

    @property
    def t_eval(self) -> tuple[float, ...]:
        """The times that were named as cheap to evaluate."""
        return self._problem.t_eval

    def __repr__(self) -> str:
        problem = self._problem
        stopped = "" if self.t == problem.t_end else f" (stopped short of {problem.t_end:.12g})"
        first = problem.earliest if abs(problem.earliest) <= abs(self.t) else 0.0
        return (
            f"<parkrylov.Solution: {problem.layout.size} unknowns, t from {first:.12g} to "
            f"{self.t:.12g}{stopped}, eps in {' x '.join(map(str, problem.domain))}, "
            f"rtol {problem.rtol:g}, {self.stats.method} method>"
        )

    def __call__(self, t: float, eps: Values) -> PETSc.Vec:
        """u(t, ε), distributed like u0. Collective."""
        return self.derivative(t, eps, 0)

    def derivative(self, t: float, eps: Values, order: Order = 1) -> PETSc.Vec:
        """A derivative of u(t, ε) in ε. `error` tells its accuracy. Collective."""
        times, points, powers = self._agreed(t, eps, order)
        if times.size != 1 or points.size != len(powers):
            raise InputError(
                "a Vec holds the solution at one t and one eps; sol.array takes several"
            )
        ((_, rows),) = self._grid(times, points, powers)
        return self._vec(rows)

    def array(self, t: ArrayLike, eps: Values, order: Order = 0) -> NDArray[Any]:
        """u(t, ε) or a derivative in ε, whole on every rank, along the last axis. Collective."""
        times, points, powers = self._agreed(t, eps, order)
        return self._gathered(times, points, self._grid(times, points, powers))

    def velocity(self, t: ArrayLike, eps: Values) -> NDArray[Any]:
        """u'(t, ε) of a second-order problem, like `array`. It carries no promise. Collective."""
        if self._problem.order != 2:
            raise InputError(
                "only a result of solve_second_order has a velocity; for the rate of change of "
                "the outputs, use outputs(t, eps, time_order=1)"
            )
        times, points, powers = self._agreed(t, eps, 0)
        return self._gathered(times, points, self._grid(times, points, powers, velocities))

    def outputs(
        self, t: ArrayLike, eps: Values, order: Order = 0, time_order: int = 0
    ) -> NDArray[Any]:
        """y = C u or a derivative in ε and in time, along the last axis. Not collective.

        Open inputs are zero.
        """
        return self._tiling.outputs(t, eps, order, time_order)

    def response(
        self, signals: Any, t: ArrayLike, eps: Values, order: Order = 0, time_order: int = 0
    ) -> NDArray[Any]:
        """`outputs` when the open inputs get these signals, in a list or by name. Not collective.

        No state is computed. The error grows with each signal's total variation.
        """
        return self._tiling.outputs(t, eps, order, time_order, self._driven(signals, time_order))

    def output_error(
        self, t: ArrayLike, eps: Values, signals: Any = None, time_order: int = 0
    ) -> NDArray[Any]:
        """The error of each of `outputs` or of `response`, in its own units. Not collective."""
        return self._tiling.output_error(t, eps, time_order, self._driven(signals, time_order))

    def error(self, t: ArrayLike, eps: Values, order: Order = 0) -> Any:
        """The absolute 2-norm error of u(t, ε) or of a derivative in ε. Not collective.

        `stats.error_kind` says whether this is a bound or an estimate.
        """
        return self._tiling.error(t, eps, order)

    def mean(self, t: float, distribution: Any = None, *, rtol: float | None = None) -> PETSc.Vec:
        """The mean of u(t, ε) over a random ε. Collective.

        `distribution` is a frozen distribution from scipy.stats, or a list or a dictionary with
        one for each parameter; None is uniform on the range, in log ε for a `LogRange`. The
        quadrature meets `rtol`, by default that of the solution.
        """
        return self._vec(self._moment("mean", t, distribution, rtol))

    def variance(
        self, t: float, distribution: Any = None, *, rtol: float | None = None
    ) -> PETSc.Vec:
        """The mean of |u - mean|², entry by entry. See `mean`. Collective."""
        return self._vec(self._moment("variance", t, distribution, rtol))

    def output_statistics(
        self,
        t: ArrayLike,
        distribution: Any = None,
        *,
        rtol: float | None = None,
        signals: Any = None,
    ) -> OutputStatistics:
        """Mean, variance, quantiles and Sobol indices of y = C u. Not collective.

        See `mean`, and for `signals` see `response`.
        """
        driven = self._driven(signals)
        return self._tiling.output_statistics(t, distribution, rtol=rtol, driven=driven)

    def reduced_model(self, eps: Values) -> dict[str, NDArray[Any]]:
        """The stiff method's E x' = A x + B g(t), x(0) = x0, y = C x + D g(t). Not collective.

        These names are the keys. `inputs` names the entries of g; the first is the constant 1.
        In the second order x = [q; q'], and `mass`, `damping` and `stiffness` act on q.
        The model serves the solved times and signals only.
        """
        return reduced_model(self._problem, self._tiling, self._step_tilings, eps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file for `load`. An older file stays whole if this fails. Collective."""
        write_run(path, self._problem, self._pieces, self._steps, self.stats)

    def _driven(self, signals: Any, time_order: int = 0) -> Driven:
        return partial(responses, self._step_tilings, signals, time_order=time_order)

    def _gathered(
        self, times: NDArray[Any], points: NDArray[Any], grid: Iterator[tuple[int, NDArray[Any]]]
    ) -> NDArray[Any]:
        layout = self._problem.layout
        with collective(layout.comm):
            whole = np.empty((*times.shape, *points.shape[:-1], layout.size), self._tiling.scalar)
        for number, rows in grid:
            whole.reshape(-1, layout.size)[number] = layout.gather(rows)
        return whole

    def _agreed(
        self, t: ArrayLike, eps: Values, order: Order
    ) -> tuple[NDArray[Any], NDArray[Any], Powers]:
        """The checked arguments of a collective call."""
        comm = self._problem.layout.comm
        with collective(comm):
            checked = self._tiling.checked(t, eps, order)
        return check_same(comm, *checked)

    def _moment(self, name: str, t: float, distribution: Any, rtol: float | None) -> NDArray[Any]:
        """This rank's rows of the "mean" or the "variance". Collective."""
        problem = self._problem
        times, _, _ = self._agreed(t, [[part.centre for part in problem.domain]], 0)
        with collective(problem.layout.comm):
            if times.size != 1:
                raise InputError("a Vec holds a statistic at one t; give a single time")
            rtol = checked_rtol(rtol, problem.rtol)
        mean, std = state_moments(
            problem.layout.comm, self._tiling, self._lifted, times.item(), distribution, rtol
        )
        with collective(problem.layout.comm), np.errstate(over="ignore"):
            # A real problem has a real mean, even over a disc.
            rows = std**2 if name == "variance" else mean if SCALAR.kind == "c" else mean.real
            check_finite(rows)
        return rows

    def _rows(self, t: ArrayLike, eps: Values, order: Order) -> Iterator[tuple[int, NDArray[Any]]]:
        """`_grid` for arguments as a user gives them. Collective."""
        return self._grid(*self._agreed(t, eps, order))

    def _grid(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, of: Any = states
    ) -> Iterator[tuple[int, NDArray[Any]]]:
        """The number of each (t, ε) with this rank's rows there, in any order. Collective."""
        points = points.reshape(-1, len(order))
        for (i, t), (tile, chosen) in product(enumerate(times.flat), self._tiling.by_tile(points)):
            found = of(self._lifted[tile], float(t), points[chosen], order)
            for j, rows in zip(chosen, found, strict=True):
                with collective(self._problem.layout.comm):
                    check_finite(rows)
                yield i * len(points) + int(j), self._tiling.typed(rows)

    def _vec(self, rows: NDArray[Any]) -> PETSc.Vec:
        """It may keep these rows as its memory."""
        layout = self._problem.layout
        if self._tiling.scalar != SCALAR:
            with collective(layout.comm):
                rows = as_scalars(rows, "the solution here, which sol.array can return,")
        return vec_around(layout, rows)


def _output_norms(problem: Problem) -> NDArray[Any] | None:
    """The 2-norm of each row of each term of C. Collective."""
    if problem.outputs_transposed is None:
        return None
    rows = problem.outputs_transposed
    squares = np.bincount(rows.indices, abs(rows.data) ** 2, rows.shape[1]).astype(float)
    return np.sqrt(summed(problem.layout.comm, squares))
