"""Check the matrices and vectors of a problem, and bring them to one layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._parallel.collective import collective
from .._parallel.layout import Layout
from .._problem.operands import Operand, matrix_operand, vector_operand
from .._problem.problem import Input, System
from .._problem.seal import seals_of
from .._problem.sums import KeyReader, check_same_structure, placed
from .._problem.terms import comm_of, matrix_terms, single_terms, vector_terms
from .._small.coefficients import Monomial
from .._small.ranges import Domain, largest_moduli
from .forcing import Stated
from .outputs import checked_outputs, observers, warn_if_like_a_polynomial
from .walls import Wall, with_walls


class SecondOrder(NamedTuple):
    """What stands for A in M u'' + C u' + K u = f, as the caller gave it."""

    stiffness: Any
    damping: Any
    v0: Any


def checked_system(
    A: Any,
    u0: Any,
    *,
    mass: Any = None,
    source: Any = None,
    outputs: Any = None,
    inputs: Sequence[Stated] = (),
    walls: Sequence[Wall] = (),
    domain: Domain | None = None,
    names: Sequence[str] = (),
    comm: Any = None,
) -> System:
    """Copies of the caller's objects, laid out like u0 if that is a Vec. Collective.

    With no `domain` there is one parameter, and only polynomials are taken.
    """
    comm = comm_of(comm, A, u0, mass, source, outputs)
    count = len(domain) if domain else 1
    order, main = (2, "stiffness") if isinstance(A, SecondOrder) else (1, "A")
    A, damping, v0 = A if order == 2 else (A, None, None)
    forces = {f"the vector of the input {name!r}": b for name, b, _ in inputs}
    with collective(comm):
        matrices = {
            main: matrix_terms(A, main, count),
            "mass": (matrix_terms if order == 2 else single_terms)(mass, "mass", count),
            "damping": matrix_terms(damping, "damping", count),
        }
        vectors = {
            name: vector_terms(given, name, count)
            for name, given in ({"u0": u0, "v0": v0, "source": source} | forces).items()
        }
        sensors = single_terms(outputs, "outputs", count)
        if not matrices[main]:
            raise InputError(f"{main} holds no matrix; give the list [A0, A1, …]")
        optional = {"mass": mass, "outputs": outputs}
        for name in [*forces, *(name for name in optional if optional[name] is not None)]:
            if not (matrices | vectors | {"outputs": sensors})[name]:
                raise InputError(f"{name} holds no term; give one, or leave it out")
    rows = [dict(enumerate(observers(term))) for term in sensors.values()]
    check_same_structure(comm, [*matrices.values(), *vectors.values(), sensors, *rows, {order: 0}])

    reader = KeyReader(comm, domain, names)
    sums = {name: reader.summands(terms, name, matrix_operand) for name, terms in matrices.items()}
    sums |= {name: reader.summands(terms, name, vector_operand) for name, terms in vectors.items()}
    everything = [operand for name in dict.fromkeys(["u0", *sums]) for _, operand in sums[name]]
    first = sums[main][0][1]
    _check_sizes(first, everything)
    layouts = (operand.layout for operand in everything if operand.layout)
    layout = next(layouts, Layout.even(comm, first.shape[0]))
    parts = {name: placed(summands, layout) for name, summands in sums.items()}
    stacked, coefficients = checked_outputs(sensors, reader, layout)
    warn_if_like_a_polynomial(outputs, layout)
    system = System(
        layout,
        parts[main],
        parts["u0"],
        parts["source"],
        parts["mass"],
        stacked,
        order=order,
        damping=parts["damping"],
        velocity=parts["v0"],
        inputs=tuple(
            Input(name, parts[key], signal)
            for key, (name, _, signal) in zip(forces, inputs, strict=True)
        ),
        output_coefficients=coefficients,
        seals=seals_of(layout, *(parts[name] for name in matrices)),
    )
    return with_walls(system, walls, reader, count)


def check_powers(system: System, domain: Domain) -> None:
    """Refuse a range on which a power of ε overflows. Not collective."""
    reach = np.maximum(largest_moduli(domain), 1)
    for powers in (*system.coefficients, *system.output_coefficients):
        with np.errstate(over="ignore"):
            if isinstance(powers, Monomial) and np.isinf(powers.of(list(reach))):
                raise InputError(
                    f"the power {sum(powers)} of eps overflows on this range; rescale eps"
                )


def _check_sizes(first: Operand, operands: Sequence[Operand]) -> None:
    size = first.shape[0]
    if size == 0 or first.shape[1] != size:
        raise InputError(f"{first.name} is {first.size}; it must be square and not empty")
    for operand in operands:
        if any(length != size for length in operand.shape):
            raise InputError(
                f"sizes disagree: {operand.name} is {operand.size}, but {first.name} is "
                f"{first.size}; all must belong to the same {size} unknowns"
            )
