"""Rational Arnoldi on Σ_p T_p(ε) u^(p) = f(ε), for any number of orders in ε about one centre.

With P = Σ σ^p T_p, a step maps the state x = u, or x = [u; u'], by σ(σ − G)⁻¹, where G generates
the motion. That takes one solve with P. In the Taylor basis P is block Toeplitz and lower
triangular, so its factors at the centre serve every degree, by forward substitution.

Degree 0 leads. Its vectors are held as coordinates in one orthonormal basis of displacements, as
in the two-level Arnoldi process of Lu, Su and Bai. Each higher degree repeats its steps, with its
coefficients of Gram-Schmidt, two rounds behind the degree below. So all solves of a round are
independent and form one block, and a degree that matters less has taken fewer steps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

# What is left of a vector below this share is rounding.
_NEGLIGIBLE = 1e-14
# Velocities count in units of this rate.
_RATE = 60.0
_LAG = 2


class Span(Protocol):
    """An orthonormal basis that grows."""

    def append(self, column: NDArray[Any]) -> NDArray[Any]:
        """Add what is new of a vector, and return its coordinates."""

    def expand(self, coordinates: NDArray[Any]) -> NDArray[Any]:
        """The vectors with these leading coordinates."""


class Pencil(Protocol):
    """Taylor coefficients at the centre, by their degree."""

    order: int
    # The highest degree of the T_p that is not zero.
    reach: int

    def start(self, degree: int) -> NDArray[Any]:
        """Of u(0) and any u'(0), as rows."""

    def loads(self, degree: int) -> NDArray[Any]:
        """Of each load, as rows."""

    def product(self, degree: int, blocks: Sequence[Any]) -> Any:
        """Σ_p T_p `blocks`[p], where None is zero."""


@dataclass(frozen=True)
class _Step:
    """How a vector was made: from a load or from an earlier vector; with neither, it is x(0)."""

    load: int | None = None
    parent: int | None = None


@dataclass
class _Degree:
    """The Taylor coefficients of one degree, by step."""

    states: list[NDArray[Any]] = field(default_factory=list)
    # The solutions before Gram-Schmidt, while a higher degree may need them.
    images: dict[int, NDArray[Any]] = field(default_factory=dict)


class RationalArnoldi:
    """One chain of steps from the initial state, and one from each load. Calls are collective.

    A round is `right_sides`, one solve with P, and `accept`. Processes with different shifts may
    share a span, but not their chains: a chain that had met a far shift would have lost digits.
    """

    def __init__(
        self, pencil: Pencil, span: Span, shift: float, loads: Sequence[int], degree: int = 0
    ) -> None:
        """`loads` are the numbers of those that are not zero, and `degree` is the highest."""
        self._pencil, self._span, self._shift = pencil, span, shift
        # Vectors by parts of the state by coordinates.
        self._vectors = np.zeros((0, pencil.order, 0))
        self._steps: list[tuple[_Step, NDArray[Any]]] = []
        self._degrees = [_Degree() for _ in range(degree + 1)]
        parts = [span.append(part) for part in pencil.start(0)]
        has_start = self._keep(_Step(), [parts[0], *(each / _RATE for each in parts[1:])])
        # The next step of each chain, and the steps that each round has kept.
        self._tips = [_Step(parent=0)] * has_start + [_Step(load=load) for load in loads]
        self._rounds: list[range] = []
        for k in range(1, (degree + 1) * has_start):
            self._orthogonalise(k, pencil.start(k) / _RATE ** np.arange(pencil.order)[:, None])

    @property
    def chains(self) -> int:
        return len(self._tips)

    @property
    def rounds(self) -> int:
        return len(self._rounds)

    def displacements(self) -> list[list[NDArray[Any]]]:
        """The Taylor coefficients of all displacements so far, by degree from 1 and by step."""
        return [[state[0] for state in each.states] for each in self._degrees[1:]]

    def right_sides(self) -> NDArray[Any]:
        """A column for each chain, and then those of the higher degrees."""
        parents = (step.parent is not None and self._lowest(step.parent) for step in self._tips)
        rights = [self._right(s, 0, [x], []) for s, x in zip(self._tips, parents, strict=True)]
        for degree, j in self._trailing():
            step, below = self._steps[j][0], range(min(degree, self._pencil.reach) + 1)
            levels = [self._degrees[degree - gap] for gap in below]
            own = [step.parent is not None and level.states[step.parent] for level in levels]
            rights.append(self._right(step, degree, own, [x.images[j] for x in levels[1:]]))
        return np.array(rights).T

    def accept(self, solutions: NDArray[Any]) -> None:
        first = len(self._steps)
        trailing = zip(list(self._trailing()), solutions.T[self.chains :], strict=True)
        for chain, (step, image) in enumerate(zip(self._tips, solutions.T, strict=False)):
            new = self._span.append(image)
            old = 0 if step.parent is None else _padded(self._vectors[step.parent, 0], len(new))
            if self._keep(step, self._state(new, old)):
                self._tips[chain] = _Step(parent=len(self._steps) - 1)
                self._remember(0, len(self._steps) - 1, image)
        for (degree, j), image in trailing:
            step, states = self._steps[j][0], self._degrees[degree].states
            old = 0 if step.parent is None else states[step.parent][0]
            self._orthogonalise(degree, np.array(self._state(image, old)))
            self._remember(degree, j, image)
        self._rounds.append(range(first, len(self._steps)))

    def _trailing(self) -> Iterator[tuple[int, int]]:
        """The degree and the step of each further column of this round."""
        for degree in range(1, min(len(self._degrees), self.rounds // _LAG + 1)):
            yield from ((degree, j) for j in self._rounds[-_LAG * degree])

    def _lowest(self, j: int) -> NDArray[Any]:
        """Degree 0 of a vector, in full."""
        return self._span.expand(self._vectors[j].T).T

    def _remember(self, degree: int, j: int, image: NDArray[Any]) -> None:
        if len(self._degrees) > 1:
            self._degrees[degree].images[j] = image.copy()
            if degree >= self._pencil.reach:
                del self._degrees[degree - self._pencil.reach].images[j]

    def _right(
        self, step: _Step, degree: int, parents: Sequence[Any], images: Sequence[NDArray[Any]]
    ) -> NDArray[Any]:
        """`parents` go down from this degree, and the step's own `images` from the one below."""
        pencil, shift = self._pencil, self._shift
        total = 0 if step.load is None else pencil.loads(degree)[step.load]
        for gap, parent in enumerate(parents):
            blocks: list[Any] = [None] * (pencil.order + 1)
            if step.parent is not None:
                u, *v = parent
                blocks[1:] = [shift * u, *(shift * (_RATE * each + shift * u) for each in v)]
            if gap:
                lower = images[gap - 1]
                blocks = [(0 if x is None else x) - shift**p * lower for p, x in enumerate(blocks)]
            if gap or step.parent is not None:
                total = total + pencil.product(gap, blocks)
        return np.asarray(total)

    def _state(self, image: NDArray[Any], old: Any) -> list[NDArray[Any]]:
        """The state whose displacement is `image`, if that of its parent is `old`."""
        return [image, *(self._shift / _RATE * (image - old) for _ in range(1, self._pencil.order))]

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
        if len(self._degrees) > 1:
            self._degrees[0].states.append(self._lowest(len(self._steps) - 1))
        return True

    def _orthogonalise(self, degree: int, state: NDArray[Any]) -> None:
        """Make the next vector of this degree as that of degree 0 was made."""
        states = self._degrees[degree].states
        *overlaps, norm = self._steps[len(states)][1]
        axpy, rest = get_blas_funcs("axpy", (state,)), state.ravel() / norm
        for overlap, known in zip(overlaps, states, strict=True):
            if rest.size:
                rest = axpy(known.ravel(), rest, a=-overlap / norm)
        states.append(rest.reshape(state.shape))


def _padded(array: NDArray[Any], width: int) -> NDArray[Any]:
    """With zeros up to this width along the last axis."""
    padded = np.zeros((*array.shape[:-1], width), array.dtype)
    padded[..., : array.shape[-1]] = array
    return padded
