"""Show that a Hermitian matrix has no eigenvalue above some value, with no factorisation.

Lanczos's process turns noise z into unit vectors p(S) z, whose polynomials p it knows. So
|p(λ)| |z·v| ≤ 1 for each eigenpair, even once the vectors have lost their orthogonality. Beyond its
last root p rises steeply. That bounds every λ, unless z is orthogonal to v to six digits, which
has a probability of 10⁻⁶. Small matrices are diagonalised.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg, sparse

from .._parallel.collective import largest, on_root
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import SCALAR, new_mat, new_vec
from .sparse_rows import entries_where

_LEAST_OVERLAP = 1e-6
_MOST_DENSE, _MOST_STEPS = 400, 10_000
# The work that is always granted, and what a step costs beside its product, in entries.
_LITTLE_WORK, _OVERHEAD = 5e8, 30_000
# The bound is looked at after so many steps, and whenever they have grown by this share.
_FIRST_LOOK, _BETWEEN_LOOKS = 12, 0.06
# Against the norm, the least and the greatest distance of a bound from the last root.
_GAPS = 1e-13, 1e13
_BISECTIONS = 14

# Whether to stop, given a value that the largest eigenvalue reaches and one that it does not pass.
Verdict = Callable[[float, float], bool]


@dataclass(frozen=True)
class Spectrum:
    """That of D⁻¹S, for a positive diagonal D. Every call is collective."""

    layout: Layout
    matrix: sparse.csr_matrix
    metric: NDArray[Any]

    def upper_bound(self, is_settled: Verdict, most_steps: float = np.inf) -> float:
        """It may be infinite. A small matrix gets more steps than are asked for."""
        layout, comm = self.layout, self.layout.comm
        if layout.size <= _MOST_DENSE:
            return self.dense_bound()
        granted = _LITTLE_WORK / (largest(comm, self.matrix.nnz) + _OVERHEAD)
        most, look = int(min(max(most_steps, granted, 1), _MOST_STEPS)), _FIRST_LOOK
        diagonal, beside, bound = [], [], np.inf
        with ExitStack() as stack:
            for steps, (alpha, beta) in enumerate(islice(self._lanczos(stack), most + 1)):
                diagonal.append(alpha)
                beside.append(beta)
                if not np.isfinite(beta):
                    break
                if steps >= min(look, most) or not beta:
                    reached, latest = on_root(comm, lambda: _enclosed(diagonal[1:], beside))
                    bound, look = min(bound, latest), steps + 2 + int(_BETWEEN_LOOKS * steps)
                    if not beta or is_settled(reached, bound):
                        break
        return bound

    def _lanczos(self, stack: ExitStack) -> Iterator[tuple[float, float]]:
        """What each vector sheds of the one before, and its norm then. The first is the noise."""
        layout, scales, alpha = self.layout, 1 / np.sqrt(self.metric), 0.0
        mat = _hermitian_mat(layout, self.matrix)
        vecs = [new_vec(layout, rows) for rows in (noise(layout, 1)[:, 0], scales, scales)]
        for thing in (mat, *vecs):
            stack.callback(thing.destroy)
        latest, before, product = vecs
        mat.diagonalScale(before, before)
        before.set(0)
        while True:
            beta = float(np.sqrt(latest.dot(latest).real))
            yield alpha, beta
            latest.scale(1 / beta)
            mat.mult(latest, product)
            product.axpy(-beta, before)
            alpha = float(product.dot(latest).real)
            product.axpy(-alpha, latest)
            before, latest, product = latest, product, before

    def dense_bound(self) -> float:
        """The largest eigenvalue of a small matrix, and its rounding."""
        parts = self.layout.comm.gather((self.matrix.toarray(), self.metric))

        def find() -> float:
            S, D = map(np.concatenate, zip(*parts or [], strict=True))
            values = np.linalg.eigvalsh(S / np.sqrt(D) / np.sqrt(D)[:, None])
            return float(values[-1] + len(S) * np.finfo(float).eps * abs(values).max())

        return on_root(self.layout.comm, find)


def _hermitian_mat(layout: Layout, matrix: sparse.csr_matrix) -> PETSc.Mat:
    """With real scalars it holds one triangle, so that a product reads half as much."""
    if SCALAR.kind == "c":
        return new_mat(layout, matrix)
    rows = np.arange(layout.owned.start, layout.owned.stop, dtype=matrix.indices.dtype)
    upper = entries_where(matrix, matrix.indices >= rows.repeat(np.diff(matrix.indptr)))
    mat = PETSc.Mat().create(layout.comm)
    mat.setSizes(((layout.local_size, layout.size),) * 2, 1)
    mat.setType(PETSc.Mat.Type.SBAIJ)
    pattern = (each.astype(PETSc.IntType, copy=False) for each in (upper.indptr, upper.indices))
    mat.setPreallocationCSR((*pattern, upper.data))
    mat.assemble()
    return mat


@np.errstate(divide="ignore")
def _enclosed(diagonal: list[float], norms: list[float]) -> tuple[float, float]:
    """The last root of p, and a value from which on p is too large for any eigenvalue.

    p(λ) is det(λ − T) over the product of the norms, where T is Lanczos's tridiagonal matrix.
    """
    if not (size := max(*map(abs, diagonal), *norms[1:])):
        return 0.0, 0.0
    alphas, betas = np.array(diagonal) / size, np.array(norms[1:]) / size
    root, aim = alphas[0], np.log(betas).sum() + np.log(norms[0] / _LEAST_OVERLAP)
    if (last := len(alphas) - 1) > 0:
        root = linalg.eigvalsh_tridiagonal(alphas, betas[:-1], "i", (last, last))[0]
    low, high = _GAPS
    for _ in range(_BISECTIONS):
        gap = np.sqrt(low * high)
        pivots = root + gap - alphas
        pivots = linalg.lapack.dpttrf(pivots, betas[:-1])[0] if last else pivots
        is_beyond = pivots.min() > 0 and np.log(pivots).sum() >= aim
        low, high = (low, gap) if is_beyond else (gap, high)
    return float(size * root), float(size * (root + high)) if high < _GAPS[1] else np.inf
