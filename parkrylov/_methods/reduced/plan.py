"""Which linear solvers to try, and on which groups of ranks."""

from dataclasses import dataclass

import numpy as np

from ..._linalg import options
from ..._linalg.fill import MOST_ROWS, NARROW, bandwidth, factor_bytes
from ..._linalg.options import Options
from ..._parallel.petsc import SCALAR
from .sums import AssembledSums
from .system import System

# A run seldom has more factorisations to work with at a time.
_MOST_GROUPS = 4


@dataclass(frozen=True)
class Plan:
    # The first rank of each group, and the end of the last.
    cuts: list[int]
    # For the pencil and for M, the best first.
    choices: list[Options]
    mass_choices: list[Options]
    # For the pencil, if its factors turn out too large.
    lean_choices: list[Options]
    # Whether the factors have wide fronts, as in 3D, and so cost as much as many block solves.
    is_wide: bool = False
    # What they will take on each rank of a group, at most.
    factor_bytes: int = 0
    # Whether it iterates only for want of memory.
    is_lean: bool = False


def plan_for(system: System, prefix: str, room: int) -> Plan:
    """`room` is the bytes that solvers may take on each rank. Collective."""
    layout, ranks, sums = system.layout, system.comm.size, system.sums
    if not isinstance(sums, AssembledSums):
        plain = [options.ITERATIVE | {"pc_type": "none"}]
        return Plan([0, ranks], plain, plain, [])
    if given := options.given_options(prefix):
        return Plan([0, ranks], given, given, [])
    symmetric = all(system.hermitian) and SCALAR.kind != "c"
    width = bandwidth(layout, sums.pattern)
    narrow, lean = width <= NARROW, options.multigrid_options(symmetric)
    needed = factor_bytes(layout, sums.pattern, width, symmetric, room)
    jacobi = options.jacobi_options(symmetric)
    if needed > ranks * room and layout.size > NARROW:
        return Plan([0, ranks], lean, [jacobi, *lean], [], is_lean=True)
    # The fewest ranks that can share a matrix and its factors.
    fewest = int(np.ceil(max(needed / max(room, 1), layout.size / MOST_ROWS, 1)))
    if (narrow and fewest == 1) or not options.has_parallel_factors():
        count = ranks
    else:
        count = int(np.clip(ranks // fewest, 1, _MOST_GROUPS))
    # Groups of one rank take other solvers than larger ones, so the two kinds are not mixed.
    cuts = (np.arange(count + 1) * (ranks // count)).tolist()
    cuts[-1] = ranks if ranks // count > 1 else count
    direct = options.direct_options(
        symmetric, alone=cuts[1] == 1, narrow=narrow, saddle_point=system.has_multipliers
    )
    if cuts[1] == 1 and fewest > 1 and ranks > 1 and layout.size > NARROW:
        # Without a parallel factorisation, one rank would have to hold it all.
        return Plan([0, ranks], lean, [jacobi, *lean], [], is_lean=True)
    return Plan(
        cuts, direct, [jacobi] * (not narrow) + direct, lean, not narrow, int(needed / cuts[1])
    )
