"""Measure how errors grow, where the entries of the matrices prove nothing.

Vectors that look like errors are carried along at values of ε all over the range, to a loose
tolerance. Each is the sum of noise, which finds any unstable mode, of the first segment's residual,
of the solution, and of a constant, which is near the softest mode of many models. They keep abreast
of the run, so that a checkpoint holds both.

Noise holds only 1/√n of a mode, and hides that much of its growth. So vectors that have grown are
carried over the span once more, now that they point the way of that mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._parallel.noise import noise
from ..._parallel.petsc import SCALAR
from ..._parallel.record import Record
from ..._results.stepping.errors import CommittedErrors, RunningMaximum, log_of
from ..._small.cells import sample_cells
from ..._small.expansion import Nodes
from ..._small.families import Family
from .context import Context
from .controller import Controller
from .refusals import check_pace
from .state import State, as_rows, from_rows
from .step import Goal, Segment

# By the number of parameters, the most values along each: on a small problem, and on a large one.
_MOST_VALUES = {1: (48, 32), 2: (7, 5), 3: (4, 3), 4: (3, 2)}
_FEWEST_VALUES = 8
# A vector has grown if it ends so far above its least norm.
_GROWN = 1.5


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
    # For each vector, the logarithm of its least norm so far, in the back end's norm.
    least: Any = 0.0

    @classmethod
    def after(cls, context: Context, first: Segment) -> "GrowthEstimator":
        """An estimator at τ = 0, made from the first segment while its basis lasts. Collective."""
        families, residual = context.families, first.residual()
        count, copies = _values_along_each(context), 1 + (context.is_small and len(families) < 4)
        nodes, weights = _nodes(families, count, copies), context.backend.bounds.weights

        def normalised(values: Any) -> NDArray[Any]:
            norms = nodes.norms(context.block_norms(nodes.to_blocks(values)))
            return values / np.where(norms > 0, norms, 1)

        plain = [noise(context.layout, len(nodes.points))]
        # A wave's drift is allowed for anyway.
        plain += [np.ones_like(plain[0])] * (not context.backend.bounds.growth.slope)
        parts = [each / (1 if weights is None else weights[:, None]) for each in plain]
        parts += [state.values_at(nodes.points) for state in (residual, first.state)]
        if context.fields == 2:
            # A smooth error in the velocity moves the positions most.
            parts.append(np.kron(parts[-1][::2], [[0], [1]]))
        state = State.of(0.0, nodes, nodes.to_blocks(normalised(sum(map(normalised, parts)))), 1.0)
        return cls(families, count, copies, state, np.zeros(len(nodes.points)))

    def follow(
        self, context: Context, like: Controller, tau: float, end: float, errors: CommittedErrors
    ) -> None:
        """Go at least as far as τ towards the end, and enter the growth in `errors`. Collective."""
        if self.state.tau >= tau:
            return
        self.controller = self.controller or like.copy()
        self._advance(context, tau, end, errors.gain)
        if self.state.tau < end:
            return
        norms = self._weighted_norms(context, self.state)
        # The norm of a wave's vectors swings. Its drift covers that.
        swing = context.backend.bounds.growth.drift(end) + np.log(_GROWN)
        if context.agreed(np.any(self.logs + log_of(norms) > self.least + swing)):
            values = self._nodes.to_values(self.state.array) / np.where(norms > 0, norms, 1)
            state = State.of(0.0, self._nodes, self._nodes.to_blocks(values), self.state.scale)
            again = replace(self, state=state, logs=0 * self.logs)
            seen = RunningMaximum(np.zeros(1), 0 * errors.gain.logs[:1])
            again._advance(context, end, end, seen)
            seen.raise_to(errors.aligned_gain or seen)
            errors.aligned_gain = seen

    def _advance(self, context: Context, tau: float, end: float, gain: RunningMaximum) -> None:
        nodes, controller = self._nodes, self.controller
        assert controller is not None

        def stops(start: float, stop: float) -> Sequence[float]:
            # A non-normal hump can come and go at any time scale.
            octaves = 0 if start else 12 if context.is_small else 5
            early = 2.0 ** -np.arange(octaves, 1, -1)
            later = np.arange(1, 8) / 8 if context.is_small else [0.25, 0.5, 0.75]
            times = start + (stop - start) * np.union1d(early, later)
            return [] if context.backend.bounds.is_convex else times.tolist()

        # Noise has this much of each mode, and a mode that grows must not be lost.
        rate = np.full(len(nodes.points), min(0.1 / np.sqrt(context.layout.size), 1e-3) / end)
        while self.state.tau < tau:
            goal = Goal(end, rate, stops, is_forced=False)
            segment, highest = controller.advance(context, self.state, goal), np.ones(len(rate))
            for state in (*segment.stops, segment.state):
                norms = self._weighted_norms(context, state)
                self.least = np.minimum(self.least, self.logs + log_of(np.maximum(norms, rate)))
                highest = np.maximum(highest, norms)
                # It is the 2-norm of u that counts.
                plain = state.scale * nodes.norms(context.plain_norms(state.array))
                gain.extend(state.tau, self._on_cells(np.maximum(self.logs + log_of(plain), 0)))
            self.logs = self.logs + np.log(highest)
            blocks = nodes.to_blocks(nodes.to_values(state.array) / highest)
            self.state = State.of(state.tau, nodes, blocks, state.scale)
            # Noise has fast modes that the solution may lack.
            check_pace(state.tau, end, context.backend.counts.steps, controller.pace)

    def _weighted_norms(self, context: Context, state: State) -> NDArray[Any]:
        return state.scale * self._nodes.norms(context.block_norms(state.array))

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


def _values_along_each(context: Context) -> int:
    """Enough to find growth in a narrow window, whose width falls like the root of t ‖dL/dx‖."""
    backend, dimension = context.backend, len(context.families)
    if not backend.varying or (backend.bounds.is_convex and max(map(sum, backend.reach)) == 1):
        return 2
    most = _MOST_VALUES.get(dimension, (2, 2))[not context.is_small]
    needed = _FEWEST_VALUES * np.ceil(2 * np.sqrt(backend.variation) / _FEWEST_VALUES)
    return int(min(max(needed, _FEWEST_VALUES), most))


def _nodes(families: tuple[Family, ...], count: int, copies: int) -> Nodes:
    return Nodes.spread(families, count, copies, real=SCALAR.kind != "c")
