"""Find the spectral enclosure of L, by a short Arnoldi process on noise at the range's edge."""

import numpy as np

from ..._backends.protocol import NO_UPDATE
from ..._krylov.arnoldi import Arnoldi
from ..._krylov.newton import Newton, newton_matrix, ritz_values
from ..._parallel.noise import noise
from ..._parallel.petsc import SCALAR, logged
from ..._small.expansion import Nodes
from ..._small.families import Chebyshev
from .context import Context

_STEPS, _WINDOW = 18, 3


def newton_for(context: Context) -> Newton | None:
    """The shifts; None if the process does not fit in memory, or finds only 0. Collective."""
    backend, families = context.backend, context.families
    is_linear = max(map(max, backend.reach), default=0) <= 1 and set(families) == {Chebyshev}
    nodes = Nodes.spread(
        families, 2 if is_linear or len(families) > 2 else 4, real=SCALAR.kind != "c"
    )
    if not context.room.fits(len(nodes), _STEPS + 1):
        return None
    weights = backend.bounds.weights
    first = backend.load(
        noise(context.layout, len(nodes)) / (1 if weights is None else weights[:, None])
    )
    norm = np.sqrt(backend.project(first, NO_UPDATE, []).y_squared)
    couplings = {key: key.coupling(nodes) for key in backend.multipliers}
    arnoldi = Arnoldi(backend, couplings, first, norm, window=_WINDOW)
    backend.is_rough = True
    try:
        while arnoldi.steps < _STEPS and not arnoldi.broke_down:
            arnoldi.step()
    finally:
        backend.is_rough = False
    arnoldi.finish()
    gram = backend.inner_products(arnoldi.basis)
    # These vectors are too narrow to be used again, but their pages can be.
    backend.pool.free(*arnoldi.basis)
    backend.pool.release()
    with logged("Small"):
        ritz = ritz_values(arnoldi.H, gram)
        is_clear = np.hypot(np.minimum(ritz.real, 0), ritz.imag).max() > 1e-3 * backend.norm
        H = context.agreed(newton_matrix(ritz) if is_clear else None)
    return None if H is None else Newton(H)
