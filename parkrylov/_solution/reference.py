"""Integrate the equation at one ε with PETSc's TS, which shares nothing with the methods.

Time is s = t / T, and the equation M x_p' + Σ B_k x_k = f in the unknowns u, or u and T u'.
All is collective.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import ComputationError
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, as_scalars, new_vec
from .._parallel.shells import shell_of
from .._problem.problem import Problem
from .pencil import Pencil, Sum, failed, kept

_SIDES: Any = "left", "right"
_FIRST_STEP = 2.0**-27
_MOST_STEPS = 2_000_000


class Reference:
    """For a problem with no fixed rows and no open inputs. `objects` destroys what it creates."""

    def __init__(
        self, problem: Problem, point: NDArray[Any], end: float, stiff: bool, objects: ExitStack
    ) -> None:
        layout, order = problem.layout, problem.order
        self._layout, self._order, self._stiff = layout, order, stiff

        def at(terms: Any, factor: float) -> Sum:
            weights = np.array([each.values(point[None])[0] for each in terms.coefficients])
            weights = as_scalars(factor * weights, "the equation at this eps")
            return list(zip(weights, terms.values(), strict=True))

        def vector(terms: Any, factor: float) -> NDArray[Any]:
            zero = np.zeros(layout.local_size, SCALAR)
            return sum((weight * rows for weight, rows in at(terms, factor)), zero)

        identity = sparse.eye(layout.local_size, layout.size, layout.owned.start, format="csr")
        lower = [at(problem.matrices, -end)]
        if order == 2:
            lower = [at(problem.matrices, end**2), at(problem.damping, end)]
        sums = [*lower, at(problem.mass, 1) or [(1.0, identity)]]
        self._pencil = Pencil(layout, sums, stiff, objects)
        starts = [vector(problem.initial, 1), vector(problem.velocity, end)]
        self._start, self._source = (
            np.concatenate(starts[:order]),
            vector(problem.source, end**order),
        )
        self._inputs = [
            (vector(each.vector, end**order), each.signal.window(0, end, end))
            for each in problem.inputs
            if each.signal
        ]
        self._span = 0.0, 1.0
        self.steps = 0

    def states(
        self, shares: Sequence[float], tolerance: float, level: int
    ) -> Iterator[NDArray[Any]]:
        """This rank's rows of u at each of the ascending s. `tolerance` is of each step.

        Each `level` halves the steps that something else than their error limits.
        """
        size = self._layout.local_size
        layout = Layout(self._layout.comm, tuple(self._order * k for k in self._layout.starts))
        with ExitStack() as objects:
            x = kept(objects, new_vec(layout, self._start))
            # The velocity acts through u.
            limits = np.repeat(
                [tolerance * layout.size**-0.5 or 1e-200, 1e200][: self._order], size
            )
            ts = self._integrator(layout, objects)
            # A solution that is zero gives no scale.
            ts.setTolerances(
                rtol=0.0 if tolerance else 1e-6, atol=kept(objects, new_vec(layout, limits))
            )
            edges = np.unique(np.concatenate([[0], shares, *(g.edges for _, g in self._inputs)]))
            self.steps, step, is_new = 0, _FIRST_STEP, True
            for self._span in pairwise(edges[edges <= shares[-1]].tolist()):
                start, stop = self._span
                for vector, signal in self._inputs:
                    here = slice(*(signal.edges.searchsorted(start, side) for side in _SIDES))
                    if impulse := signal.impulses[here].sum():
                        x.array[len(x.array) - size :] += self._pencil.solver(np.inf)(
                            impulse * vector
                        )
                    is_new |= bool(impulse or signal.steps[here].any())
                if stop - start > 1e-14 * stop:
                    if is_new:
                        # The rate that the scheme carries from step to step has jumped.
                        ts.restartStep()
                        step, is_new = _FIRST_STEP / 2**level, False
                    step = self._advance(ts, x, stop - start, step, level)
                if stop in shares:
                    yield x.array_r[:size].copy()

    def _advance(self, ts: PETSc.TS, x: PETSc.Vec, length: float, step: float, level: int) -> float:
        """Each stretch starts at time 0, and its steps are its length over powers of two."""

        def rounded(wanted: float) -> float:
            return float(length * 2 ** np.floor(np.log2(min(wanted / length, 1))))

        time = 0.0
        ts.setSolution(x)
        ts.setTime(0.0)
        while (left := length - time) > 1e-14 * length:
            step = min(step, length / 2**level)
            # Equal steps share a factorisation.
            ts.setTimeStep(taken := min(rounded(step) if self._stiff else step, left))
            try:
                ts.step()
            except PETSc.Error as error:
                if isinstance(error.__cause__, ComputationError):
                    raise error.__cause__ from None
                raise failed(f"PETSc's TS gave up ({str(error).splitlines()[-1]})") from error
            if ts.getConvergedReason() < 0 or (steps := self.steps + 1) > _MOST_STEPS:
                raise failed(f"PETSc's TS gave up after {self.steps} steps")
            is_last = taken == left and ts.getTime() - time >= 0.999 * left
            time, self.steps = ts.getTime(), steps
            step = max(ts.getTimeStep(), step * is_last)
        return step

    def _integrator(self, layout: Layout, objects: ExitStack) -> PETSc.TS:
        ts = kept(objects, PETSc.TS().create(layout.comm))
        work = kept(objects, new_vec(layout, self._start))
        ts.setMaxTime(1e30)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxStepRejections(200)
        if not self._stiff:

            def rate(_: Any, time: float, x: PETSc.Vec, result: PETSc.Vec) -> None:
                parts = np.split(x.array_r, self._order)
                last = self._pencil.solver(np.inf)(self._force(time, parts))
                result.array[:] = np.concatenate([*parts[1:], last])

            ts.setType("rk")
            ts.setRKType("8vr")
            ts.setRHSFunction(rate, work)
            return ts

        def residual(_: Any, time: float, x: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
            parts, rates = (np.split(each.array_r, self._order) for each in (x, rate))
            last = self._pencil.products[-1](rates[-1]) - self._force(time, parts)
            result.array[:] = np.concatenate([*[rates[0] - parts[-1]] * (self._order - 1), last])

        def shifted(_: Any, time: float, x: Any, rate: Any, shift: float, *matrices: Any) -> None:
            jacobian.shift, jacobian.factor = shift, 1.0

        def scale(_: Any, factor: float) -> None:
            jacobian.factor *= factor

        def apply(_: Any, right: PETSc.Vec, result: PETSc.Vec) -> None:
            result.array[:] = self._shifted_inverse(jacobian.shift, right.array_r) / jacobian.factor

        # Its implicit part is L-stable and of order 5, and takes a singular M.
        ts.setType("arkimex")
        ts.setARKIMEXType("5")
        ts.setARKIMEXFullyImplicit(True)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.getSNES().setType("ksponly")
        # It is never assembled: the preconditioner is its exact inverse.
        jacobian = SimpleNamespace(scale=scale)
        ts.setIFunction(residual, work)
        ts.setIJacobian(shifted, kept(objects, shell_of(jacobian, layout)))
        ksp = ts.getSNES().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(SimpleNamespace(apply=apply))
        return ts

    def _force(self, time: float, parts: list[NDArray[Any]]) -> NDArray[Any]:
        start, stop = self._span
        now = min(max(start + time, start), stop)
        side: Any = "right" if 2 * time < stop - start else "left"
        force = sum((vector * g.values(now, side) for vector, g in self._inputs), self._source)
        return force - sum(B(x) for B, x in zip(self._pencil.products, parts, strict=False))

    def _shifted_inverse(self, shift: float, right: NDArray[Any]) -> NDArray[Any]:
        if self._order == 1:
            return self._pencil.solver(shift)(right) / shift
        first, second = np.split(right, 2)
        velocity = (
            self._pencil.solver(shift)(second - self._pencil.products[0](first) / shift) / shift
        )
        return np.concatenate([(first + velocity) / shift, velocity])
