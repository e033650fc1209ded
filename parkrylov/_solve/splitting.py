"""Cut a range over which the solution's size varies too much for one polynomial."""

from itertools import pairwise

import numpy as np

from .._parallel.collective import on_root
from .._problem.problem import Problem
from .._results.stepping.result import SteppingResult
from .._small.cells import sample_cells
from .._small.ranges import Domain, Interval, split

# A part is planned for this share of the variation at which the whole failed.
_SHARE = 0.8
_MOST_PARTS = 32


def even_parts(problem: Problem, result: SteppingResult, axis: int) -> list[Domain]:
    """As many as should last to the end, for a run that has just failed. Collective."""
    return on_root(problem.layout.comm, lambda: _parts(problem, result, axis))


def _parts(problem: Problem, result: SteppingResult, axis: int) -> list[Domain]:
    domain, whole = problem.domain, problem.domain[axis]
    assert isinstance(whole, Interval)
    tau, end = result.marks[-1].tau, abs(problem.t_end / result.time_unit)
    earlier, now = result.errors.size.at(np.array([tau / 2, tau]), slice(None))
    # The logarithm of the size on each cell, if it goes on rising as it has lately.
    final = now + (now - earlier) * 2 * (end / tau - 1)
    shape = (round(len(now) ** (1 / len(domain))),) * len(domain)
    centres = sample_cells(result.families, (0,) * len(domain))[..., axis].real.mean(axis=1)
    x, now, final = (
        np.moveaxis(each.reshape(shape), axis, 0).reshape(shape[0], -1)
        for each in (centres, now, final)
    )
    climb = np.append(0, abs(np.diff(final, axis=0)).max(axis=1).cumsum())
    borne = _SHARE * np.ptp(now, axis=0).max()
    if len(domain) > 1 or not climb[-1] > 2 * borne > 0:
        # So few cells along a parameter tell how much, but not where.
        count = np.clip(climb[-1] / borne, 2, _MOST_PARTS) if borne else 2
        return split(domain, axis, int(count))
    levels = np.linspace(0, climb[-1], min(int(np.ceil(climb[-1] / borne)), _MOST_PARTS) + 1)
    cuts = result.variables[axis].from_unit(np.interp(levels[1:-1], climb, x[:, 0])).real
    ends = sorted({whole.lo, *cuts.clip(whole.lo, whole.hi).tolist(), whole.hi})
    return [(type(whole)(*pair),) for pair in pairwise(ends)]
