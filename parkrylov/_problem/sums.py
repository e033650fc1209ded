"""From the terms that a caller gives to an `AffineOperator`: read the keys, and add like terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.collective import on_root
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, new_mat, user_code
from .._parallel.shells import shell_of
from .._small.coefficients import Coefficient, Monomial
from .._small.monomials import Weights, expanded
from .._small.names import parameter_names
from .._small.ranges import Domain
from .._small.smoothness import of_callable, of_expression
from .affine import AffineOperator
from .operands import Operand
from .terms import Terms, petsc_objects, term_name

# Each operand, with the weight that it has in the term of each coefficient.
Summands = list[tuple[Weights, Operand]]


class KeyReader:
    """Reads the keys of terms on rank 0, so that all ranks agree. Methods are collective.

    With no domain, only exponents are read.
    """

    def __init__(self, comm: MPI.Intracomm, domain: Domain | None, names: Sequence[str]) -> None:
        self._comm, self._domain, self._names = comm, domain or (), names
        # A callable that several operators share is sampled once.
        self._known: dict[Any, Coefficient] = {}

    def coefficient(self, key: Any) -> Coefficient:
        if isinstance(key, tuple):
            return Monomial(key)
        return on_root(self._comm, lambda: self._read(key))

    def summands(self, terms: Terms, name: str, convert: Callable[..., Operand]) -> Summands:
        """`convert` is `matrix_operand` or `vector_operand`."""
        return [
            (self._weights(key), convert(item, term_name(name, key, terms), self._comm))
            for key, item in terms.items()
        ]

    def _weights(self, key: Any) -> Weights:
        if isinstance(key, tuple):
            return {Monomial(key): 1.0}
        return on_root(self._comm, lambda: expanded(self._read(key), self._domain))

    def _read(self, key: Any) -> Coefficient:
        if not self._domain:
            raise InputError(
                "this function takes a list of terms; parkrylov.solve takes coefficients"
            )
        if key not in self._known:
            names = parameter_names(len(self._domain), self._names)
            read = of_expression if isinstance(key, str) else of_callable
            try:
                self._known[key] = read(key, self._domain, names, SCALAR.kind != "c")
            except InputError as error:
                if self._names or len(names) == 1:
                    raise
                cure = 'to use several parameters, name them, as in eps={"k": (0, 1), "c": (1, 2)}'
                raise InputError(f"{error}; {cure}") from error
        return self._known[key]


def placed(summands: Summands, layout: Layout) -> AffineOperator[Any]:
    """The sum in this layout: the monomials in order, and then the others as given. Collective."""
    groups: dict[Coefficient, list[tuple[complex, Any]]] = {}
    for weights, operand in summands:
        rows = operand.in_layout(layout)
        for key, weight in weights.items():
            groups.setdefault(key, []).append((weight, rows))
    keys = sorted(groups, key=lambda key: (0, *key) if isinstance(key, Monomial) else (1,))
    return AffineOperator({key: _combination(groups[key], layout) for key in keys})


def check_same_structure(comm: MPI.Intracomm, sums: Sequence[Terms]) -> None:
    """The steps that follow are collective, and depend on which objects there are."""
    mine = [
        [
            (callable(key) or key, item is None, len(petsc_objects(item)))
            for key, item in terms.items()
        ]
        for terms in sums
    ]
    if any(theirs != mine for theirs in comm.allgather(mine)):
        raise InputError(
            "this call is collective: every rank must give the same matrices and vectors"
        )


def _combination(parts: list[tuple[complex, Any]], layout: Layout) -> Any:
    (weight, first), *rest = parts
    if weight == 1 and not rest:
        return first
    if not any(isinstance(rows, PETSc.Mat) for _, rows in parts):
        return sum((w * rows for w, rows in rest), weight * first)
    mats = [
        (w, rows if isinstance(rows, PETSc.Mat) else new_mat(layout, rows)) for w, rows in parts
    ]
    return shell_of(_ShellSum(mats, layout), layout)


@dataclass(frozen=True)
class _ShellSum:
    """A linear combination of matrices, some of which offer only products."""

    parts: list[tuple[complex, PETSc.Mat]]
    layout: Layout

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = y.duplicate()
        try:
            y.zeroEntries()
            for weight, mat in self.parts:
                with user_code(self.layout):
                    mat.mult(x, image)
                y.axpy(weight, image)
        finally:
            image.destroy()
