"""What the segments of one run share: the operator, the source and the memory for a basis."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.build import build_operator
from ..._blocks.operator import Operator
from ..._blocks.vectors import Workspace
from ..._krylov.residual import ROUNDOFF
from ..._parallel.collective import largest
from ..._parallel.layout import Layout
from ..._polynomials.centring import centred
from ..._polynomials.ranges import Powers, largest_moduli
from ..problem import Problem, Settings
from .state import power_of_two

# Up to this many unknowns Python's overhead outweighs the sweeps, and thoroughness is free.
_SMALL = 1500


@dataclass
class Engine:
    operator: Operator
    workspace: Workspace
    # time_unit · M⁻¹ b, as a polynomial in x.
    source: dict[Powers, NDArray[Any]]
    # Its relative error.
    source_error: float
    # The bytes allowed on one rank, and how many of them are not the segment's to use.
    memory: int
    held: int = 0

    @property
    def layout(self) -> Layout:
        return self.operator.layout

    @property
    def is_small(self) -> bool:
        return self.layout.size <= _SMALL


def time_unit_of(t_end: float) -> float:
    """The unit that makes the clock end between 1 and 2, whatever the sign and size of t."""
    return (power_of_two(abs(t_end)) or 1.0) * (-1 if t_end < 0 else 1)


def operator_of(
    problem: Problem, settings: Settings, time_unit: float, *, balance: bool = True
) -> Operator:
    """Collective."""
    return build_operator(
        problem.layout,
        problem.matrices,
        problem.domain,
        mass=problem.mass,
        time_unit=time_unit,
        balance=balance,
        tuned=settings.tuned,
        options_prefix=settings.options_prefix,
    )


@contextmanager
def running(
    operator: Operator, problem: Problem, time_unit: float, memory: int
) -> Iterator[Engine]:
    """Collective."""
    with operator, Workspace(problem.layout, operator.halo_rows) as workspace:
        source = centred(problem.domain, problem.source, time_unit)
        source = {powers: operator.solve_mass(b) for powers, b in source.items()}
        yield Engine(operator, workspace, source, centring_error(problem, problem.source), memory)


def centring_error(problem: Problem, polynomial: dict[Powers, NDArray[Any]]) -> float:
    """The relative rounding in writing a polynomial in x, where terms may cancel. Collective."""
    if not any(map(any, polynomial)):
        return 0.0
    comm, reach = problem.layout.comm, largest_moduli(problem.domain)
    before = sum(largest(comm, abs(v)) * np.prod(np.power(reach, k)) for k, v in polynomial.items())
    after = sum(largest(comm, abs(v)) for v in centred(problem.domain, polynomial, 1.0).values())
    return float(8 * ROUNDOFF * before / after) if after else 0.0
