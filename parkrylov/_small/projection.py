"""The modes that matter to one solution of a dense M x' = A x + b, by shift-invert Krylov.

One value of ε needs far fewer vectors than a basis for the whole range has. Where one shift serves
all times, finding those costs a fraction of an eigendecomposition.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .modes import Modes

# The vectors at the first look, and those between two looks.
_FIRST, _STRIDE = 24, 8
_TIMES = 16


def projected_modes(
    mass: NDArray[Any],
    matrix: NDArray[Any],
    loads: NDArray[Any],
    start: NDArray[Any],
    *,
    earliest: float,
    accuracy: float,
    solve: Callable[..., Any],
) -> Modes | None:
    """For τ = 0 and from `earliest` to 1; None unless a third of the dimensions suffice.

    `solve` takes the first four arguments, for the projection.
    """
    shift = np.clip(8.01 / np.sqrt(earliest or 0.02), 30, 120)
    factorise, inverse = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (mass, matrix, loads))
    *factors, failed = factorise(shift * mass - matrix, overwrite_a=True)
    if failed:
        return None
    right = matrix @ start + loads[:, 0]
    # With these, the relative error vanishes as τ goes to 0.
    extras = [start] + ([] if earliest else [np.linalg.solve(mass, right)])
    extras = [each for each in extras if each.any()]
    times, before = np.geomspace(earliest or 1e-5, 1, _TIMES), np.full(_TIMES, np.inf)
    chain = np.empty((len(mass) // 3, len(mass)), np.result_type(factors[0], start))
    for k in range(len(chain)):
        new = inverse(*factors, mass @ chain[k - 1] if k else right)[0]
        for _ in range(2):
            new = new - (chain[:k] @ new.conj()).conj() @ chain[:k]
        if not 0 < (norm := np.linalg.norm(new)) < np.inf:
            return None
        chain[k] = new / norm
        if k + 1 < _FIRST or (k + 1) % _STRIDE:
            continue
        basis = np.linalg.qr(np.vstack([*extras, chain[: k + 1]]).T)[0]
        adjoint = basis.conj().T
        found = solve(*(adjoint @ x for x in (mass @ basis, matrix @ basis, loads, start)))
        if not isinstance(found, Modes):
            return None
        found = replace(found, vectors=basis @ found.vectors)
        (states,) = found.derivatives(times, 0)
        peaks = np.maximum.accumulate(np.linalg.norm(states, axis=0)).clip(np.linalg.norm(start))
        # The change is the error of the look before, and this one is far better.
        if np.all(np.linalg.norm(states - before, axis=0) <= 3 * accuracy * peaks):
            return found
        before = states
    return None
