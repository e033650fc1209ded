"""The vectors of a problem as blocks: the initial value, and the loads M⁻¹b(x) g(τ). Collective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.protocol import Backend
from ..._errors import ComputationError
from ..._krylov.residual import IN_THE_SUM
from ..._parallel.collective import largest
from ..._parallel.petsc import SCALAR
from ..._problem.affine import AffineOperator
from ..._problem.fitting import Fits
from ..._problem.scales import power_of_two
from ..._small.expansion import Expansion
from ..._small.gram import squares_of
from ..._small.signals import Signal
from .active_set import MOST_BLOCKS
from .state import State

# M(x)⁻¹b is looked at so many layers beyond its last large block, which is at least this large.
_LAYERS, _SMALLEST_BLOCK = 4, 1e-14


@dataclass(frozen=True)
class Load:
    """A vector times a signal in τ, or with none, times 1."""

    vector: State
    signal: Signal | None
    # In the back end's norm, at any x: the most that the vector can be, and be off.
    size: float
    error: float

    def area(self, taus: NDArray[Any]) -> NDArray[Any]:
        """∫|g| up to each time."""
        return self.signal.area(self.signal.snapped(taus)) if self.signal else taus

    def errors(self, taus: NDArray[Any]) -> NDArray[Any]:
        """∫ of its distance from the user's load, up to each time."""
        misfits = self.size * self.signal.error(taus) if self.signal else 0.0
        return self.error * self.area(taus) + misfits

    @cached_property
    def peak(self) -> tuple[float, float]:
        """The largest |g| but for impulses, and when it has last been half that in its lobe."""
        assert self.signal
        edges = self.signal.edges
        taus = (edges[:-1, None] + np.outer(np.diff(edges), np.arange(1, 9) / 8)).ravel()
        values = abs(self.signal.values(taus.clip(0, edges[-1]), "left"))
        first = int(values.argmax())
        count = np.append(values[first:] < values[first] / 2, True).argmax()
        return float(values[first]), float(taus[first + count - 1])


def expanded(
    backend: Backend, fits: Fits, terms: AffineOperator[Any], accuracy: float = 0.0
) -> tuple[State, float]:
    """The vector at τ = 0, and the relative error of its fits and of their sum."""
    layout, centred = backend.layout, fits.centred(terms, accuracy=accuracy)
    one = Expansion.spanning(fits.families, [])
    expansion = one.joined(index for key in centred for index in key.polynomial)
    blocks = np.zeros((layout.local_size, len(expansion)), SCALAR)
    for key, rows in centred.items():
        blocks += np.outer(rows, key.between(expansion, one))
    error = 0.0
    if terms.varies:
        for coefficient, rows in zip(terms.coefficients, terms.values(), strict=True):
            fit = fits.of(coefficient, accuracy)
            error += float(fit.error + IN_THE_SUM * fit.size) * largest(layout.comm, abs(rows))
        error /= sum(largest(layout.comm, abs(rows)) for rows in centred.values()) or 1.0
        # A term with small entries may be in rows of a small unit, and matter most.
        error = max(error, fits.greatest_misfit(terms, accuracy))
    return _scaled(backend, expansion, blocks), error


def load_of(
    backend: Backend,
    fits: Fits,
    terms: AffineOperator[Any],
    signal: Signal | None,
    time_unit: float,
    accuracy: float,
) -> Load:
    """The back end must be open."""
    given, error = expanded(backend, fits, terms, accuracy)
    if backend.has_varying_mass:
        expansion, blocks, cut = _divided_by_varying_mass(backend, given, accuracy)
    else:
        expansion, blocks, cut = given.expansion, backend.solve_mass(given.array, {}), 0.0
    vector = _scaled(backend, expansion, np.sign(time_unit) * blocks, given.scale * abs(time_unit))
    size = size_of(backend, vector)
    return Load(vector, signal, size, (error + cut) * size)


def size_of(backend: Backend, state: State) -> float:
    """A bound on its norm at any x."""
    return float(state.scale * (block_norms(backend, state.array) @ state.expansion.largest_values))


def block_norms(backend: Backend, blocks: NDArray[Any]) -> NDArray[Any]:
    return np.sqrt(backend.reduce(squares_of(blocks, backend.bounds.weights)))


def _divided_by_varying_mass(
    backend: Backend, given: State, accuracy: float
) -> tuple[Expansion, NDArray[Any], float]:
    """M(x)⁻¹b has all degrees. The blocks that matter, and the relative size of the others."""
    expansion = kept = given.expansion
    blocks = None
    while True:
        near = kept
        for _ in range(_LAYERS):
            near = near.grown(backend.strides)
        wider = expansion.joined(near.indices)
        if blocks is not None and len(wider) == len(expansion):
            break
        if len(expansion := wider) > MOST_BLOCKS:
            raise ComputationError(
                f"the mass matrix varies so much that a load needs over {MOST_BLOCKS} blocks; "
                "narrow the range of eps, split it with pieces=, or use method='stiff'"
            )
        padded = np.pad(given.array, ((0, 0), (0, len(expansion) - len(given.space))))
        blocks = backend.solve_mass(padded, {k: k.coupling(expansion) for k in backend.multipliers})
        sizes = block_norms(backend, blocks / (largest(backend.layout.comm, abs(blocks)) or 1))
        sizes = backend.layout.comm.bcast(sizes * expansion.largest_values / (sizes.sum() or 1))
        large = np.flatnonzero(sizes > max(accuracy / len(sizes), _SMALLEST_BLOCK))
        kept = Expansion.spanning(expansion.families, expansion.select(large).indices)
    places = [expansion.indices.index(index) for index in kept.indices]
    return kept, blocks[:, places], 2 * float(np.delete(sizes, places).sum())


def _scaled(
    backend: Backend, expansion: Expansion, blocks: NDArray[Any], factor: float = 1.0
) -> State:
    scale = power_of_two(largest(backend.layout.comm, abs(blocks)))
    # Part by part, since complex division overflows on a subnormal divisor.
    parts = np.ascontiguousarray(blocks, SCALAR).view(float) / (scale or 1)
    return State.of(0.0, expansion, parts.view(SCALAR), scale * factor)
