"""Spot boundary conditions that another code has built into the matrices. All is collective."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._errors import InputError
from .._parallel.collective import collective, largest, summed
from .._parallel.layout import Layout
from .._parallel.petsc import as_mat, new_vec
from .._problem.constraints import forces
from .._problem.problem import System

# With fewer coupled unknowns, a system is more likely written by hand than assembled on a mesh.
_FEWEST_COUPLED = 8
# A penalty outweighs the rest of its row, and the usual diagonal entry, by these factors.
_OVER_ROW, _OVER_OTHERS = 1e6, 1e4
_ADVICE = "assemble the matrices without boundary conditions"


def check_dirichlet_rows(system: System) -> None:
    """Refuse fixed values that no column lifts, and warn of rows that should be fixed."""
    _check_columns(system)
    if system.has_shells or not _has_suspects(system):
        return
    layout = system.layout
    free = np.ones(layout.local_size, bool) if system.fixed is None else ~system.fixed
    lone, penalised = _lone_rows(system)
    for rows, form in (lone, "nothing but a diagonal entry"), (penalised, "a huge diagonal entry"):
        if count := layout.comm.allreduce(int(np.sum(rows & free))):
            _warn(
                layout,
                f"{count} row(s), the first of them {_first(layout, rows & free)} (counted from "
                f"0), hold {form}, as other codes export Dirichlet conditions. Here such a row "
                f"does not keep its value, but may decay or grow. If they are such, {_ADVICE}, and "
                "give the rows and their values as fixed=(rows, values)",
            )


def _check_columns(system: System) -> None:
    layout = system.layout
    if not system.walls:
        return
    coupled = np.full(layout.local_size, system.has_shells)
    for matrix in () if system.has_shells else _matrices(system):
        coupled |= _coupled_columns(layout, matrix)
    for wall in system.walls:
        nonzero = np.any([rows != 0 for rows in wall.vector.values()], axis=0)
        driving = [bool(forces(system, wall, k)) for k in range(system.order + 1)]
        # A shell matrix shows only whether the wall as a whole drives anything.
        empty = nonzero if system.has_shells and not any(driving) else nonzero & ~coupled
        if (row := _first(layout, empty)) < layout.size:
            raise InputError(
                f"{wall.name} in fixed gives the row {row} a nonzero value, but its column is "
                "empty off the diagonal in every matrix, so the value would reach no other row; "
                f"{_ADVICE}, or give 0 to a row that is truly apart"
            )
        if any(driving) and not driving[0] and not wall.signal:
            _warn(
                layout,
                f"the values of {wall.name} in fixed reach no free row, since their columns are "
                f"empty in {('A', 'the stiffness')[system.order - 1]}; {_ADVICE}",
            )


def _has_suspects(system: System) -> bool:
    """A quick look at the diagonals, which spares most problems a pass over all entries."""
    layout, comm = system.layout, system.layout.comm
    lone, is_spread = np.ones(layout.local_size, bool), False
    for matrix in _matrices(system):
        diagonal = _diagonal(layout, matrix)
        lone &= np.diff(matrix.indptr) == (diagonal > 0)
        least = -largest(comm, -diagonal[diagonal > 0])
        is_spread |= largest(comm, diagonal) > _OVER_OTHERS * least
    return is_spread or comm.allreduce(bool(lone.any())) > 0


def _lone_rows(system: System) -> tuple[NDArray[Any], NDArray[Any]]:
    """The rows that look replaced by a diagonal entry, and those that look penalised."""
    layout, comm = system.layout, system.layout.comm
    diagonals, rests, penalised = [], [], np.zeros(layout.local_size, bool)
    sides = np.zeros(2, np.int64)
    for matrix in _matrices(system):
        diagonal = _diagonal(layout, matrix)
        counts = np.diff(matrix.indptr)
        offsets = matrix.indices - np.repeat(_numbers(layout, matrix), counts)
        sides += np.count_nonzero(offsets < 0), np.count_nonzero(offsets > 0)
        arrays = abs(matrix.data) * (offsets != 0), matrix.indices, matrix.indptr
        rest = np.ravel(sparse.csr_matrix(arrays, matrix.shape).sum(axis=1))
        usual = diagonal[(diagonal > 0) & (diagonal <= _OVER_ROW * rest)]
        count, logs = summed(comm, np.array([len(usual), np.log(usual).sum()]))
        if count >= _FEWEST_COUPLED:
            least = np.maximum(_OVER_ROW * rest, _OVER_OTHERS * np.exp(logs / count))
            penalised |= (rest > 0) & (diagonal > least)
        diagonals.append(diagonal)
        rests.append(rest > 0)
    entries, coupled = np.array(diagonals), np.any(rests, axis=0)
    moving = entries[: len(entries) - len(system.mass)]
    consistent = comm.allreduce(bool(np.any(rests[len(moving) :])))
    marked = entries.all(axis=0) | (moving == 1).any(axis=0) | (consistent & moving.any(axis=0))
    if system.mass:
        # A row without a mass is a constraint, which does keep its value.
        marked &= entries[len(moving) :].any(axis=0)
    # A chain of decays or an upwind scheme starts with a lone entry too, but couples one way only.
    lower, upper = summed(comm, sides)
    is_mesh = comm.allreduce(int(coupled.sum())) >= _FEWEST_COUPLED
    return marked & ~coupled & (is_mesh and lower <= 2 * upper <= 4 * lower), penalised


def _matrices(system: System) -> list[sparse.csr_matrix]:
    return [*system.matrices.values(), *system.damping.values(), *system.mass.values()]


def _diagonal(layout: Layout, matrix: sparse.csr_matrix) -> NDArray[Any]:
    """Its moduli in this rank's rows."""
    return abs(matrix.diagonal(layout.owned.start)) if layout.local_size else np.zeros(0)


def _numbers(layout: Layout, matrix: sparse.csr_matrix) -> NDArray[Any]:
    return np.arange(layout.owned.start, layout.owned.stop, dtype=matrix.indices.dtype)


def _coupled_columns(layout: Layout, matrix: sparse.csr_matrix) -> NDArray[Any]:
    """For each unknown of this rank, whether its column has an entry off the diagonal."""
    pattern = matrix.copy()
    off = matrix.indices != np.repeat(_numbers(layout, matrix), np.diff(matrix.indptr))
    pattern.data[:] = off & (matrix.data != 0)
    ones, counts = (new_vec(layout, np.ones(layout.local_size)) for _ in range(2))
    with as_mat(layout, pattern) as mat:
        mat.multTranspose(ones, counts)
    found = counts.array_r != 0
    ones.destroy()
    counts.destroy()
    return found


def _first(layout: Layout, rows: NDArray[Any]) -> int:
    """The first of the marked rows on any rank, or the number of rows if there is none."""
    own = int(np.argmax(rows)) + layout.owned.start if rows.any() else layout.size
    return min(layout.comm.allgather(own))


def _warn(layout: Layout, message: str) -> None:
    with collective(layout.comm):
        if layout.comm.rank == 0:
            warnings.warn(message, stacklevel=4)
