"""Time parkrylov's first solve in this process, and check what was timed. Collective."""

from functools import partial
from statistics import median
from typing import Any

import numpy as np

# The package loads its modules on first use, and no rival is charged for imports.
from parkrylov import solve

from . import systems
from .cases import Case
from .measuring import peak_arithmetic, phases, timed, triad
from .references import Reference

_TRACE_TIMES = 1000


def first_run(case: Case, options: dict[str, Any], triad_length: int = 0) -> dict[str, Any]:
    """With a `triad_length`, also measure the least times that the kernel could have taken."""
    problem = systems.load(case)
    system, times = problem.system, problem.times
    if case.is_stiff:
        work = partial(system.solve, **{"earliest": times[0]} | options)
    else:
        work = partial(solve, **system.arguments, **options)
    with phases() as by_phase:
        seconds, solution = timed(partial(work, rtol=case.rtol))
    stats = solution.stats
    result = {"seconds": seconds, "kernel": by_phase["Sweep"], "stats": dict(stats)}
    if case.is_stiff:
        pairs = [(t, eps) for t in times for eps in problem.values]
        result["states"] = timed(lambda: [solution(*pair).destroy() for pair in pairs])[0]
    elif triad_length:
        bandwidth, arithmetic = triad(triad_length), peak_arithmetic()
        operations = 2 * stats.block_steps * sum(A.nnz for A in system.A)
        result |= {"bandwidth": bandwidth, "memory_floor": stats.traffic / bandwidth}
        result |= {"arithmetic": arithmetic, "arithmetic_floor": operations / arithmetic}
    if system.outputs is not None and not options:
        instants = np.linspace(system.t / 100, system.t, _TRACE_TIMES)
        trace = partial(solution.outputs, instants)
        first, *later = (timed(partial(trace, eps))[0] for eps in problem.values[3::25])
        result |= {"first_trace": first, "trace": median(later)}
    return result | {"error": Reference(problem).check(solution, case.rtol)}
