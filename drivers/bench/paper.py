"""The paper's algorithm as a rival. Collective.

It gets ε centred, so that its Taylor series sees the smallest disc, and the wave balanced.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any

from petsc4py import PETSc

import parkrylov
from drivers.model import Model

from .measuring import WORLD, timed
from .models import assemble, balancing, owned
from .references import Reference

_STRIDE = 8


def steps_that_fit(unknowns: int, memory: float) -> int:
    """p steps hold p²/2 blocks. Not collective."""
    return int((2 * memory / (8 * unknowns)) ** 0.5)


def search(reference: Reference, memory: float) -> dict[str, Any]:
    """The scale γ and the fewest steps that meet the error within `memory` bytes in all.

    If there are none, `steps` is None and `error` is the least that was seen.
    """
    with assemble(reference.case, WORLD) as model, ExitStack() as stack:
        centred = _Centred(stack, model, reference)
        most = steps_that_fit(model.u0.size, memory)
        best: dict[str, Any] = {"steps": None, "error": float("inf"), "most": most}
        for scale in (1.0, None):
            with centred.run(1, scale) as run:
                while (error := centred.error(run)) > reference.case.rtol and run.steps < most:
                    best["error"] = min(best["error"], error)
                    run.extend(min(_STRIDE, most - run.steps))
                steps = run.steps
                if error <= reference.case.rtol:
                    while centred.error(run, steps - 1) <= reference.case.rtol:
                        steps -= 1
                    best |= {"steps": steps, "scale": scale}
                    most = steps - 1
                best["error"] = min(best["error"], error)
    return best


def measure(reference: Reference, steps: int, scale: float | None) -> dict[str, Any]:
    """One run in a fresh process."""
    with assemble(reference.case, WORLD) as model, ExitStack() as stack:
        centred = _Centred(stack, model, reference)
        seconds, run = timed(partial(centred.run, steps, scale))
        with run:
            return {"first": seconds, "error": centred.error(run)}


class _Centred:
    """The problem in the variables ε − centre and D⁻¹u."""

    def __init__(self, stack: ExitStack, model: Model, reference: Reference) -> None:
        self.model, self.reference = model, reference
        self.centre = sum(reference.case.eps) / 2
        self.diagonal = balancing(stack, model, True)
        inverse = owned(stack, self.diagonal.copy())
        inverse.reciprocal()
        self.matrices: list[PETSc.Mat] = [model.matrix_at(self.centre), model.terms[1,].copy()]
        for matrix in self.matrices:
            owned(stack, matrix).diagonalScale(inverse, self.diagonal)
        self.u0 = owned(stack, model.u0 * inverse)

    def run(self, steps: int, scale: float | None) -> Any:
        return parkrylov.infinite_arnoldi(self.matrices, self.u0, steps=steps, scale=scale)

    def error(self, run: Any, steps: int | None = None) -> float:
        case, rows = self.reference.case, slice(*self.u0.owner_range)
        try:
            whole = run.array(case.t, [eps - self.centre for eps in case.samples], steps=steps)
        except parkrylov.ComputationError:  # the series overflows
            return float("inf")
        states = whole[:, None, rows] * self.diagonal.array_r
        return max(
            self.reference.error(self.model, sample, "final", state.__getitem__)
            for sample, state in enumerate(states)
        )
