"""Measure how errors grow, where the entries of the matrices prove nothing.

A few vectors that look like errors are carried along at a few values of ε, to a loose tolerance.
Each is the sum of noise, which finds any unstable mode, of the first segment's residual, and of
the solution. The probe keeps abreast of the run, so that a checkpoint holds both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.noise import noise
from ..._parallel.petsc import SCALAR
from ..._parallel.record import Record, Rows
from ..._small.cells import sample_cells
from ..._small.expansion import Nodes
from ..._small.families import Family
from .advance import Advance, Stops
from .engine import Engine
from .ledger import Rising, log_of
from .refusals import check_pace
from .state import State
from .stepper import Stepper


@dataclass
class Probe:
    families: tuple[Family, ...]
    # Values along each parameter, and vectors at each point.
    count: int
    copies: int
    # Each vector is divided by the largest norm that it has had, whose logarithm is in `logs`.
    state: State
    logs: NDArray[Any]
    stepper: Stepper

    @classmethod
    def after(cls, engine: Engine, first: Advance, stepper: Stepper) -> "Probe":
        """A probe at clock 0, made from the first segment while its basis lasts. Collective."""
        families, operator = first.state.expansion.families, engine.operator
        if engine.is_small:
            count, copies = {1: (9, 4), 2: (3, 4), 3: (2, 4)}.get(len(families), (2, 1))
        else:
            count, copies = 4 if len(families) == 1 and len(first.remainder.meaning) > 1 else 2, 1
        nodes = _nodes(families, count, copies)
        weights = np.ones(1) if operator.survey.weights is None else operator.survey.weights
        parts = [
            noise(engine.layout, len(nodes.points)) / weights[:, None],
            *(state.values_at(nodes.points) for state in (first.remainder, first.state)),
        ]
        array = _normalised(engine, nodes, sum(_normalised(engine, nodes, p) for p in parts))
        state = State(0.0, nodes, nodes.to_blocks(array).astype(SCALAR), 1.0)
        return cls(families, count, copies, state, np.zeros(len(nodes.points)), stepper)

    def advance(self, engine: Engine, end: float, gain: Rising) -> None:
        """Take one segment towards `end`, and enter the growth seen in `gain`. Collective."""
        nodes = self.state.meaning
        assert isinstance(nodes, Nodes)

        def within(start: float, stop: float) -> Sequence[float]:
            # A non-normal hump can come and go at any time scale.
            octaves = 0 if start else 12 if engine.is_small else 5
            early = 2.0 ** -np.arange(octaves, 1, -1)
            later = np.arange(1, 8) / 8 if engine.is_small else [0.25, 0.5, 0.75]
            return (start + (stop - start) * np.union1d(early, later)).tolist()

        # Noise has this much of each mode, and a mode that grows must not be lost.
        rate = np.full(len(nodes.points), min(0.1 / np.sqrt(engine.layout.size), 1e-3) / end)
        bare = replace(engine, source={}, outputs_transposed=None)
        advance = self.stepper.advance(bare, self.state, end, rate, Stops(within))
        highest = np.ones(len(nodes.points))
        states = [stop for stop in advance.stops if isinstance(stop, State)]
        for state in (*states, advance.state):
            norms = state.scale * nodes.norms(engine.operator.block_norms(state.array))
            highest = np.maximum(highest, norms)
            gain.extend(state.clock, self._on_cells(self.logs + log_of(highest)))
        self.logs = self.logs + np.log(highest)
        array = nodes.to_blocks(nodes.to_values(state.blocks) / highest)
        self.state = replace(state, array=array)
        # Noise has fast modes that the solution may lack.
        check_pace(state.clock, end, engine.operator.counts.steps, self.stepper.time_a_step)

    def _on_cells(self, logs: NDArray[Any]) -> NDArray[Any]:
        return (self._to_corners @ logs.reshape(-1, self.copies).max(axis=1)).max(axis=1)

    @cached_property
    def _to_corners(self) -> NDArray[Any]:
        """Interpolation, as cells by their corners by points."""
        corners = sample_cells(self.families, (0,) * len(self.families))
        weights = reduce(
            lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1),
            (
                family.interpolation(corners[..., axis].ravel(), self.count)
                for axis, family in enumerate(self.families)
            ),
        )
        return weights.reshape(len(corners), -1, weights.shape[1])

    def record(self) -> Record:
        state = self.state
        return {
            "count": self.count,
            "copies": self.copies,
            "clock": state.clock,
            "values": Rows(_nodes(self.families, self.count, self.copies).to_values(state.blocks)),
            "scale": state.scale,
            "logs": self.logs,
            "stepper": self.stepper.record(),
        }

    @classmethod
    def from_record(cls, record: Record, families: tuple[Family, ...]) -> "Probe":
        count, copies = record["count"], record["copies"]
        nodes = _nodes(families, count, copies)
        state = State(
            record["clock"], nodes, nodes.to_blocks(record["values"].local), record["scale"]
        )
        return cls(
            families, count, copies, state, record["logs"], Stepper.from_record(record["stepper"])
        )


def _nodes(families: tuple[Family, ...], count: int, copies: int) -> Nodes:
    return Nodes.spread(families, count, copies, real=SCALAR.kind != "c")


def _normalised(engine: Engine, nodes: Nodes, values: Any) -> NDArray[Any]:
    norms = nodes.norms(engine.operator.block_norms(nodes.to_blocks(values)))
    return values / np.where(norms > 0, norms, 1)
