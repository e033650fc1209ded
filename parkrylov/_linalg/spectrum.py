"""Show that a Hermitian matrix has no eigenvalue above some value, with no factorisation.

Let T be a Chebyshev polynomial for the interval that should hold the spectrum, and z noise. Then
‖T(S) z‖ is at least T(λ) |z·v| for each eigenpair. So a small product bounds every λ, unless z is
orthogonal to v to six digits, which has a probability of 10⁻⁶. Small matrices are diagonalised.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._parallel.collective import largest, on_root
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import SCALAR, new_mat, new_vec
from .sparse_rows import row_sums

_LEAST_OVERLAP = 1e-6
# Gershgorin's discs mostly overrate the spectrum so much. If they do not, that soon shows.
_LIKELY_RADIUS = 0.7
_MOST_DENSE = 400
# What a product costs beside its entries, in entries.
_OVERHEAD = 10_000
_STEPS_TO_A_NORM, _STEPS_TO_ESTIMATE, _MOST_ESTIMATES = 8, 32, 4


@dataclass(frozen=True)
class Spectrum:
    """That of D⁻¹S, for a positive diagonal D. Every call is collective."""

    layout: Layout
    matrix: sparse.csr_matrix
    metric: NDArray[Any]

    @cached_property
    def radius(self) -> float:
        return max(largest(self.layout.comm, row_sums(self.matrix) / self.metric), 0.0)

    def upper_bound(self, top: float, excess: float, most_work: float = np.inf) -> float:
        """At most `top` + `excess`, if no eigenvalue is above `top`. Else it may be infinite."""
        if self.layout.size <= _MOST_DENSE:
            return self._dense_largest()
        if self.radius <= top + excess:
            return self.radius
        size, entries = np.sqrt(3.0 * self.layout.size), largest(self.layout.comm, self.matrix.nnz)
        for bottom in (-_LIKELY_RADIUS * self.radius, -self.radius)[top < 0 :]:
            half = (top - bottom) / 2
            steps = int(np.log(2 * size / _LEAST_OVERLAP) / np.arccosh(1 + excess / half)) + 1
            if steps * (entries + _OVERHEAD) > most_work:
                break
            ratio = self._filtered(bottom, top, steps, 1e3 * size)[-1] / _LEAST_OVERLAP
            if ratio < np.inf:
                return top + half * float(np.cosh(np.arccosh(max(ratio, 1)) / steps) - 1)
        return np.inf

    def negative_bound(self, share: float) -> float:
        """For a negative definite S, a bound that is within about this share of the truth."""
        top = -self.radius / 2
        for _ in range(_MOST_ESTIMATES):
            if self.layout.size > _MOST_DENSE:
                half = (top + self.radius) / 2
                norms = self._filtered(-self.radius, top, _STEPS_TO_ESTIMATE)
                rate = np.log(max(norms[-1] / (norms[-2] or 1), 1)) / _STEPS_TO_A_NORM
                if (top := top + half * float(np.cosh(rate) - 1)) >= 0:
                    break
            if (bound := self.upper_bound(top, -share * top)) < (1 - 1.5 * share) * top:
                return bound
        return bound if self.layout.size <= _MOST_DENSE else np.inf

    def _filtered(
        self, bottom: float, top: float, steps: int, hopeless: float = 1e200
    ) -> list[float]:
        """‖T_k(S) z‖ for every few k, and the last."""
        layout, half, norms = self.layout, (top - bottom) / 2, []
        with ExitStack() as stack:
            mat, scales = new_mat(layout, self.matrix.astype(SCALAR)), 1 / np.sqrt(self.metric)
            vecs = [new_vec(layout, rows) for rows in (noise(layout, 1)[:, 0], scales, scales)]
            for thing in (mat, *vecs):
                stack.callback(thing.destroy)
            latest, before, product = vecs
            mat.diagonalScale(before, before)
            for step in range(1, steps + 1):
                # T_1 = x T_0, and then T_{k+1} = 2 x T_k − T_{k−1}.
                factor = min(step, 2) / half
                mat.mult(latest, product)
                product.axpy(half - top, latest)
                before.axpby(factor, -1.0 * (step > 1), product)
                latest, before = before, latest
                if step % _STEPS_TO_A_NORM == 0 or step == steps:
                    norms.append(float(latest.norm()))
                    if not norms[-1] < hopeless:
                        return [*norms, np.inf]
        return norms

    def _dense_largest(self) -> float:
        parts = self.layout.comm.gather((self.matrix.toarray(), self.metric))

        def find() -> float:
            S, D = map(np.concatenate, zip(*parts or [], strict=True))
            values = np.linalg.eigvalsh(S / np.sqrt(D) / np.sqrt(D)[:, None])
            return float(values[-1] + len(S) * np.finfo(float).eps * abs(values).max())

        return on_root(self.layout.comm, find)
