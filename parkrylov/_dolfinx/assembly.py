"""Turn forms, functions, points and boundary conditions into what `solve` takes. Collective."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.collective import collective, private_comm
from .._parallel.petsc import new_vec
from .probes import Probe, probe_rows
from .spaces import identities, layout_of, owned


class Assembler:
    """For one function space. `objects` destroys what it assembles."""

    def __init__(self, V: Any, objects: ExitStack) -> None:
        self._V, self._objects, self.comm = V, objects, private_comm(V.mesh.comm)
        self._layout = layout_of(V, self.comm)

    @classmethod
    def of(cls, terms: Any, objects: ExitStack) -> "Assembler":
        """For the space of the first form among these terms."""
        given = terms.values() if isinstance(terms, Mapping) else terms
        given = given if isinstance(terms, Mapping | list | tuple) else [terms]
        for form in given:
            if isinstance(form, ufl.Form) and form.arguments():
                return cls(form.arguments()[0].ufl_function_space(), objects)
        raise InputError(
            "the main matrix must hold a UFL form, such as inner(grad(u), grad(v)) * dx, that "
            "fem.form has not compiled; give assembled matrices to parkrylov.solve"
        )

    def coordinates(self) -> NDArray[Any]:
        return identities(self._V)

    def matrices(self, given: Any) -> Any:
        return _mapped(given, self._matrix)

    def loads(self, given: Any) -> Any:
        return _mapped(given, self._load)

    def states(self, given: Any) -> Any:
        return _mapped(given, self._state)

    def outputs(self, given: Any) -> tuple[dict[Any, list[PETSc.Vec]], list[str] | None]:
        """The terms of C, and the names."""
        if not isinstance(given, Mapping | list) or _is_numbers(given):
            given = [given]
        rows = [
            self.loads(each) for each in (given.values() if isinstance(given, Mapping) else given)
        ]
        rows = [terms if isinstance(terms, dict) else {"1": terms} for terms in rows]
        zero = self._vec(np.zeros(self._layout.local_size))
        keys = dict.fromkeys(key for terms in rows for key in terms)
        names = list(given) if isinstance(given, Mapping) else None
        return {key: [terms.get(key, zero) for terms in rows] for key in keys}, names

    def walls(self, bcs: Any, fixed: Any) -> list[tuple[Any, ...]]:
        """`fixed` for these boundary conditions."""
        bcs = [] if bcs is None else [bcs] if not isinstance(bcs, list | tuple) else list(bcs)
        if bcs and fixed is not None:
            raise InputError("give the fixed rows as bcs or as fixed, and not as both")
        taken, walls = np.zeros(self._layout.local_size, bool), []
        for each in reversed(bcs):
            terms, *signal = each if isinstance(each, tuple) else (each,)
            terms = terms if isinstance(terms, Mapping) else {"1": terms}
            found = {key: self._condition(bc) for key, bc in terms.items()}
            held = np.any([rows for rows, _ in found.values()], axis=0) & ~taken
            taken |= held
            if self.comm.allreduce(int(held.sum())):
                values = {key: self._vec(values) for key, (_, values) in found.items()}
                walls.append((np.flatnonzero(held) + self._layout.owned.start, values, *signal))
        return walls[::-1]

    def _condition(self, bc: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """Which of this rank's rows it holds, and its values."""
        with collective(self.comm):
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(
                    "bcs must be a list in which each is a fem.dirichletbc, terms of them, or a "
                    f"pair of that and a signal; one is a {type(bc).__name__}"
                )
            space = getattr(bc.function_space, "_cpp_object", bc.function_space)
            if not self._V._cpp_object.contains(space):
                raise InputError(
                    "a condition in bcs is of another space than the forms; use theirs"
                )
            function, held = fem.Function(self._V), np.zeros(self._layout.local_size, bool)
            dofs, count = bc.dof_indices()
            held[dofs[:count]] = True
            bc.set(function.x.array)
        if not self.comm.allreduce(count):
            raise InputError("a condition in bcs holds no unknown; check where it is located")
        return held, owned(function).copy()

    def _matrix(self, form: Any) -> Any:
        if isinstance(form, PETSc.Mat):
            return form
        # With no boundary conditions, since the columns must carry the fixed values.
        mat = assemble_matrix(self._compiled(form, 2))
        self._objects.callback(mat.destroy)
        mat.assemble()
        return mat

    def _load(self, given: Any) -> Any:
        if isinstance(given, PETSc.Vec):
            return given
        if isinstance(given, Probe) or (_is_numbers(given) and not isinstance(given, Number)):
            probe = given if isinstance(given, Probe) else Probe(given)
            return self._vec(probe_rows(self._V, probe, self.comm))
        vector = fem.assemble_vector(self._compiled(given, 1))
        vector.scatter_reverse(la.InsertMode.add)
        return self._vec(vector.array[: self._layout.local_size])

    def _state(self, given: Any) -> Any:
        if isinstance(given, PETSc.Vec):
            return given
        V, function = self._V, fem.Function(self._V)
        if isinstance(given, fem.Function) and given.function_space == V:
            return self._vec(owned(given))
        if isinstance(given, ufl.core.expr.Expr):
            given = fem.Expression(given, V.element.interpolation_points, comm=V.mesh.comm)
        elif _is_numbers(given):
            given = partial(_constant, given, int(np.prod(function.ufl_shape)))
        with collective(self.comm):
            try:
                function.interpolate(given)
            except Exception as error:
                raise InputError(
                    f"an initial value cannot be interpolated ({error}); give it as a Function of "
                    "the forms' space"
                ) from error
        return self._vec(owned(function))

    def _compiled(self, form: Any, rank: int) -> Any:
        is_form = isinstance(form, ufl.Form)
        if not is_form or len(form.arguments()) != rank:
            kind = f"form of rank {len(form.arguments())}" if is_form else type(form).__name__
            raise InputError(
                "a matrix must be a UFL form with a trial and a test function, and a vector a "
                "point or a form with only a test function, neither compiled by fem.form; one is "
                f"a {kind}"
            )
        if any(each.ufl_function_space() != self._V for each in form.arguments()):
            raise InputError("the forms are of different spaces; state all in one, or a mixed one")
        return fem.form(form)

    def _vec(self, rows: NDArray[Any]) -> PETSc.Vec:
        vec = new_vec(self._layout, rows)
        self._objects.callback(vec.destroy)
        return vec


def _constant(value: Any, size: int, x: NDArray[Any]) -> NDArray[Any]:
    return np.reshape(value, (-1, 1)) + np.zeros((size, x.shape[1]))


def _is_numbers(given: Any) -> bool:
    if isinstance(given, list | tuple | np.ndarray):
        return all(isinstance(each, Number) for each in given)
    return isinstance(given, Number)


def _mapped(given: Any, change: Callable[[Any], Any]) -> Any:
    """Terms or a polynomial, with `change` applied to each value."""
    if isinstance(given, Mapping):
        return {key: _mapped(value, change) for key, value in given.items()}
    if isinstance(given, list | tuple) and not _is_numbers(given):
        return [_mapped(value, change) for value in given]
    return None if given is None else change(given)
