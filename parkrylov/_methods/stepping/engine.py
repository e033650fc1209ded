"""What the segments of one run share: the operator, the source and the memory for a basis."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._blocks.build import build_operator
from ..._blocks.operator import Operator
from ..._blocks.survey import Weighting
from ..._blocks.vectors import Workspace
from ..._krylov.residual import ROUNDOFF
from ..._parallel.collective import largest
from ..._parallel.layout import Layout
from ..._problem.problem import Problem, Settings
from ..._problem.unsupported import refuse_forms
from ..._small.centring import centred
from ..._small.ranges import Powers, largest_moduli
from .state import State, power_of_two

# Up to this many unknowns Python's overhead outweighs the sweeps, and thoroughness is free.
_SMALL = 1500


@dataclass(frozen=True)
class Origin:
    """Where a segment starts. Its basis times `scale` gives the state; `source` is scaled so."""

    state: State
    scale: float
    source: NDArray[Any] | None
    # Of the state's array.
    block_norms: NDArray[Any]

    @property
    def factor(self) -> float:
        """From the state's array to the first vector."""
        return self.state.scale / self.scale if self.scale else 0.0


@dataclass
class Engine:
    operator: Operator
    workspace: Workspace
    # For a leap's second vector and its last state, so that each can be replaced by a wider one.
    spares: tuple[Workspace, ...]
    # time_unit · M⁻¹ b, as a polynomial in x.
    source: dict[Powers, NDArray[Any]]
    # Its relative error.
    source_error: float
    outputs_transposed: sparse.csr_matrix | None
    # The bytes allowed on one rank, and how many of them are not the segment's to use.
    memory: int
    held: int = 0
    # By panel, for the stills of one leap after another.
    stashes: dict[int, NDArray[Any]] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.operator.layout

    @property
    def is_small(self) -> bool:
        return self.layout.size <= _SMALL

    @property
    def touched_bytes(self) -> int:
        """Of all workspaces."""
        return sum(space.touched_bytes for space in (self.workspace, *self.spares))

    def release_spares(self) -> None:
        self.stashes.clear()
        for spare in self.spares:
            spare.reset(0, 0)

    def origin(self, state: State) -> Origin:
        """Collective."""
        norms = self.operator.block_norms(state.blocks)
        scale = state.scale * np.linalg.norm(norms)
        if not self.source:
            return Origin(state, float(scale), None, norms)
        forcing = State.of_polynomial(self.layout, self.source, state.meaning)
        # The source sets the scale where it soon outweighs the state.
        scale = max(scale, forcing.scale * np.linalg.norm(self.operator.block_norms(forcing.array)))
        source = forcing.array * (forcing.scale / (scale or 1))
        return Origin(state, float(scale), source, norms)


def time_unit_of(t_end: float) -> float:
    """The unit that makes the clock end between 1 and 2, whatever the sign and size of t."""
    return (power_of_two(abs(t_end)) or 1.0) * (-1 if t_end < 0 else 1)


def operator_of(
    problem: Problem, settings: Settings, time_unit: float, weighting: Weighting = Weighting.ENERGY
) -> Operator:
    """Collective."""
    refuse_forms(problem, "Krylov", "order", "inputs", "mass", "coefficients")
    return build_operator(
        problem.layout,
        problem.matrices,
        problem.domain,
        mass=problem.constant_mass,
        time_unit=time_unit,
        weighting=weighting,
        tuned=settings.tuned,
        options_prefix=settings.options_prefix,
    )


@contextmanager
def running(
    operator: Operator, problem: Problem, time_unit: float, memory: int
) -> Iterator[Engine]:
    """Collective."""
    workspace, *spares = (Workspace(problem.layout, operator.halo_rows) for _ in range(3))
    with operator, workspace, spares[0], spares[1]:
        source = centred(problem.domain, problem.source, time_unit)
        source = {powers: operator.solve_mass(b) for powers, b in source.items()}
        error = centring_error(problem, problem.source)
        outputs = problem.outputs_transposed
        yield Engine(operator, workspace, tuple(spares), source, error, outputs, memory)


def centring_error(problem: Problem, polynomial: Any) -> float:
    """The relative rounding in writing a polynomial in x, where terms may cancel. Collective."""
    if not any(map(any, polynomial)):
        return 0.0
    comm, reach = problem.layout.comm, largest_moduli(problem.domain)
    before = sum(largest(comm, abs(v)) * np.prod(np.power(reach, k)) for k, v in polynomial.items())
    after = sum(largest(comm, abs(v)) for v in centred(problem.domain, polynomial, 1.0).values())
    return float(8 * ROUNDOFF * before / after) if after else 0.0
