"""The jobs of the races on stiff models."""

import pickle
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import parkrylov
from drivers import public_models, user_models

from . import interpolation
from .cases import OUTPUT_GRID, StiffCase
from .measuring import WORLD, best_time, timed
from .models import assemble, stiff_system
from .references import Reference, saved, sketch
from .rivals import implicit

# The steps of shift-invert Krylov for a reference, and for the one that confirms it.
_STEPS = 70, 56


def store(side: int, folder: Path) -> StiffCase:
    """Assemble `mesh_heat`, unless an earlier run has. On one rank."""
    path = folder / f"system-{side}.pickle"
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_bytes(pickle.dumps(user_models.mesh_heat(side)))
        partial.replace(path)
    system = pickle.loads(path.read_bytes())
    return StiffCase("mesh_heat", system.t, system.eps, rtol=1e-6, grid=side, data=path)


def by_radau(case: StiffCase, folder: Path) -> Reference:
    """The ranks share the work. Collective."""
    system, times = stiff_system(case), case.times("checked")
    states = np.zeros((len(case.samples), len(times), len(system.source)))
    for i, k in list(np.ndindex(states.shape[:2]))[WORLD.rank :: WORLD.size]:
        states[i, k] = public_models.radau(system, times[k], case.samples[i])
    return _reference(WORLD.allreduce(states), case, folder)


def by_shift_invert(case: StiffCase, folder: Path) -> Reference:
    """For a model on which Radau's complex factors would take too long. On one rank."""
    times = case.times("checked")
    with assemble(case, MPI.COMM_SELF) as model:
        rival = implicit.rivals(model)["shift-invert"]
        states = np.zeros((len(_STEPS), len(case.samples), len(times), model.u0.size))
        for steps, shift, found in zip(_STEPS, (0.1, 0.2), states, strict=True):
            with ExitStack() as stack:
                setting = rival.knobs[0][0] | {"steps": steps, "shift": shift}
                solve = rival.prepare(stack, model, setting)
                for eps, out in zip(case.samples, found, strict=True):
                    solve(eps, times, out)
    gaps, sizes = np.linalg.norm([states[0] - states[1], states[0]], axis=3)
    if not np.all(gaps <= case.rtol / 100 * sizes):
        raise parkrylov.ComputationError(f"two references differ by {np.max(gaps / sizes):.1e}")
    return _reference(states[0], case, folder)


def fewest_nodes(reference: Reference) -> int:
    """Chebyshev nodes in log ε that interpolate a solution 30 times more accurate. Collective."""
    case, times = reference.case, reference.case.times("checked")
    with assemble(case, WORLD) as model:
        sketched = replace(model, outputs=sketch(model.u0.size))
        tight = sketched.solve(t=case.t, eps=case.eps, rtol=case.rtol / 30, earliest=times[0])
        if (error := reference.error_of(tight, model, "checked")) > case.rtol / 30:
            raise parkrylov.ComputationError(
                f"the solution that counts the nodes is off by {error:.1e}"
            )
    lo, hi = case.eps

    def values(points: NDArray[Any]) -> NDArray[Any]:
        eps = np.clip(lo * (hi / lo) ** ((1 + points[:, 0]) / 2), lo, hi)
        return tight.outputs(times, eps).swapaxes(0, 1)

    allowed = case.rtol * np.linalg.norm(values(interpolation.probes(1)), axis=2).max(axis=1)
    return interpolation.fewest_nodes(values, 1, allowed)["tensor"]


def first_run(reference: Reference, all_times: bool) -> dict[str, Any]:
    """Time and check the first solve in this process, and then a sweep of states. Collective."""
    case, times = reference.case, reference.case.times("checked")
    with assemble(case, WORLD) as model:
        # The package loads its modules on first use, and no rival is charged for imports.
        assert callable(parkrylov.solve)
        options = {"rtol": case.rtol, "earliest": 0.0 if all_times else times[0]}
        seconds, solution = timed(lambda: model.solve(t=case.t, eps=case.eps, **options))
        sweep, _ = timed(lambda: [solution(t, e).destroy() for t in times for e in case.values()])
        error = reference.error_of(solution, model, "checked")
        result = {"seconds": seconds, "sweep": sweep, "error": error, "unknowns": model.u0.size}
    grid = np.linspace(times[0], case.t, OUTPUT_GRID)
    solution.outputs(grid, case.samples[0])
    trace = best_time(lambda: solution.outputs(grid, case.samples[1]))
    return result | {"trace": trace, "stats": dict(solution.stats)}


def _reference(states: NDArray[Any], case: StiffCase, folder: Path) -> Reference:
    """These models warm up from 0, so the checked times hold the largest norm."""
    scales = np.linalg.norm(states, axis=2).max(axis=1).tolist()
    return Reference(case, saved(states, case, folder), scales)
