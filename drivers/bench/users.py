"""The jobs that only the race on `drivers.user_models` needs. Each runs on one rank."""

import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

import parkrylov
from drivers.user_models import MODELS

from .cases import UserCase
from .measuring import WORLD, timed
from .models import assemble, stored
from .references import Reference


def store(name: str, side: int, folder: Path) -> UserCase:
    """Assemble a model and renumber it, unless an earlier run has."""
    path = folder / f"system-{name}-{side}.pickle"
    if not path.exists():
        system = MODELS[name](side)
        pattern = sum(abs(A) + abs(A.T) for A in system.A)
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(pickle.dumps((system, order)))
        partial.replace(path)
    system, _ = stored(path)
    is_wave = system.velocities is not None
    return UserCase(name, system.t, system.eps, grid=side, path=path, is_wave=is_wave)


def in_given_order(reference: Reference) -> Reference:
    """The reference of a renumbered case, for the case as the user gave it."""
    assert isinstance(reference.case, UserCase)
    _, order = stored(reference.case.path)
    path = reference.path.with_suffix(".given.npy")
    np.save(path, np.load(reference.path)[..., np.argsort(order)])
    return replace(reference, case=replace(reference.case, renumbered=False), path=path)


def first_run(reference: Reference, path: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Time and check the first solve in this process, of the system in `path`."""
    case, (system, _) = reference.case, stored(path)
    seconds, solution = timed(lambda: parkrylov.solve(**system.arguments, **options))
    with assemble(case, WORLD) as model:
        error = reference.error_of(solution, model, "final")
    if error > case.rtol:
        raise parkrylov.ComputationError(f"the timed solution is off by {error:.1e}")
    return {"seconds": seconds, "error": error, "stats": dict(solution.stats)}
