"""Time parkrylov with its default options, and check what was timed. Collective."""

import gc
from functools import partial
from operator import itemgetter
from statistics import median
from typing import Any

from .cases import Case
from .measuring import WORLD, best_time, phases, timed, triad
from .models import assemble
from .references import Reference


def measure(
    reference: Reference, which: str, triad_length: int = 0, rounds: int = 1
) -> dict[str, Any]:
    """The first solve in this process, and the median of some more, for a set of output times."""
    case = reference.case
    with assemble(case, WORLD) as model:
        # The final state is always kept.
        t_eval = case.times(which) if which == "all" else ()
        solve = partial(model.solve, t=case.t, eps=case.eps, rtol=case.rtol, t_eval=t_eval)
        first, solution = timed(solve)
        runs, triads, evaluations = [], [], []
        for _ in range(rounds):
            del solution
            gc.collect()
            with phases() as seconds_by_phase:
                repeated, solution = timed(solve)
            repeated = min(repeated, best_time(solve)) if repeated < 0.5 else repeated
            runs.append({"repeated": repeated, "phases": seconds_by_phase})
            if not isinstance(case.eps, list):
                evaluations.append(_evaluation(solution, case, which))
            if triad_length:
                triads.append(triad(triad_length))
        result = sorted(runs, key=itemgetter("repeated"))[rounds // 2] | {
            "first": first,
            "stats": dict(solution.stats),
            "unknowns": model.u0.size,
            "error": reference.error_of(solution, model, "checked"),
        }
    if evaluations:
        result["evaluation"] = {k: median(each[k] for each in evaluations) for k in evaluations[0]}
    if triads:
        result["triad"] = median(triads)
    return result


def _evaluation(solution: Any, case: Case, kept: str) -> dict[str, float]:
    """The seconds for the state at each value of a sweep."""

    def sweep(which: str) -> None:
        for t in case.times(which):
            for eps in case.values():
                solution(t, eps).destroy()

    if kept == "all":
        return {"inner": best_time(partial(sweep, "last but one"))}
    return {"final": best_time(partial(sweep, "final"))}
