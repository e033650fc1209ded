"""Rational Arnoldi on Σ_p T_p(ε) u^(p) = f(ε), for any number of orders in ε about one centre.

With P = Σ σ^p T_p, a step maps the state x = u, or x = [u; u'], by σ(σ − G)⁻¹, where G generates
the motion. That takes one solve with P. In the Taylor basis P is block Toeplitz and lower
triangular, so its factors at the centre serve every order, by forward substitution.

Order 0 comes first. Its vectors are held as coordinates in one orthonormal basis of displacements,
as in the two-level Arnoldi process of Lu, Su and Bai. The higher orders repeat its steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

# What is left of a vector below this share is rounding.
_NEGLIGIBLE = 1e-14
# Velocities count in units of this rate.
_RATE = 60.0


class Span(Protocol):
    """An orthonormal basis that grows."""

    def append(self, column: NDArray[Any]) -> NDArray[Any]:
        """Add what is new of a vector, and return its coordinates."""

    def expand(self, coordinates: NDArray[Any]) -> NDArray[Any]:
        """The vectors with these leading coordinates."""


class Pencil(Protocol):
    """Taylor coefficients at the centre, each of some degree along one axis."""

    order: int

    def start(self, axis: int, degree: int) -> NDArray[Any]:
        """Of u(0) and any u'(0), as rows."""

    def loads(self, axis: int, degree: int) -> NDArray[Any]:
        """Of each load, as rows."""

    def product(self, axis: int, degree: int, blocks: Sequence[Any]) -> Any:
        """Σ_p T_p `blocks`[p], where None is zero."""

    def solve(self, jobs: Sequence[tuple[float, NDArray[Any]]]) -> list[NDArray[Any]]:
        """P⁻¹ at the centre, for each shift and its block."""

    def summed(self, local: NDArray[Any]) -> NDArray[Any]:
        """The sum over the ranks."""


@dataclass(frozen=True)
class _Step:
    """How a vector was made: from a load or from an earlier vector; with neither, it is x(0)."""

    shift: float = 0.0
    load: int | None = None
    parent: int | None = None


class RationalArnoldi:
    """One chain of steps from the initial state, and one from each load. Calls are collective."""

    def __init__(self, pencil: Pencil, span: Span, loads: Sequence[int]) -> None:
        """`loads` are the numbers of those that are not zero."""
        self._pencil, self._span = pencil, span
        # Vectors by parts of the state by coordinates.
        self._vectors = np.zeros((0, pencil.order, 0))
        self._steps: list[tuple[_Step, NDArray[Any]]] = []
        self._met: set[float] = set()
        parts = [span.append(part) for part in pencil.start(0, 0)]
        has_start = self._keep(_Step(), [parts[0], *(each / _RATE for each in parts[1:])])
        self._roots = [(None, 0)] * has_start + [(load, None) for load in loads]
        self._tips: list[tuple[int | None, int | None]] = list(self._roots)

    @property
    def chains(self) -> int:
        return len(self._roots)

    @property
    def shifts(self) -> set[float]:
        return self._met

    def step(self, shifts: Sequence[float]) -> None:
        """Apply each shift to the newest vector of each chain, or at its first turn to the root.

        All shifts get the same vectors. If each went on from its own, rounding would cost digits.
        """
        plans = [
            [
                _Step(shift, *origin)
                for origin in (self._tips if shift in self._met else self._roots)
            ]
            for shift in shifts
        ]
        self._met.update(shifts)
        parents = {step.parent for plan in plans for step in plan} - {None}
        states = {k: self._span.expand(self._vectors[k].T).T for k in parents}

        def right(step: _Step) -> NDArray[Any]:
            return self._right(step, 0, [states.get(step.parent)], [])

        jobs = [(plan[0].shift, np.array(list(map(right, plan))).T) for plan in plans]
        for plan, images in zip(plans, self._pencil.solve(jobs), strict=True):
            for chain, (step, image) in enumerate(zip(plan, images.T, strict=True)):
                new = self._span.append(image)
                old = 0 if step.parent is None else _padded(self._vectors[step.parent, 0], len(new))
                if self._keep(step, self._state(step, new, old)):
                    self._tips[chain] = None, len(self._steps) - 1

    def higher_orders(self, axes: Sequence[int], degree: int) -> NDArray[Any]:
        """The Taylor coefficients of all displacements, of the degrees from 1 on, as columns.

        Degree i of step j needs only lower degrees of that step and earlier steps, so each
        anti-diagonal is one block solve. The coefficients of Gram-Schmidt depend on ε too, such
        that the higher degrees stay orthogonal to degree 0; else they would grow out of hand.
        """
        count, order = len(self._steps), self._pencil.order
        lowest = self._span.expand(self._vectors.reshape(count * order, -1).T).T
        lowest = lowest.reshape(count, order, -1)
        higher = np.zeros((len(axes), degree, *lowest.shape), lowest.dtype)
        blocks = [[lowest, *each] for each in higher]
        columns = [[[column] for _, column in self._steps] for _ in axes]
        # The solutions before Gram-Schmidt, for the steps that are under way.
        images: dict[tuple[int, int], list[NDArray[Any]]] = {}
        for diagonal in range(1, count + degree):
            rights: dict[float, dict[tuple[int, int, int], NDArray[Any]]] = {}
            degrees = range(max(1, diagonal - count + 1), min(degree, diagonal) + 1)
            for (ray, axis), i in product(enumerate(axes), degrees):
                j = diagonal - i
                step, column = self._steps[j]
                if i == 1:
                    images[ray, j] = [column @ lowest[: j + 1, 0]]
                parents = [step.parent is not None and q[step.parent] for q in blocks[ray][: i + 1]]
                if step.shift:
                    right = self._right(step, axis, parents, images[ray, j])
                    rights.setdefault(step.shift, {})[ray, i, j] = right
                else:
                    state = self._pencil.start(axis, i) / _RATE ** np.arange(order)[:, None]
                    self._orthogonalise(blocks[ray], columns[ray][j], j, state)
            jobs = [(shift, np.array(list(each.values())).T) for shift, each in rights.items()]
            for each, solved in zip(rights.values(), self._pencil.solve(jobs), strict=True):
                for (ray, i, j), image in zip(each, solved.T, strict=True):
                    step = self._steps[j][0]
                    old = 0 if step.parent is None else blocks[ray][i][step.parent, 0]
                    state = np.array(self._state(step, image, old))
                    self._orthogonalise(blocks[ray], columns[ray][j], j, state)
                    images[ray, j] = [*images[ray, j], image] if i < degree else []
        return higher[:, :, :, 0].reshape(len(axes) * degree * count, -1).T

    def _right(
        self, step: _Step, axis: int, parents: Sequence[Any], images: Sequence[NDArray[Any]]
    ) -> NDArray[Any]:
        """The right-hand side for the degree after those of `images`, from those of the parent."""
        pencil, shift, degree = self._pencil, step.shift, len(images)
        total = 0 if step.load is None else pencil.loads(axis, degree)[step.load]
        for gap in range(degree + 1):
            blocks: list[Any] = [None] * (pencil.order + 1)
            if step.parent is not None:
                u, *v = parents[degree - gap]
                blocks[1:] = [shift * u, *(shift * (_RATE * each + shift * u) for each in v)]
            if gap:
                lower = images[degree - gap]
                blocks = [(0 if x is None else x) - shift**p * lower for p, x in enumerate(blocks)]
            if gap or step.parent is not None:
                total = total + pencil.product(axis, gap, blocks)
        return np.asarray(total)

    def _state(self, step: _Step, image: NDArray[Any], old: Any) -> list[NDArray[Any]]:
        """The state whose displacement is `image`, if that of its parent is `old`."""
        return [image, *(step.shift / _RATE * (image - old) for _ in range(1, self._pencil.order))]

    def _keep(self, step: _Step, parts: list[NDArray[Any]]) -> bool:
        """Add the new part of a state in coordinates, unless that is mere rounding."""
        width = max(self._vectors.shape[2], *map(len, parts))
        known = _padded(self._vectors, width).reshape(len(self._steps), len(parts) * width)
        new = np.concatenate([_padded(part, width) for part in parts])
        size, column = np.linalg.norm(new), np.zeros(len(known))
        for _ in range(2):
            overlaps = known.conj() @ new
            new, column = new - overlaps @ known, column + overlaps
        if not (left := np.linalg.norm(new)) > _NEGLIGIBLE * size:
            return False
        self._steps.append((step, np.append(column, left)))
        self._vectors = np.vstack([known, new / left]).reshape(-1, len(parts), width)
        return True

    def _orthogonalise(
        self, blocks: list[NDArray[Any]], columns: list[NDArray[Any]], j: int, state: NDArray[Any]
    ) -> None:
        """Set the next degree of vector j, such that Q(ε) h(ε) is the state to that degree."""
        degree = len(columns)
        known = [each[: j + 1].reshape(j + 1, state.size) for each in blocks]
        rest = state.ravel() - sum(h @ known[degree - gap] for gap, h in enumerate(columns))
        columns.append(self._pencil.summed((known[0] @ rest.conj()).conj()))
        blocks[degree][j] = (rest - columns[-1] @ known[0]).reshape(state.shape) / columns[0][-1]


def _padded(array: NDArray[Any], width: int) -> NDArray[Any]:
    """With zeros up to this width along the last axis."""
    padded = np.zeros((*array.shape[:-1], width), array.dtype)
    padded[..., : array.shape[-1]] = array
    return padded
