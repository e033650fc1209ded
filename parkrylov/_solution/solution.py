"""The result of a run: the solution at every time and every ε in range."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._methods.piece import Piece, Stats, StepResponse
from .._methods.stepping.piece import KrylovPiece
from .._parallel.collective import check_same, collective
from .._parallel.petsc import SCALAR, as_scalars, vec_around
from .._problem.problem import Problem
from .._problem.seal import check_unchanged
from .._results.arguments import Order, Values, checked_rtol
from .._results.outputs import Outputs
from .._results.tiling import Tiling, check_finite
from .._small.ranges import Disc, Powers
from .._small.sizes import require_memory
from .._store.claims import own_name
from .._store.run import write_run
from .check import Check, check
from .lifted import lifted, sensors_of
from .moments import is_polynomial, state_moments
from .states import states


class Solution(Outputs):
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
        self._problem, self._sensors = problem, sensors_of(problem)
        # What the methods found: the free rows with the open inputs at zero, and their steps.
        self._pieces, self._steps = list(pieces), list(steps)
        stepping = [piece for piece in pieces if isinstance(piece, KrylovPiece)]
        for piece in stepping:
            piece.shelf = stepping[0].shelf
        self._lifted = lifted(problem, pieces, self._sensors)
        on_disc = any(isinstance(part, Disc) for part in problem.domain)
        tiling = Tiling(
            results=[piece.result for piece in self._lifted],
            domain=problem.domain,
            t_end=problem.t_end,
            rtol=problem.rtol,
            atol=problem.atol,
            output_norms=self._sensors.get("norms"),
            scalar=np.dtype(complex) if on_disc else SCALAR,
            polynomial=is_polynomial(pieces),
            coefficients=problem.output_coefficients,
            names=problem.names.parameters,
            earliest=problem.earliest,
            is_driven=any(each.signal for each in problem.inputs + problem.walls),
        )
        responses = {step.name: [piece.result for piece in step.pieces] for step in steps}
        super().__init__(
            tiling, responses, problem.names, problem.t_eval, problem.layout.size, stats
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
        self._require_second_order()
        times, points, powers = self._agreed(t, eps, 0)
        return self._gathered(times, points, self._grid(times, points, powers, 1))

    def mean(self, t: float, distribution: Any = None, *, rtol: float | None = None) -> PETSc.Vec:
        """The mean of u(t, ε) over a random ε. Collective.

        `distribution` is a frozen distribution from scipy.stats, or a list or a dictionary with
        one for each parameter; None is uniform on the range, in log ε for a `LogRange`. It may
        also be an array of samples, one in each row. The quadrature meets `rtol`, by
        default that of the solution.
        """
        return self._vec(*self._moments(["mean"], t, distribution, rtol))

    def variance(
        self, t: float, distribution: Any = None, *, rtol: float | None = None
    ) -> PETSc.Vec:
        """The mean of |u - mean|², entry by entry. See `mean`. Collective."""
        return self._vec(*self._moments(["variance"], t, distribution, rtol))

    def check(self, eps: Values | None = None) -> Check:
        """Solve again with PETSc's TS, and compare the true errors with `error`. Collective.

        By default it takes both ends of the range and a point inside.
        """
        check_unchanged(self._problem.seals)
        return check(self._problem, self._tiling, self._pieces, self._steps, eps)

    def save(self, path: str | os.PathLike[str], states: bool = True) -> None:
        """Write an HDF5 file for `load`. An older file stays whole if this fails. Collective.

        Without `states` the file is small, and serves only `load_outputs`.
        """
        problem, comm = self._problem, self._problem.layout.comm
        (states,) = check_same(comm, bool(states))
        check_unchanged(problem.seals if states else ())
        with own_name(path, comm) as name:
            write_run(name, problem, self._pieces, self._steps, self.stats, self._sensors, states)

    def _require_second_order(self) -> None:
        if self._problem.order != 2:
            raise InputError(
                "only a result of solve_second_order has a velocity; for the rate of change of "
                "the outputs, use outputs(t, eps, time_order=1)"
            )

    def _gathered(
        self, times: NDArray[Any], points: NDArray[Any], grid: Iterator[tuple[int, NDArray[Any]]]
    ) -> NDArray[Any]:
        layout = self._problem.layout
        with collective(layout.comm):
            shape = *times.shape, *points.shape[:-1], layout.size
            require_memory(shape, self._tiling.scalar.itemsize)
            whole = np.empty(shape, self._tiling.scalar)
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

    def _moments(
        self, names: Sequence[str], t: float, distribution: Any, rtol: float | None
    ) -> list[NDArray[Any]]:
        """This rank's rows of each of "mean", "variance" and "std" that is named. Collective."""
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
            found = {"mean": self._tiling.typed(mean), "std": std}
            rows = [std**2 if name == "variance" else found[name] for name in names]
            for each in rows:
                check_finite(each)
        return rows

    def _rows(self, t: ArrayLike, eps: Values, order: Order) -> Iterator[tuple[int, NDArray[Any]]]:
        """`_grid` for arguments as a user gives them. Collective."""
        return self._grid(*self._agreed(t, eps, order))

    def _grid(
        self, times: NDArray[Any], points: NDArray[Any], order: Powers, time_order: int = 0
    ) -> Iterator[tuple[int, NDArray[Any]]]:
        """The number of each (t, ε) with this rank's rows there, in any order. Collective."""
        points = points.reshape(-1, len(order))
        for tile, chosen in self._tiling.by_tile(points):
            piece, listed = self._lifted[tile], times.ravel().tolist()
            for i, j, rows in states(piece, listed, points[chosen], order, time_order):
                with collective(self._problem.layout.comm):
                    check_finite(rows)
                yield i * len(points) + int(chosen[j]), self._tiling.typed(rows)

    def _vec(self, rows: NDArray[Any]) -> PETSc.Vec:
        """It may keep these rows as its memory."""
        layout = self._problem.layout
        if self._tiling.scalar != SCALAR:
            with collective(layout.comm):
                rows = as_scalars(rows, "the solution here, which sol.array can return,")
        return vec_around(layout, rows)
