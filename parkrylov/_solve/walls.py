"""Check the fixed rows that a caller gives, and bring their values to the rows' owners.

Each rank may name any rows. All is collective.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.collective import check_same, collective, largest
from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, as_scalars
from .._problem.affine import AffineOperator
from .._problem.operands import Operand, numeric, vector_operand
from .._problem.problem import Input, System
from .._problem.sums import KeyReader, check_same_structure, placed
from .._problem.terms import vector_terms
from .._small.signals import Signal
from .forcing import fitted_signal

# Two values for one row agree if they are this close, relative to the largest.
_SAME_VALUE = 1e-12


class Wall(NamedTuple):
    """u[rows] = values · signal(t), with the rows and values as the caller gave them."""

    name: str
    rows: Any
    values: Any
    signal: Signal | None


def stated_walls(fixed: Any, t_end: float, comm: MPI.Intracomm) -> list[Wall]:
    """They are named fixed0, fixed1, …"""
    with collective(comm):
        walls = [] if fixed is None else fixed if isinstance(fixed, list) else [fixed]
        if not all(isinstance(wall, tuple) and len(wall) in (2, 3) for wall in walls):
            raise InputError(
                "fixed must be a tuple (rows, values) or (rows, values, signal), or a list of such "
                "tuples"
            )
    check_same(comm, len(walls))
    return [
        Wall(f"fixed{k}", rows, values, fitted_signal((*g, None)[0], f"fixed{k}", t_end, comm))
        for k, (rows, values, *g) in enumerate(walls)
    ]


def with_walls(system: System, walls: Sequence[Wall], reader: KeyReader, count: int) -> System:
    """For a system with `count` parameters. A wall whose values are zero only fixes its rows."""
    layout = system.layout
    found: list[tuple[NDArray[Any], Input]] = []
    for wall in walls:
        held, values = _placed(wall, layout, reader, count)
        for other, earlier in found:
            _check_agree(layout, other & held, earlier, Input(wall.name, values, wall.signal))
        found.append((held, Input(wall.name, values, wall.signal)))
    fixed, kept = np.zeros(layout.local_size, bool), []
    for held, each in found:
        terms = {key: rows * ~fixed for key, rows in each.vector.items()}
        terms = {key: rows for key, rows in terms.items() if largest(layout.comm, abs(rows)) > 0}
        kept += [replace(each, vector=AffineOperator(terms))] * bool(terms)
        fixed |= held
    return replace(system, fixed=fixed, walls=tuple(kept)) if walls else system


def _placed(
    wall: Wall, layout: Layout, reader: KeyReader, count: int
) -> tuple[NDArray[Any], AffineOperator[Any]]:
    """Which of this rank's rows the wall holds, and its values there."""
    comm, name = layout.comm, f"the values of {wall.name}"
    with collective(comm):
        rows = _checked_rows(wall.rows, wall.name, layout.size)
        terms = vector_terms(wall.values, name, count)
        if not terms:
            raise InputError(f"{name} hold no term; give 0 to hold the rows at zero")
    check_same_structure(comm, [terms])
    owners = np.searchsorted(layout.starts, rows, side="right") - 1

    def sent(items: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(comm.alltoall([items[owners == r] for r in range(comm.size)]))

    places, held = sent(rows) - layout.owned.start, np.zeros(layout.local_size, bool)
    held[places] = True
    if not comm.allreduce(len(rows)):
        raise InputError(f"{wall.name} in fixed has no rows on any rank; name some")

    def operand(given: Any, name: str, comm: MPI.Intracomm) -> Operand:
        if isinstance(given, PETSc.Vec):
            whole = vector_operand(given, name, comm)
            if whole.shape != (layout.size,):
                raise InputError(
                    f"{name} are a Vec {whole.size}, but a Vec must hold all {layout.size} "
                    "unknowns; give an array with one value for each row instead"
                )
            return Operand(name, whole.shape, whole.in_layout(layout) * held, layout)
        with collective(comm):
            own = _checked_values(given, name, rows, layout.size)
        values, spread = sent(own), np.zeros(layout.local_size, SCALAR)
        spread[places] = values
        clashes = abs(spread[places] - values) > _SAME_VALUE * largest(comm, abs(values))
        with collective(comm):
            if clashes.any():
                raise InputError(
                    f"{name} give the row {places[clashes][0] + layout.owned.start} two different "
                    "values; give each row one, whichever rank names it"
                )
        return Operand(name, (layout.size,), spread, layout)

    return held, placed(reader.summands(terms, name, operand), layout)


def _checked_rows(given: Any, name: str, size: int) -> NDArray[Any]:
    if isinstance(given, PETSc.IS):
        given = given.getIndices()
    try:
        rows = np.atleast_1d(np.arange(*given.indices(size)) if isinstance(given, slice) else given)
    except (TypeError, ValueError):
        rows = np.empty(1, object)
    if rows.dtype == bool and rows.shape == (size,):
        return np.flatnonzero(rows)
    if rows.size and (rows.ndim != 1 or rows.dtype.kind not in "iu"):
        raise InputError(
            f"the rows of {name} in fixed must be a list or an array of integers, or a mask of all "
            f"{size} unknowns; give several walls as a list [(rows, values), …]"
        )
    if (outside := rows[(rows < 0) | (rows >= size)]).size:
        raise InputError(
            f"{name} in fixed names the row {outside[0]}; rows are global, and go from 0 to "
            f"{size - 1}"
        )
    return rows.ravel().astype(np.int64)


def _checked_values(given: Any, name: str, rows: NDArray[Any], size: int) -> NDArray[Any]:
    """One for each of `rows`."""
    if isinstance(given, str) or callable(given):
        raise InputError(
            f'{name} must be numbers; give a coefficient as a key, as in (rows, {{"k": 1}}), and a '
            'signal third, as in (rows, 1, "sin(t)")'
        )
    values = as_scalars(np.squeeze(numeric(given, name)), name)
    if values.shape not in ((), rows.shape, (size,)):
        raise InputError(
            f"{name} have the shape {np.shape(given)}, but there are {len(rows)} rows; give one "
            f"number, one for each of these rows, or one for each of the {size} unknowns"
        )
    values = values[rows] if values.shape not in ((), rows.shape) else values + 0 * rows
    if not np.isfinite(values).all():
        raise InputError(f"{name} hold NaN or Inf; remove it")
    return values


def _check_agree(layout: Layout, shared: NDArray[Any], first: Input, second: Input) -> None:
    """Two walls may share a row only if they hold it at the same value."""
    a, b = first.signal, second.signal
    alike = a is b or bool(
        a and b and np.array_equal(a.edges, b.edges) and np.array_equal(a.series, b.series)
    )
    clashes = np.zeros_like(shared)
    for key in dict.fromkeys([*first.vector, *second.vector]):
        x, y = (wall.vector.get(key, 0.0 * shared) for wall in (first, second))
        sizes = abs(x) + abs(y)
        clashes |= (abs(x - y) if alike else sizes) > _SAME_VALUE * largest(layout.comm, sizes)
    with collective(layout.comm):
        if (rows := np.flatnonzero(clashes & shared)).size:
            raise InputError(
                f"{first.name} and {second.name} in fixed give the row "
                f"{rows[0] + layout.owned.start} different values; leave the rows that they share "
                "out of one of them"
            )
