"""A priori bounds for `infinite_arnoldi`, and the norms that they are made of.

    norms = bounds.measure([A0, A1], u0)
    bounds.total(norms, t=0.5, eps=0.01, steps=30, scale=run.scale)

`measure`, `two_norm` and `log_norm` are collective; the bounds are plain arithmetic, for t ≥ 0.
docs/paper.md states each one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ._linalg import norms as _norms
from ._problem.problem import System
from ._small.apriori import (
    Norms,
    coefficient,
    krylov,
    krylov_coefficients,
    operator_log_norm,
    operator_norm,
    remainder,
    remainder_linear,
    total,
)
from ._solve.paper import checked_single_start, release

__all__ = [
    "Norms",
    "coefficient",
    "krylov",
    "krylov_coefficients",
    "log_norm",
    "measure",
    "operator_log_norm",
    "operator_norm",
    "remainder",
    "remainder_linear",
    "total",
    "two_norm",
]


def measure(A: Any, u0: Any, *, comm: Any = None) -> Norms:
    """The norms of a problem that is given as for `infinite_arnoldi`. Collective."""
    with _system(A, u0, comm) as system:
        layout, matrices = system.layout, system.matrices
        sizes = {power: _norms.two_norm(layout, matrix) for (power,), matrix in matrices.items()}
        return Norms(
            tuple(sizes.get(power, 0.0) for power in range(max(sizes) + 1)),
            _norms.log_norm(layout, matrices[0,]) if 0 in sizes else 0.0,
            _norms.vector_norm(layout, system.initial[0,]),
        )


def two_norm(matrix: Any, *, comm: Any = None) -> float:
    """The largest singular value of a square matrix. Collective."""
    with _system([matrix], None, comm) as system:
        return _norms.two_norm(system.layout, system.matrices[0,])


def log_norm(matrix: Any, *, comm: Any = None) -> float:
    """μ(A), the largest eigenvalue of (A + A*) / 2. Collective."""
    with _system([matrix], None, comm) as system:
        return _norms.log_norm(system.layout, system.matrices[0,])


@contextmanager
def _system(A: Any, u0: Any, comm: Any) -> Iterator[System]:
    system = checked_single_start(A, u0, comm)
    try:
        yield system
    finally:
        release(system.matrices)
