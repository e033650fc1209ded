"""Find the shifts of a Newton basis, by a short Arnoldi process on noise at the range's edge."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._blocks.operator import NO_UPDATE
from ..._blocks.vectors import BlockVector
from ..._krylov.arnoldi import Arnoldi
from ..._krylov.newton import Newton, newton_matrix, ritz_values
from ..._parallel.noise import noise
from ..._parallel.petsc import SCALAR, logged
from ..._small.expansion import Meaning, Nodes
from ..._small.families import Chebyshev
from .engine import Engine

_STEPS, _WINDOW = 18, 3
_CHUNK_ENTRIES = 4096


def newton_for(engine: Engine, meaning: Meaning) -> Newton | None:
    """None if the process does not fit in memory, or finds nothing but 0. Collective."""
    operator, workspace = engine.operator, engine.workspace
    nodes = meaning
    if not isinstance(nodes, Nodes):
        is_linear = max(map(max, operator.monomials)) <= 1 and set(nodes.families) == {Chebyshev}
        count = 2 if is_linear or len(nodes.families) > 2 else 4
        nodes = Nodes.spread(nodes.families, count, real=SCALAR.kind != "c")
    needed, room = (_STEPS + 1) * workspace.bytes_for(len(nodes)), engine.memory - engine.held
    if needed > room:
        return None
    engine.release_spares()
    workspace.reset(needed, room)
    first, weights = workspace.new(len(nodes)), operator.survey.weights
    first.fill(noise(engine.layout, len(nodes)) / (1 if weights is None else weights[:, None]))
    norm = np.sqrt(operator.project(first, NO_UPDATE, []).y_squared)
    couplings = {powers: nodes.coupling(powers) for powers in operator.monomials}
    arnoldi = Arnoldi(operator, couplings, workspace.new, first, norm, window=_WINDOW)
    while arnoldi.steps < _STEPS and not arnoldi.broke_down:
        arnoldi.step()
    arnoldi.finish()
    gram = operator.reduce(_local_gram(arnoldi.basis, weights))
    with logged("Small"):
        ritz = ritz_values(arnoldi.H, gram)
        is_clear = np.hypot(np.minimum(ritz.real, 0), ritz.imag).max() > 1e-3 * operator.norm
        H = engine.layout.comm.bcast(newton_matrix(ritz) if is_clear else None)
    return None if H is None else Newton(H)


def _local_gram(basis: Sequence[BlockVector], weights: NDArray[Any] | None) -> NDArray[Any]:
    gram, (rows, width) = np.zeros((len(basis),) * 2, SCALAR), basis[0].array.shape
    run = max(_CHUNK_ENTRIES // width, 1)
    with logged("Norms"):
        for first in range(0, rows, run):
            part = np.array([vector.array[first : first + run].ravel() for vector in basis])
            if weights is not None:
                part *= np.repeat(weights[first : first + run], width)
            gram += part.conj() @ part.T
    return gram
