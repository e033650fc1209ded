"""Measure how errors grow, where the entries of the matrices prove nothing.

A few vectors that look like errors are carried along at a few values of ε, to a loose tolerance.
Each is the sum of noise, which finds any unstable mode, of the first segment's residual, and of
the solution. They keep abreast of the run, so that a checkpoint holds both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.noise import noise
from ..._parallel.petsc import SCALAR
from ..._parallel.record import Record
from ..._results.stepping.errors import RunningMaximum, log_of
from ..._small.cells import sample_cells
from ..._small.expansion import Nodes
from ..._small.families import Family
from .context import Context
from .controller import Controller
from .refusals import check_pace
from .state import State, as_rows, from_rows
from .step import Goal, Segment


@dataclass
class GrowthEstimator:
    families: tuple[Family, ...]
    # Values along each parameter, and vectors at each point.
    count: int
    copies: int
    # Each vector is divided by the largest norm that it has had, whose logarithm is in `logs`.
    state: State
    logs: NDArray[Any]
    controller: Controller | None = None

    @classmethod
    def after(cls, context: Context, first: Segment) -> "GrowthEstimator":
        """An estimator at τ = 0, made from the first segment while its basis lasts. Collective."""
        families, residual = context.families, first.residual()
        if context.is_small:
            count, copies = {1: (9, 4), 2: (3, 4), 3: (2, 4)}.get(len(families), (2, 1))
        else:
            count, copies = 4 if len(families) == 1 and len(residual.space) > 1 else 2, 1
        nodes, weights = _nodes(families, count, copies), context.backend.bounds.weights

        def normalised(values: Any) -> NDArray[Any]:
            norms = nodes.norms(context.block_norms(nodes.to_blocks(values)))
            return values / np.where(norms > 0, norms, 1)

        parts = [
            noise(context.layout, len(nodes.points)) / (1 if weights is None else weights[:, None]),
            *(state.values_at(nodes.points) for state in (residual, first.state)),
        ]
        if context.fields == 2:
            # A smooth error in the velocity moves the positions most.
            parts.append(np.kron(parts[-1][::2], [[0], [1]]))
        state = State.of(0.0, nodes, nodes.to_blocks(normalised(sum(map(normalised, parts)))), 1.0)
        return cls(families, count, copies, state, np.zeros(len(nodes.points)))

    def follow(
        self, context: Context, like: Controller, tau: float, end: float, gain: RunningMaximum
    ) -> None:
        """Go at least as far as τ towards the end, and enter the growth in `gain`. Collective."""
        nodes, controller = self._nodes, self.controller or like.copy()
        self.controller = controller

        def stops(start: float, stop: float) -> Sequence[float]:
            # A non-normal hump can come and go at any time scale.
            octaves = 0 if start else 12 if context.is_small else 5
            early = 2.0 ** -np.arange(octaves, 1, -1)
            later = np.arange(1, 8) / 8 if context.is_small else [0.25, 0.5, 0.75]
            return (start + (stop - start) * np.union1d(early, later)).tolist()

        # Noise has this much of each mode, and a mode that grows must not be lost.
        rate = np.full(len(nodes.points), min(0.1 / np.sqrt(context.layout.size), 1e-3) / end)
        while self.state.tau < tau:
            segment = controller.advance(
                context, self.state, Goal(end, rate, stops, is_forced=False)
            )
            highest = np.ones(len(nodes.points))
            for state in (*segment.stops, segment.state):
                highest = np.maximum(highest, state.scale * nodes.norms(_norms(context, state)))
                gain.extend(state.tau, self._on_cells(self.logs + log_of(highest)))
            self.logs = self.logs + np.log(highest)
            blocks = nodes.to_blocks(nodes.to_values(state.array) / highest)
            self.state = State.of(state.tau, nodes, blocks, state.scale)
            # Noise has fast modes that the solution may lack.
            check_pace(state.tau, end, context.backend.counts.steps, controller.pace)

    def record(self, fields: int) -> Record:
        return {
            "count": self.count,
            "copies": self.copies,
            "tau": self.state.tau,
            "values": as_rows(self._nodes.to_values(self.state.array), fields),
            "scale": self.state.scale,
            "logs": self.logs,
        }

    @classmethod
    def from_record(
        cls, record: Record, families: tuple[Family, ...], fields: int
    ) -> "GrowthEstimator":
        count, copies = record["count"], record["copies"]
        nodes = _nodes(families, count, copies)
        blocks = nodes.to_blocks(from_rows(record["values"], fields))
        state = State.of(record["tau"], nodes, blocks, record["scale"])
        return cls(families, count, copies, state, record["logs"])

    @cached_property
    def _nodes(self) -> Nodes:
        return _nodes(self.families, self.count, self.copies)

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


def _norms(context: Context, state: State) -> NDArray[Any]:
    """By blocks. The promise of a second-order problem is of the positions alone."""
    if context.fields == 1:
        return context.block_norms(state.array)
    return np.sqrt(context.gram(state.array).diagonal().real)


def _nodes(families: tuple[Family, ...], count: int, copies: int) -> Nodes:
    return Nodes.spread(families, count, copies, real=SCALAR.kind != "c")
