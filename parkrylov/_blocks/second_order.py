"""Recognise u' = r v, v' = K u + C v, with each position u next to its velocity v.

If C is diagonal, two products with such a matrix reach no farther than one. So a leap takes them
in one sweep, as *twin steps*.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._parallel.layout import Layout
from .._small.ranges import Powers
from .rows import rows_of

# Twin steps are slow on a node where a parameter acts.
_MOST_COUPLED = 0.25


@dataclass(frozen=True)
class SecondOrder:
    """A *node* is an even row and the next. The parameters act within nodes, on the velocity."""

    # Which of a node's rows is the position, 0 or 1.
    position: int
    rate: float
    # The largest share of a rank's nodes on which a parameter acts.
    coupled: float

    @property
    def suits_twins(self) -> bool:
        return self.coupled <= _MOST_COUPLED

    @classmethod
    def of(cls, layout: Layout, terms: dict[Powers, sparse.csr_matrix]) -> "SecondOrder | None":
        """Collective."""
        if not terms or any(min(terms)) or any(start % 2 for start in layout.starts):
            return None
        for position in (0, 1):
            own = _on_this_rank(layout, terms, position) if layout.local_size else ()
            found = [each for each in layout.comm.allgather(own) if each != ()]
            if None not in found and len({rate for rate, _ in found}) == 1:
                return cls(position, *max(found))
        return None


def _on_this_rank(
    layout: Layout, terms: dict[Powers, sparse.csr_matrix], position: int
) -> tuple[float, float] | None:
    """The rate and the coupled share."""
    constant, *others = (terms[powers] for powers in sorted(terms))
    velocities = np.arange(layout.owned.start, layout.owned.stop)[1 - position :: 2]
    if np.any(np.diff(constant.indptr)[position::2] != 1):
        return None
    firsts = constant.indptr[position:-1:2]
    rates = constant.data[firsts]
    if np.any(constant.indices[firsts] != velocities) or np.any(rates != rates[0]):
        return None
    damped = np.flatnonzero(constant.indices & 1 != position)
    if len(damped) > len(firsts):
        rows = layout.owned.start + rows_of(constant, damped)
        if np.any(rows >> 1 != constant.indices[damped] >> 1):
            return None
    is_coupled = np.zeros(len(firsts), bool)
    for term in others:
        rows = layout.owned.start + rows_of(term, np.arange(term.nnz))
        if np.any(rows & 1 == position) or np.any(rows >> 1 != term.indices >> 1):
            return None
        is_coupled[(rows - layout.owned.start) >> 1] = True
    if any(np.iscomplexobj(term.data) and term.data.imag.any() for term in terms.values()):
        return None
    return float(rates[0].real), float(is_coupled.mean())
