"""The fewest nodes in [−1, 1]^d at which a polynomial interpolates a function well enough.

The function is known everywhere, so the grid is chosen with hindsight that no user has.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebpts2, chebvander
from numpy.typing import NDArray

from parkrylov import ComputationError

# Points by parameters -> points by times by components. Errors are 2-norms over the components.
Function = Callable[[NDArray[Any]], NDArray[Any]]

_MOST = 56
_PROBES = chebpts2(_MOST + 17)


def probes(d: int) -> NDArray[Any]:
    """The points at which errors are measured, corners included."""
    return np.array(list(product(_PROBES, repeat=d)))


def fewest_nodes(function: Function, d: int, allowed: NDArray[Any]) -> dict[str, Any]:
    """The smaller of the best tensor and sparse grids whose errors at `probes` are `allowed`."""
    values = function(np.array(list(product(chebpts1(_MOST), repeat=d))))
    values = values.reshape(*[_MOST] * d, *values.shape[1:])
    exact = function(probes(d))

    def meets(interpolant: NDArray[Any]) -> bool:
        errors = np.linalg.norm(interpolant.reshape(exact.shape) - exact, axis=2)
        return bool(np.all(errors.max(axis=1) <= allowed))

    if not meets(_apply([_lagrange(_MOST, _PROBES)] * d, values)):
        raise ComputationError(f"{_MOST} nodes a parameter do not interpolate the solution")
    tensor, sparse = _tensor_grid(values, d, meets), _sparse_grid(values, d, meets)
    counts = {"tensor": int(np.prod(tensor)), "sparse": sparse}
    return counts | {"count": min(counts.values()), "shape": tensor}


def _tensor_grid(values: NDArray[Any], d: int, meets: Callable[[Any], bool]) -> list[int]:
    """Chebyshev nodes of the first kind: their number along each axis."""

    def suffices(shape: Sequence[int]) -> bool:
        maps = [_lagrange(k, _PROBES) @ _lagrange(_MOST, chebpts1(k)) for k in shape]
        return meets(_apply(maps, values))

    # Errors need not fall with every node, so the first square that suffices is sought in turn.
    side = next(k for k in range(1, _MOST + 1) if suffices([k] * d))
    nearby = product(range(max(side - 4, 1), min(side + 4, _MOST) + 1), repeat=d)
    return next(list(shape) for shape in sorted(nearby, key=np.prod) if suffices(shape))


def _sparse_grid(values: NDArray[Any], d: int, meets: Callable[[Any], bool]) -> int:
    """Leja nodes, taken in the order of their hierarchical surpluses: their number."""
    nodes = _leja()
    to_surpluses = np.linalg.solve(_newton(nodes, nodes), _lagrange(_MOST, nodes))
    surpluses = _apply([to_surpluses] * d, values)
    # A node ranks as high as any that depends on it, which keeps the set downward closed.
    sizes = np.flip(np.linalg.norm(surpluses, axis=-1).max(axis=-1))
    sizes = np.flip(reduce(np.maximum.accumulate, range(d), sizes))
    ranks = np.argsort(np.argsort(-sizes, axis=None, kind="stable")).reshape(sizes.shape)
    to_probes = [_newton(nodes, _PROBES)] * d

    def suffices(count: int) -> bool:
        return meets(_apply(to_probes, surpluses * (ranks < count)[..., None, None]))

    return bisect_left(range(sizes.size), True, key=suffices)


def _apply(maps: Sequence[NDArray[Any]], values: NDArray[Any]) -> NDArray[Any]:
    for axis, matrix in enumerate(maps):
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def _lagrange(count: int, x: NDArray[Any]) -> NDArray[Any]:
    """The map from values at `count` Chebyshev nodes to the interpolant's values at x."""
    return chebvander(x, count - 1) @ np.linalg.inv(chebvander(chebpts1(count), count - 1))


def _leja() -> NDArray[Any]:
    candidates, nodes = chebpts2(4001), [0.0]
    while len(nodes) < _MOST:
        nodes.append(candidates[np.argmax(abs(candidates[:, None] - nodes).prod(axis=1))])
    return np.array(nodes)


def _newton(nodes: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """Newton's polynomials at x, each scaled to 1 at its own node."""

    def products(points: NDArray[Any]) -> NDArray[Any]:
        return np.cumprod(np.c_[np.ones(len(points)), points[:, None] - nodes[:-1]], axis=1)

    return products(x) / products(nodes).diagonal()
