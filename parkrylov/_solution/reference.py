"""Integrate the equation at one ε with PETSc's TS, which shares nothing with the methods.

Time is s = t / T, and the equation M x_p' + Σ B_k x_k = f in the unknowns u, or u and T u'.
All is collective.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._errors import ComputationError
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, as_mat, as_scalars, multiplier, new_mat, new_vec
from .._parallel.shells import shell_of
from .._problem.problem import Problem

Map = Callable[[NDArray[Any]], NDArray[Any]]
# A sum of matrices, each with its factor.
Sum = list[tuple[Any, Any]]

PREFIX = "check_"
_SIDES: Any = "left", "right"
_FIRST_STEP = 2.0**-27
# Up to this size, each rank is quicker with a factorisation of its own.
_FEW_ROWS = 1000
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
        self._sums = [*lower, at(problem.mass, 1) or [(1.0, identity)]]
        self._products = [self._multiplier(each, objects) for each in self._sums]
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
        self._solvers: dict[float, tuple[Map, ExitStack]] = {}
        objects.callback(self._forget_solvers, 0)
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
            x = _kept(objects, new_vec(layout, self._start))
            # The velocity acts through u.
            limits = np.repeat(
                [tolerance * layout.size**-0.5 or 1e-200, 1e200][: self._order], size
            )
            ts = self._integrator(layout, objects)
            # A solution that is zero gives no scale.
            ts.setTolerances(
                rtol=0.0 if tolerance else 1e-6, atol=_kept(objects, new_vec(layout, limits))
            )
            edges = np.unique(np.concatenate([[0], shares, *(g.edges for _, g in self._inputs)]))
            self.steps, step, is_new = 0, _FIRST_STEP, True
            for self._span in pairwise(edges[edges <= shares[-1]].tolist()):
                start, stop = self._span
                for vector, signal in self._inputs:
                    here = slice(*(signal.edges.searchsorted(start, side) for side in _SIDES))
                    if impulse := signal.impulses[here].sum():
                        x.array[len(x.array) - size :] += self._solver(np.inf)(impulse * vector)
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
                raise _failed(f"PETSc's TS gave up ({str(error).splitlines()[-1]})") from error
            if ts.getConvergedReason() < 0 or (steps := self.steps + 1) > _MOST_STEPS:
                raise _failed(f"PETSc's TS gave up after {self.steps} steps")
            is_last = taken == left and ts.getTime() - time >= 0.999 * left
            time, self.steps = ts.getTime(), steps
            step = max(ts.getTimeStep(), step * is_last)
        return step

    def _integrator(self, layout: Layout, objects: ExitStack) -> PETSc.TS:
        ts = _kept(objects, PETSc.TS().create(layout.comm))
        work = _kept(objects, new_vec(layout, self._start))
        ts.setMaxTime(1e30)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxStepRejections(200)
        if not self._stiff:

            def rate(_: Any, time: float, x: PETSc.Vec, result: PETSc.Vec) -> None:
                parts = np.split(x.array_r, self._order)
                last = self._solver(np.inf)(self._force(time, parts))
                result.array[:] = np.concatenate([*parts[1:], last])

            ts.setType("rk")
            ts.setRKType("8vr")
            ts.setRHSFunction(rate, work)
            return ts

        def residual(_: Any, time: float, x: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
            parts, rates = (np.split(each.array_r, self._order) for each in (x, rate))
            last = self._products[-1](rates[-1]) - self._force(time, parts)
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
        ts.setIJacobian(shifted, _kept(objects, shell_of(jacobian, layout)))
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
        return force - sum(B(x) for B, x in zip(self._products, parts, strict=False))

    def _shifted_inverse(self, shift: float, right: NDArray[Any]) -> NDArray[Any]:
        if self._order == 1:
            return self._solver(shift)(right) / shift
        first, second = np.split(right, 2)
        velocity = self._solver(shift)(second - self._products[0](first) / shift) / shift
        return np.concatenate([(first + velocity) / shift, velocity])

    def _solver(self, shift: float) -> Map:
        """The inverse of M + B_p / shift + …."""
        key = float(f"{shift:.13g}")
        if key not in self._solvers:
            self._forget_solvers(2)
            sums = enumerate(self._sums[::-1] if shift < np.inf else self._sums[-1:])
            terms = [(weight / shift**k, term) for k, each in sums for weight, term in each]
            objects = ExitStack()
            self._solvers[key] = self._inverse(terms, objects), objects
        self._solvers[key] = self._solvers.pop(key)
        return self._solvers[key][0]

    def _forget_solvers(self, kept: int) -> None:
        """All but the latest."""
        while len(self._solvers) > kept:
            self._solvers.pop(next(iter(self._solvers)))[1].close()

    def _inverse(self, terms: Sum, objects: ExitStack) -> Map:
        layout, factors = self._layout, np.ones(self._layout.local_size)
        if self._stiff and all(sparse.issparse(term) for _, term in terms):
            # PETSc takes a small pivot for zero, whatever the units.
            total: Any = sum(weight * term for weight, term in terms)
            sizes = np.add.reduceat(np.append(abs(total.data), 0), total.indptr[:-1])
            factors = 1 / np.where(sizes > 0, sizes, 1)
            total.data *= factors.repeat(np.diff(total.indptr))
            terms = [(1.0, total)]
        matrix = self._matrix(terms, objects)
        ksp = _kept(objects, PETSc.KSP().create(layout.comm))
        right, result = (_kept(objects, new_vec(layout, np.zeros(layout.local_size))) for _ in "xy")
        ksp.setOperators(matrix)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setTolerances(rtol=1e-14, atol=1e-300)
        is_shell, pc = matrix.getType() == "python", ksp.getPC()
        pc.setType("none" if is_shell else "jacobi")
        if self._stiff and not is_shell:
            has_mumps = PETSc.Sys.hasExternalPackage("mumps")
            is_shared = layout.comm.size > 1 and layout.size > _FEW_ROWS
            # Only MUMPS pivots, which a zero on the diagonal needs.
            diagonal = _kept(objects, matrix.getDiagonal())
            diagonal.abs()
            pivots = has_mumps and (is_shared or not diagonal.min()[1])
            ksp.setType("preonly")
            pc.setType("lu" if pivots or layout.comm.size == 1 else "redundant")
            if pivots:
                pc.setFactorSolverType("mumps")
        elif all(map(self._is_diagonal, (term for _, term in terms))):
            ksp.setType("preonly")
        ksp.setFromOptions()

        def solve(rows: NDArray[Any]) -> NDArray[Any]:
            right.array[:] = factors * rows
            ksp.solve(right, result)
            if ksp.getConvergedReason() < 0:
                raise _failed(f"its linear solver ({ksp.getType()} with {pc.getType()}) failed")
            return result.array_r.copy()

        return solve

    def _is_diagonal(self, term: Any) -> bool:
        offset = self._layout.owned.start
        is_so = sparse.issparse(term) and np.count_nonzero(term.diagonal(offset)) == term.nnz
        return bool(self._layout.comm.allreduce(is_so, MPI.LAND))

    def _multiplier(self, terms: Sum, objects: ExitStack) -> Map:
        if not terms:
            return np.zeros_like
        return objects.enter_context(multiplier(self._layout, self._matrix(terms, objects)))

    def _matrix(self, terms: Sum, objects: ExitStack) -> PETSc.Mat:
        layout = self._layout
        if all(sparse.issparse(term) for _, term in terms):
            total: Any = sum(weight * term for weight, term in terms)
            return _kept(objects, new_mat(layout, total))
        mats = [objects.enter_context(as_mat(layout, term)) for _, term in terms]
        products = [objects.enter_context(multiplier(layout, mat)) for mat in mats]

        def mult(_: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array[:] = sum(w * B(x.array_r) for (w, _), B in zip(terms, products, strict=True))

        return _kept(objects, shell_of(SimpleNamespace(mult=mult), layout))


def _kept(objects: ExitStack, thing: Any) -> Any:
    objects.callback(thing.destroy)
    return thing


def _failed(cause: str) -> ComputationError:
    return ComputationError(
        f"the check could not solve the problem again: {cause}; choose a linear solver with "
        f"-{PREFIX}ksp_type and -{PREFIX}pc_type, or check a result with a larger rtol"
    )
