"""A constant and a linear term on one pattern, for a parameter that acts all over a grid.

The rows of a line then differ in their values at most, so the kernel keeps their offsets in
registers and loads each neighbour once for both terms.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .runs import Runs
from .stencils import Stencils

# The cases in joint_rows.h.
_ENTRIES = (3, 5, 6, 7)


@dataclass(frozen=True)
class Joint:
    # Each value holds the constant term's entry as its real part, and the other's as the imaginary.
    stencils: Stencils
    runs: Runs

    @classmethod
    def of(cls, constant: Stencils, linear: Stencils, tile: int) -> "Joint | None":
        """For real terms. None if it would serve no more than half of the rows."""
        rows, counts = len(constant.kinds), np.diff(constant.starts)
        is_coupled = np.diff(linear.starts)[linear.kinds] > 0
        if 2 * np.sum(is_coupled & (counts[constant.kinds] <= max(_ENTRIES))) <= rows:
            return None
        stencils = _joined(constant, linear)
        is_short = np.isin(np.diff(stencils.starts), _ENTRIES)
        patterns = np.where(is_short, stencils.patterns(), -1)[stencils.kinds]
        runs = Runs.of_kinds(np.where(is_coupled, patterns, -1), tile)
        return cls(stencils, runs) if 2 * runs.rows > rows else None


def _joined(constant: Stencils, linear: Stencils) -> Stencils:
    pairs = constant.kinds * np.int64(len(linear.starts)) + linear.kinds
    _, firsts, kinds = np.unique(pairs, return_index=True, return_inverse=True)
    reach = int(max(abs(term.offsets).max(initial=0) for term in (constant, linear)))
    parts = []
    for term, unit in ((constant, 1), (linear, 1j)):
        starts, offsets, values = term.taken(term.kinds[firsts])
        entries = unit * values, offsets + np.int64(reach), starts
        parts.append(sparse.csr_matrix(entries, (len(firsts), 2 * reach + 1)))
    both = (parts[0] + parts[1]).sorted_indices()
    offsets = (both.indices - reach).astype(np.int32)
    return Stencils(kinds.astype(np.int32), both.indptr.astype(np.int64), offsets, both.data)
