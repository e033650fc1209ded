"""Time a rival at a few values of ε, check it there, and scale up. Collective."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.polynomial.chebyshev import chebpts1
from petsc4py import PETSc

from parkrylov import ComputationError

from .. import systems
from ..cases import Case, Setting
from ..measuring import WORLD, best_time
from ..references import Reference
from ..systems import Problem
from .explicit import Mfn
from .implicit import ShiftInvert
from .rival import Rival

# Takes work, does it, and gives its seconds.
Clock = Callable[[Callable[[], Any]], float]

# Split by rows, a rival may just miss the error. Its dials are then tightened, up to so often.
_FALLBACKS = 3


class Race:
    """A case's rival on a communicator, with the reference that checks it."""

    def __init__(self, stack: ExitStack, case: Case, comm: Any) -> None:
        self.problem = systems.load(case)
        self.rival: Rival = (ShiftInvert if case.is_stiff else Mfn)(stack, self.problem, comm)
        self._reference = Reference(self.problem)

    @contextmanager
    def warm(
        self, setting: Setting, clock: Clock
    ) -> Iterator[Callable[[int], tuple[float, float]]]:
        """Gives a function from the number of a sample to the seconds and the error there."""
        problem = self.problem
        with ExitStack() as stack:
            rows, solve = self.rival.prepare(stack, setting)

            def attempt(eps: float, times: list[float]) -> Any:
                try:
                    with np.errstate(all="ignore"):
                        return solve(eps, times)
                except (PETSc.Error, np.linalg.LinAlgError):
                    # A rival that breaks down fails its check.
                    return np.nan

            def at(sample: int) -> tuple[float, float]:
                states = []
                seconds = clock(
                    lambda: states.append(attempt(problem.samples[sample], problem.times))
                )
                return seconds, self._reference.error(sample, states[-1], rows, self.rival.comm)

            # This touches all the work space, and analyses the matrix.
            attempt(problem.samples[0], [problem.system.t / 1000])
            yield at

    def turned(self, setting: Setting, notches: int, only: str = "") -> Setting:
        """The setting with one dial or all tighter by so many notches, as far as they go."""
        return setting | {
            name: values[np.clip(values.index(setting[name]) + notches, 0, len(values) - 1)]
            for name, values in self.rival.dials(setting).items()
            if only in ("", name)
        }


def measure(case: Case, settings: Sequence[Setting], split: str, nodes: int) -> dict[str, Any]:
    """The seconds of the quickest setting, for all the nodes and for all the values of a sweep.

    With `split` "rows" the ranks share each solve. With "values" each has its own, at the same
    time, and the values are taken to divide evenly.
    """
    with ExitStack() as stack:
        race = Race(stack, case, WORLD if split == "rows" else MPI.COMM_SELF)
        results = [_checked(race, setting, nodes) for setting in settings]
    return min(results, key=lambda result: result["nodes"]) | {"split": split}


def totals(problem: Problem, seconds: dict[int, float], nodes: int) -> dict[str, float]:
    """From the seconds at some samples to those at all the nodes, and at all the values."""
    samples = sorted(seconds)
    known = [problem.samples[k] for k in samples], [seconds[k] for k in samples]
    wanted = {"nodes": problem.eps_at(chebpts1(nodes)), "values": problem.values}
    return {name: float(np.interp(eps, *known).sum()) for name, eps in wanted.items()}


def _checked(race: Race, setting: Setting, nodes: int) -> dict[str, Any]:
    problem, comm = race.problem, race.rival.comm
    groups, last = WORLD.size // comm.size, len(problem.samples) - 1
    # A stiff rival's time hardly depends on ε, and the search has checked it at every sample.
    samples = [0, last] if problem.case.is_stiff else range(last + 1)
    # All groups get as many, so that none is timed beside an idle core.
    mine = np.resize(samples, (-(-len(samples) // groups), groups))[:, WORLD.rank % groups]
    for notches in range(_FALLBACKS + 1):
        tried, results = race.turned(setting, notches), []
        with race.warm(tried, partial(best_time, comm=comm)) as at:
            for sample in mine.tolist():
                WORLD.barrier()
                results += WORLD.allgather((sample, *at(sample)))
        if (error := max(error for _, _, error in results)) <= problem.case.rtol:
            seconds = {k: min(s for j, s, _ in results if j == k) / groups for k in samples}
            return totals(problem, seconds, nodes) | {"setting": tried, "error": error}
    raise ComputationError(f"the rival is off by {error:.1e} with {tried}")
