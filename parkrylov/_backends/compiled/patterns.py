"""The terms as the kernel reads them: real matrices that share patterns, and their couplings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.nodes import NodalSystem
from ..._linalg.sparse_rows import pattern_of, with_data
from ..._parallel.petsc import SCALAR
from ..._problem.affine import AffineOperator
from ..._small.expansion import on_real_pairs
from ..._small.multipliers import Multiplier
from ..protocol import Couplings
from . import kernel

# The cases in product.h.
_MOST_SHARING = 4
# What it costs to load an entry's neighbour, in products with it.
_LOAD_COST = 1.5
# The kernel looks so many rows ahead.
_LEAD = 8


@dataclass(frozen=True)
class Term:
    """A real matrix times `unit` times p(x), on one field. A complex matrix makes two."""

    multiplier: Multiplier
    field: int
    unit: complex


@dataclass(frozen=True)
class Patterns:
    """The kernel's `Pattern`s, and the terms in the order in which they number them."""

    structures: list[Any]
    terms: list[Term]
    bytes: int

    @classmethod
    def of(
        cls, system: NodalSystem, localised: Callable[[sparse.csr_matrix], sparse.csr_matrix]
    ) -> "Patterns":
        """Not collective: each rank groups the terms as suits its own rows."""
        terms: list[Term] = []
        structures, size = [], 0
        for field, part in enumerate(system.parts):
            for pattern, members in _groups(dict(_real_terms(part, field))):
                values = np.zeros((pattern.nnz, len(members)))
                for column, matrix in zip(values.T, members.values(), strict=True):
                    column[_within(pattern, matrix)] = matrix.data
                arrays = {
                    "starts": np.pad(pattern.indptr.astype(np.int64), (0, _LEAD), "edge"),
                    "columns": localised(pattern).indices.astype(np.int32, copy=False),
                    "values": values,
                }
                counts = {"terms": len(members), "first_term": len(terms), "field": field}
                structures.append(kernel.new("Pattern", **counts, **arrays))
                terms += members
                size += sum(array.nbytes for array in arrays.values())
        return cls(structures, terms, size)

    def coupled(self, couplings: Couplings, lanes: int, columns: int) -> dict[str, Any]:
        """The members of a `Sweep` that say how the terms' products are mixed."""
        matrices = [t.unit * couplings.get(t.multiplier, np.zeros((0, 1))) for t in self.terms]
        is_base = [
            not term.multiplier.axes and np.array_equal(G, np.eye(len(G)))
            for term, G in zip(self.terms, matrices, strict=True)
        ]
        return {
            "base_term": [*is_base, True].index(True),
            "couplings": [
                _coupling(*pair, lanes, columns) for pair in zip(self.terms, matrices, strict=True)
            ],
        }


def _real_terms(part: AffineOperator, field: int) -> Iterator[tuple[Term, sparse.csr_matrix]]:
    for key, matrix in part.items():
        units = (1, 1j) if np.iscomplexobj(matrix.data) else (1,)
        for unit in units:
            values = matrix.data.real if unit == 1 else matrix.data.imag
            if values.any():
                yield Term(key, field, unit), with_data(matrix, values)


def _groups(
    matrices: dict[Term, sparse.csr_matrix],
) -> list[tuple[sparse.csr_matrix, dict[Term, sparse.csr_matrix]]]:
    """Patterns, each with its terms. A term joins one if the loads saved outweigh the zeros."""
    groups: list[tuple[sparse.csr_matrix, dict[Term, sparse.csr_matrix]]] = []
    for term, matrix in sorted(matrices.items(), key=lambda item: -item[1].nnz):
        for k, (pattern, members) in enumerate(groups):
            count = len(members) + 1
            apart = pattern.nnz * (_LOAD_COST + count - 1) + matrix.nnz * (_LOAD_COST + 1)
            if count > _MOST_SHARING or pattern.nnz * (_LOAD_COST + count) > apart:
                continue
            joint = pattern_of([pattern, matrix], matrix.shape)
            if joint.nnz * (_LOAD_COST + count) <= apart:
                groups[k] = joint, members | {term: matrix}
                break
        else:
            groups.append((matrix, {term: matrix}))
    return groups


def _within(pattern: sparse.csr_matrix, matrix: sparse.csr_matrix) -> Any:
    """The matrix's entries among those of a pattern that holds them. Both have sorted rows."""
    if matrix.nnz == pattern.nnz:
        return slice(None)
    marks = [with_data(each, np.ones(each.nnz, np.int8)) for each in (pattern, matrix)]
    return (marks[0] + marks[1]).data == 2


def _coupling(term: Term, G: NDArray[Any], lanes: int, columns: int) -> Any:
    """The kernel's `Coupling` for results of up to so many columns.

    Each diagonal of G that passes through a register of the result is one shifted load.
    """
    real = on_real_pairs(G) if SCALAR.kind == "c" else G
    rows, sources = np.nonzero(real)
    span = real.shape[1] + lanes
    keys = rows // lanes * span + sources - rows % lanes + lanes
    loads, load_of_entry = np.unique(keys, return_inverse=True)
    weights = np.zeros((len(loads), lanes))
    weights[load_of_entry, rows % lanes] = real[rows, sources]
    starts = np.searchsorted(loads, np.arange(columns // lanes + 1) * span)
    return kernel.new(
        "Coupling",
        starts=starts.astype(np.int32),
        offsets=(loads % span - lanes).astype(np.int32),
        weights=weights,
        is_varying=bool(term.multiplier.axes),
    )
