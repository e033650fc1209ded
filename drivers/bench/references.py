"""Independent solutions, the one measure of error, and the fewest nodes that interpolate."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.polynomial.chebyshev import chebpts1, chebpts2, chebvander
from numpy.typing import NDArray
from scipy import sparse

import parkrylov
from drivers import public_models

from . import systems
from .cases import Case, Setting
from .rivals.explicit import Mfn
from .rivals.implicit import ShiftInvert
from .rivals.rival import Rival
from .systems import Problem

_EXPOKIT = {"type": "expokit", "basis": 20, "calls": 1, "reorthogonalise": True, "tolerance": 1e-11}
_STOPS = 20
# A random projection on this many rows keeps a 2-norm to about 4%.
_SKETCH_ROWS = 256
_MOST_NODES = 80


class Reference:
    """A problem's states, by samples and times, and each sample's largest norm over time."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        with np.load(problem.case.shared.file("reference.npz")) as stored:
            self._states, self._scales = stored["states"], stored["scales"]

    def error(
        self, sample: int, states: Any, rows: Any = slice(None), comm: Any = MPI.COMM_SELF
    ) -> float:
        """The largest relative error at any time, from each rank's `rows`. NaN counts as ∞."""
        with np.errstate(all="ignore"):
            squares = np.linalg.norm(states - self._states[sample][:, rows], axis=1) ** 2
        worst = np.sqrt(comm.allreduce(squares).max()) / self._scales[sample]
        return float(worst) if np.isfinite(worst) else np.inf

    def check(self, solution: Any, tolerance: float) -> float:
        """The largest error of a `parkrylov.Solution`; raises if it is too large. Collective."""
        error = max(
            self.error(sample, [solution.array(t, eps) for t in self.problem.times])
            for sample, eps in enumerate(self.problem.samples)
        )
        if error > tolerance:
            raise parkrylov.ComputationError(f"parkrylov and the reference differ by {error:.1e}")
        return error


def store(case: Case) -> None:
    """Compute the reference. On one rank."""
    problem = systems.load(case)
    system, times = problem.system, problem.times
    if not case.is_stiff:
        setting = case.start | _EXPOKIT | {"mass": "cg jacobi", "mass_tolerance": 1e-12}
        states = _by_rival(Mfn, problem, setting, _stops(problem))
    elif case.side:
        # Radau's complex factors would take too long in 3D.
        setting = case.start | {"steps": 70, "shift": 0.1, "reorthogonalise": True}
        states = _by_rival(ShiftInvert, problem, setting, times)
    else:
        radau = public_models.radau
        states = np.array([[radau(system, t, eps) for t in times] for eps in problem.samples])
    scales = _largest_norms(problem, states)
    np.savez(case.file("reference.npz"), states=states[:, -len(times) :], scales=scales)


def count_nodes(case: Case) -> int:
    """The fewest Chebyshev nodes, found on a far more accurate solution. On one rank.

    That solution and the reference confirm each other. Its outputs are a random projection of
    the state, so that any number of ε are cheap.
    """
    problem = systems.load(case)
    system = replace(problem.system, outputs=_sketch(len(problem.order)))
    if case.is_stiff:
        tight = system.solve(rtol=case.rtol / 30, earliest=problem.times[0])
    else:
        tight = parkrylov.solve(**system.arguments, rtol=case.rtol / 100)
    Reference(problem).check(tight, case.rtol / 30)

    def sketches(times: list[float]) -> Callable[[NDArray[Any]], NDArray[Any]]:
        return lambda x: tight.outputs(times, problem.eps_at(x)).swapaxes(0, 1)

    def allowed(x: NDArray[Any]) -> NDArray[Any]:
        return case.rtol * _largest_norms(problem, sketches(_stops(problem))(x))

    return fewest_nodes(sketches(problem.times), allowed)


def fewest_nodes(
    function: Callable[[NDArray[Any]], NDArray[Any]], allowed: Callable[[NDArray[Any]], Any]
) -> int:
    """`function` takes points of [−1, 1] to an array by points, times and components."""
    probes = chebpts2(73)
    exact, limits = function(probes), allowed(probes)
    for count in range(1, _MOST_NODES + 1):
        nodes = chebpts1(count)
        lagrange = chebvander(probes, count - 1) @ np.linalg.inv(chebvander(nodes, count - 1))
        errors = np.linalg.norm(np.tensordot(lagrange, function(nodes), 1) - exact, axis=2)
        if np.all(errors.max(axis=1) <= limits):
            return count
    raise parkrylov.ComputationError(f"{_MOST_NODES} nodes do not interpolate the solution")


def _stops(problem: Problem) -> list[float]:
    """Where the largest norm is sought. The stiff models warm up from 0, so theirs is the last."""
    every = problem.system.t * np.arange(1, _STOPS + 1) / _STOPS
    return problem.times if problem.case.is_stiff else every.tolist()


def _largest_norms(problem: Problem, states: NDArray[Any]) -> NDArray[Any]:
    """Over time, for states by values of ε, `_stops` and components."""
    initial = 0.0 if problem.case.is_stiff else np.linalg.norm(problem.system.u0)
    return np.linalg.norm(states, axis=2).max(axis=1, initial=initial)


def _by_rival(
    kind: type[Rival], problem: Problem, setting: Setting, times: list[float]
) -> NDArray[Any]:
    with ExitStack() as stack:
        rows, solve = kind(stack, problem, MPI.COMM_SELF).prepare(stack, setting)
        states = np.empty((len(problem.samples), len(times), len(rows)))
        for eps, found in zip(problem.samples, states, strict=True):
            found[:, rows] = solve(eps, times).real
    return states


def _sketch(size: int) -> sparse.csr_matrix:
    random = np.random.default_rng(0)
    signs, rows = random.choice([-1.0, 1.0], size), random.integers(_SKETCH_ROWS, size=size)
    return sparse.csr_matrix((signs, (rows, np.arange(size))), (_SKETCH_ROWS, size))
