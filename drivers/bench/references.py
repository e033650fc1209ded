"""Independent solutions at a case's samples, and the one measure of error for all contenders."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from drivers.model import Model
from drivers.reference import exponential
from parkrylov import ComputationError

from . import interpolation
from .cases import TIMES, Case
from .measuring import WORLD
from .models import assemble

# A random projection on this many rows keeps a 2-norm to about 4%.
_SKETCH_ROWS = 256


@dataclass(frozen=True)
class Reference:
    """The states of a case at each sample and checked time, in a file.

    Rows are in the order of 1 rank, which a grid on 2 ranks shares: it is cut across z.
    """

    case: Case
    path: Path
    # The largest ‖u(s, ε)‖ over time, at each sample.
    scales: list[float]

    def error(self, model: Model, sample: int, which: str, state: Callable[[int], Any]) -> float:
        """The largest error at the checked times of a set, relative to the scale. Collective.

        `state(k)` gives this rank's rows at the set's k-th time. NaN counts as infinite.
        """
        exact = np.load(self.path, mmap_mode="r")[sample, :, slice(*model.u0.owner_range)]
        with np.errstate(all="ignore"):
            squares = [
                np.linalg.norm(state(k) - exact[TIMES["checked"].index(number)]) ** 2
                for k, number in enumerate(TIMES[which])
                if number in TIMES["checked"]
            ]
        worst = np.sqrt(model.comm.allreduce(np.array(squares)).max()) / self.scales[sample]
        return float(worst) if np.isfinite(worst) else np.inf

    def error_of(self, solution: Any, model: Model, which: str) -> float:
        """The largest error of a `parkrylov.Solution` at any sample. Collective."""
        # Time by time, because a solution recomputes a time that it has not kept.
        states = [
            [rows_of(solution(t, eps)) for eps in self.case.samples] for t in self.case.times(which)
        ]
        return max(
            self.error(model, sample, which, column.__getitem__)
            for sample, column in enumerate(zip(*states, strict=True))
        )


def rows_of(vec: Any) -> NDArray[Any]:
    """This rank's rows of a Vec, which is destroyed. Collective."""
    rows = vec.array.copy()
    vec.destroy()
    return rows


def by_expokit(case: Case, folder: Path) -> Reference:
    """For a model on a grid. The scales count only 0 and the checked times. Collective."""
    with assemble(case, WORLD) as model:
        states = [np.hstack(WORLD.allgather(_march(model, case, eps))) for eps in case.samples]
        scales = np.maximum(np.linalg.norm(states, axis=2).max(axis=1), model.u0.norm())
    return Reference(case, saved(np.array(states), case, folder), scales.tolist())


def with_nodes(case: Case, folder: Path) -> tuple[Reference, dict[str, Any]]:
    """The same with scales over all times, and the fewest nodes that interpolate. Collective.

    The nodes are counted on a solution that is 100 times more accurate than they need to be, and
    is checked to be so. Its outputs are a random projection, so that any number of ε are cheap.
    """
    reference = by_expokit(case, folder)
    with assemble(case, WORLD) as model:
        sketched = replace(model, outputs=sketch(model.u0.size))
        tight = sketched.solve(t=case.t, eps=case.eps, rtol=case.rtol / 100)
        times = case.times("all")

        def scale(eps: Any) -> float:
            peak = times[np.argmax(np.linalg.norm(tight.outputs(times, eps), axis=1))]
            norm = np.sqrt(WORLD.allreduce(np.linalg.norm(rows_of(tight(peak, eps))) ** 2))
            return max(float(norm), model.u0.norm())

        reference = replace(reference, scales=[scale(eps) for eps in case.samples])
        error = reference.error_of(tight, model, "checked")
        if error > case.rtol / 50:
            raise ComputationError(f"the solution that counts the nodes is off by {error:.1e}")
        facts = {"unknowns": model.u0.size, "tight_error": error}
        return reference, facts | {"nodes": _fewest_nodes(tight, case, model.u0.norm())}


def _fewest_nodes(tight: Any, case: Case, initial_norm: float) -> dict[str, Any]:
    bounds = np.atleast_2d(case.eps)

    def at(times: list[float]) -> interpolation.Function:
        def values(points: NDArray[Any]) -> NDArray[Any]:
            eps = bounds.mean(axis=1) + points * np.diff(bounds)[:, 0] / 2
            return tight.outputs(times, eps if len(bounds) > 1 else eps[:, 0]).swapaxes(0, 1)

        return values

    # Every fifth time finds the largest norm closely enough.
    norms = np.linalg.norm(at(case.times("all")[4::5])(interpolation.probes(len(bounds))), axis=2)
    allowed = case.rtol * np.maximum(norms.max(axis=1), initial_norm)
    sets = ("final", "all") if len(bounds) == 1 else ("final",)
    return {s: interpolation.fewest_nodes(at(case.times(s)), len(bounds), allowed) for s in sets}


def _march(model: Model, case: Case, eps: Any) -> NDArray[Any]:
    u, states = model.u0.copy(), []
    for step in np.diff([0.0, *case.times("checked")]):
        after = exponential(replace(model, u0=u), step, eps, tolerance=case.rtol * 1e-3)
        u.destroy()
        u = after
        states.append(u.array.copy())
    u.destroy()
    return np.array(states)


def sketch(size: int) -> sparse.csr_matrix:
    random = np.random.default_rng(0)
    signs, rows = random.choice([-1.0, 1.0], size), random.integers(_SKETCH_ROWS, size=size)
    return sparse.csr_matrix((signs, (rows, np.arange(size))), (_SKETCH_ROWS, size))


def saved(states: NDArray[Any], case: Case, folder: Path) -> Path:
    path = folder / f"reference-{case.name}-{case.grid}.npy"
    if WORLD.rank == 0:
        np.save(path, states)
    WORLD.barrier()
    return path
