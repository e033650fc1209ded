"""The paper's experiments, and one of our own. Errors are against SLEPc's MFN. All collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

import parkrylov
from drivers import advection, reference, wave
from drivers.model import Model
from drivers.stencils import middle_plane
from parkrylov import bounds
from parkrylov._methods.paper.basis import Basis
from parkrylov._small.ranges import Interval
from parkrylov._solve.inputs import checked_system

TARGET = 1e-8
# The paper says 0.5, but the norms that it states are those at this time.
ADVECTION_TIME = 2.0
SPEEDS = (1e-3, 1.5e-2, 3e-2)
WAVE_TIME = 9.0
DAMPINGS = (1.0, 1.5, 2.0)
SLICES = ((0, 0), (1, 0), (2, 0), (1, 1), (1, 2), (2, 2))
BOX_TIME, BOX_RANGE = 1.0, Interval(0.0, 2.0)


@dataclass(frozen=True)
class History:
    """Relative errors after 1, 2, … steps, each as steps by values of ε."""

    eps: Sequence[float]
    errors: NDArray[Any]
    scale: float | None = None
    # The a posteriori estimate alone, and with the truncation term for N = 1.
    estimates: NDArray[Any] | None = None
    with_truncation: NDArray[Any] | None = None

    def steps_needed(self) -> list[int | None]:
        """For each ε, the first step whose error is within the target."""
        return [int(np.argmax(met)) + 1 if met.any() else None for met in self.errors.T <= TARGET]


def advection_history(
    degree: int, steps: int, *, t: float = ADVECTION_TIME, scale: float | None = None
) -> History:
    with advection.assemble_1d(degree=degree) as model:
        return _history(model, t, SPEEDS, steps, scale, (False, True) if degree == 1 else (False,))


def wave_history(steps: int) -> History:
    with wave.assemble(**wave.PAPER) as model:
        return _history(model, WAVE_TIME, DAMPINGS, steps, truncations=(False,))


def wave_slices() -> dict[tuple[int, int], NDArray[Any]]:
    """u in the plane z = ½ for each (γ1, γ2), from one run for each γ1."""
    planes = {}
    for gamma1 in sorted({first for first, _ in SLICES}):
        dampings = [second for first, second in SLICES if first == gamma1]
        with (
            wave.assemble(**{**wave.PAPER, "gamma1": gamma1}) as model,
            parkrylov.infinite_arnoldi(
                model.matrices, model.u0, t=WAVE_TIME, eps=dampings, rtol=TARGET, truncation=False
            ) as run,
        ):
            for gamma2 in dampings:
                u = run(WAVE_TIME, gamma2)
                planes[gamma1, gamma2] = middle_plane(model.da, u)
                u.destroy()
    return {pair: planes[pair] for pair in SLICES}


def unit_box_histories(steps: int, eps: Sequence[float] = (0.2, 1.0, 2.0)) -> dict[str, History]:
    """Both bases on the wave in the real unit box, with no restart and full orthogonalisation."""
    with wave.assemble(wave.PAPER["grid"], gamma1=wave.PAPER["gamma1"]) as model:
        return {
            "Taylor": _history(model, BOX_TIME, eps, steps),
            "Chebyshev": _chebyshev_history(model, eps, steps),
        }


def stated_norms() -> dict[str, list[float]]:
    """Our values of the norms that the paper states."""
    with advection.assemble_1d(degree=2) as model:
        flow = ADVECTION_TIME * np.array(bounds.measure(model.matrices, model.u0).matrices)
    with wave.assemble(**wave.PAPER) as model:
        box = WAVE_TIME * np.array(bounds.measure(model.matrices, model.u0).matrices)
    return {
        "advection ‖tA0‖": [flow[0]],
        "advection ‖tεA1‖": [flow[1] * eps for eps in SPEEDS],
        "advection ‖tε²A2‖": [flow[2] * eps**2 for eps in SPEEDS],
        "wave ‖tA0‖": [box[0]],
        "wave ‖tγ2A1‖": [box[1] * eps for eps in DAMPINGS],
    }


def _history(
    model: Model,
    t: float,
    eps: Sequence[float],
    steps: int,
    scale: float | None = None,
    truncations: Sequence[bool] = (),
) -> History:
    """There is one estimate for each entry of `truncations`."""
    with parkrylov.infinite_arnoldi(model.matrices, model.u0, steps=steps, scale=scale) as run:
        errors, sizes = _errors(model, t, eps, steps, lambda p: run.array(t, eps, steps=p))

        def estimates(truncation: bool) -> NDArray[Any]:
            every = range(1, steps + 1)
            return [run.error(t, eps, steps=p, truncation=truncation) for p in every] / sizes

        return History(eps, errors, run.scale, *map(estimates, truncations))


def _chebyshev_history(model: Model, eps: Sequence[float], steps: int) -> History:
    # `solve` would restart and balance, so the basis is taken from inside the library.
    system = checked_system(model.matrices, model.u0)
    basis = Basis(system.layout, system.matrices, system.initial[0,], BOX_RANGE)
    with basis.growing():
        for _ in range(steps):
            basis.step()
    values = basis.family.values((np.array(eps) - BOX_RANGE.centre) / BOX_RANGE.radius, steps)

    def states(p: int) -> NDArray[Any]:
        blocks = basis.combination(basis.phi(BOX_TIME, p)[:, 0])
        return np.array([system.layout.gather(blocks @ row[:p]) for row in values])

    return History(eps, _errors(model, BOX_TIME, eps, steps, states)[0])


def _errors(
    model: Model, t: float, eps: Sequence[float], steps: int, states: Callable[[int], Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The relative errors of the whole vectors `states(p)`, and the norms of the solutions."""
    exact = np.array([_gathered(reference.exponential(model, t, e)) for e in eps])
    sizes = np.linalg.norm(exact, axis=1)
    errors = [np.linalg.norm(states(p) - exact, axis=1) for p in range(1, steps + 1)]
    return errors / sizes, sizes


def _gathered(vec: PETSc.Vec) -> NDArray[Any]:
    whole = np.concatenate(vec.comm.tompi4py().allgather(vec.array_r))
    vec.destroy()
    return whole
