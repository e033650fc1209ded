"""What a solve holds: under a budget, as the problem grows, and over many solves. Collective."""

from functools import partial
from typing import Any

from drivers.reference import check, exponential

from .cases import Case
from .measuring import WORLD, peak_resident, resident, timed
from .models import assemble


def within(case: Case, limit: int) -> dict[str, Any]:
    """A solve whose ranks may together hold `limit` bytes, the model included."""
    with assemble(case, WORLD) as model:
        held = WORLD.allreduce(resident())
        memory = (limit - held) // WORLD.size
        seconds, solution = timed(partial(model.solve, t=case.t, eps=case.eps, memory=memory))
        peak = WORLD.allreduce(peak_resident())
        reference = partial(exponential, tolerance=case.rtol / 100)
        # The norm at the end may be less than the largest, which makes the check stricter.
        checks = check(solution, model, case.t, case.eps, reference)
        return {
            "grid": case.grid,
            "t": case.t,
            "unknowns": model.u0.size,
            "ranks": WORLD.size,
            "limit": limit,
            "held": held,
            "peak": peak,
            "seconds": seconds,
            "stats": dict(solution.stats),
            "error": max(c.true / max(c.norm, model.u0.norm()) for c in checks),
            "rtol": case.rtol,
        }


def growth(case: Case) -> dict[str, Any]:
    """The time of a repeated solve, and the memory that solving adds."""
    with assemble(case, WORLD) as model:
        held = WORLD.allreduce(resident())
        solve = partial(model.solve, t=case.t, eps=case.eps)
        solve()
        peak = WORLD.allreduce(peak_resident())
        seconds, solution = timed(solve)
        return {
            "grid": case.grid,
            "unknowns": model.u0.size,
            "seconds": seconds,
            "added": peak - held,
            "stats": dict(solution.stats),
        }


def many_solves(case: Case, count: int) -> dict[str, Any]:
    """The resident bytes after each of many solves, each evaluated once."""
    sizes = []
    with assemble(case, WORLD) as model:
        for _ in range(count):
            model.solve(t=case.t, eps=case.eps)(case.t / 2, case.samples[1]).destroy()
            sizes.append(WORLD.allreduce(resident()))
    return {"grid": case.grid, "resident": sizes}
