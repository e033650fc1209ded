"""Prove that no mode grows much at any ε, or else find the directions in which one might.

No mode grows if the Hermitian part of each T_p is semidefinite. That property is convex in the
weights of the terms, so the corners of their box decide. All is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg import options
from ..._linalg.definite import is_definite, negative_directions
from ..._linalg.sparse_rows import adjoint, by_rows, diagonal_matrix, row_sums, with_adjoint
from ..._small.exponential import EPSILON
from ..._small.variables import scattered
from .pool import Pool
from .sampling import corners
from .system import System

# A rate of growth in τ that does no harm.
SLIGHT = 2.0
# The diagonal of M, times this, must not exceed M.
_LEAST_MASS = 0.05
_ROUNDING = 64 * EPSILON
_SAMPLES, _MOST_INDEFINITE = 4096, 3
_SCANNED, _ROWS_AT_ONCE, _MOST_WEAKEST = 400, 512, 3


@dataclass(frozen=True)
class _Part:
    """A matrix of the group p, whose real weight lies between two values."""

    group: int
    rows: sparse.csr_matrix
    is_hermitian: bool
    ends: tuple[float, float]


class Stability:
    def __init__(self, system: System, pool: Pool) -> None:
        self._system, self._pool, domain = system, pool, system.problem.domain
        rim = corners(domain)
        points = np.vstack([*rim, scattered(domain, _SAMPLES)])
        weights = np.array([each.values(points) for each in system.terms.coefficients])
        weights = weights * system.terms.values[:, None]
        # Where each weight is least and largest.
        self.extremes = points[np.union1d(weights.real.argmin(1), weights.real.argmax(1))]
        self._samples = points[:_SCANNED], weights[:, :_SCANNED], len(rim)
        self._parts = list(self._split(weights)) if system.assembled else []
        # The matrices that have spoilt the proof give these vectors.
        self.suspects = np.zeros((system.layout.local_size, 0))
        masses = weights[system.terms.groups == system.order, :: _SAMPLES // 32]
        if system.assembled:
            diagonals = system.diagonals[system.terms.groups == system.order]
            self._masses = np.min([(each @ diagonals).real for each in masses.T], axis=0)

    def is_proven(self) -> bool:
        system = self._system
        if not system.assembled or system.peak(system.has_mass & (self._masses <= 0)):
            return False
        if system.order == 1 and self._is_dominant():
            return True
        # A constraint may have been written with either sign.
        signs = [np.ones(len(self._masses)), np.where(system.has_mass, 1.0, -1.0)]
        return any(map(self._is_dissipative, signs[: 2 if system.peak(~system.has_mass) else 1]))

    def weakest(self) -> NDArray[Any]:
        """The values of ε inside the range at which some diagonal entries damp least.

        A window may be a sum of powers, none of which is extreme there.
        """
        system, (points, weights, rim) = self._system, self._samples
        rates = np.full(len(points), -np.inf)
        for group in range(system.order) if system.assembled else ():
            terms, rows = system.terms.groups == group, np.flatnonzero(self._masses > 0)
            for some in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1):
                own = system.diagonals[:, some][terms].T @ weights[terms]
                own = -own.real / self._masses[some, None]
                peaks = own.max(axis=1)
                is_inside = peaks > own[:, :rim].max(axis=1) + SLIGHT
                np.maximum.at(rates, own.argmax(axis=1)[is_inside], peaks[is_inside])
        rates = np.max(system.comm.allgather(rates), axis=0)
        first = np.argsort(-rates, kind="stable")[:_MOST_WEAKEST]
        return points[first[np.isfinite(rates[first])]]

    def _split(self, weights: NDArray[Any]) -> Iterator[_Part]:
        system = self._system
        for k, rows in enumerate(system.rows):
            for factor, values in (1, weights[k].real), (1j, weights[k].imag):
                if values.any():
                    own = rows if factor == 1 else factor * rows
                    is_hermitian = system.hermitian[k] and factor == 1
                    ends = values.min(), values.max()
                    yield _Part(system.terms.groups[k], own, is_hermitian, ends)

    def _is_dominant(self) -> bool:
        """By Gershgorin's discs for the rows or the columns, as in a Markov chain."""
        system = self._system
        for by_columns in range(1 if all(system.hermitian) else 2):
            margins = np.zeros(len(self._masses))
            for part in self._parts:
                rows = adjoint(system.layout, part.rows) if by_columns else part.rows
                own = rows.diagonal(system.layout.owned.start)
                radii = row_sums(rows) - (1 + _ROUNDING) * abs(own)
                # The rate may have any phase, which only a diagonal M allows.
                if part.group and system.peak(radii > 0):
                    return False
                least = np.min([w * own.real - abs(w) * radii for w in part.ends], axis=0)
                margins += least * SLIGHT**part.group
            if not system.peak(margins < 0):
                return True
        return False

    def _is_dissipative(self, signs: NDArray[Any]) -> bool:
        system, holds = self._system, True
        for group in range(system.order + 1):
            parts, is_mass = [x for x in self._parts if x.group == group], group == system.order
            # The energy needs more of M, and of the K of a structure, than a Hermitian part.
            if is_mass or group < system.order - 1:
                holds &= all(part.is_hermitian for part in parts)
            matrices = [self._hermitian_part(part, signs) for part in parts]
            if is_mass:
                matrices = [x - self._diagonal(_LEAST_MASS * self._own(x)) for x in matrices]
            holds &= self._holds_at_corners(matrices, [part.ends for part in parts], is_mass)
        return holds

    def _hermitian_part(self, part: _Part, signs: NDArray[Any]) -> sparse.csr_matrix:
        system, rows = self._system, part.rows
        if system.peak(signs < 0):
            rows = by_rows(np.multiply, rows, signs)
        elif part.is_hermitian:
            return rows
        return with_adjoint(system.layout, rows)

    def _holds_at_corners(
        self, matrices: list[sparse.csr_matrix], ends: list[tuple[float, float]], is_mass: bool
    ) -> bool:
        """A term that is semidefinite on its own counts at one end only."""
        slack = (not is_mass) * SLIGHT * _LEAST_MASS * self._masses / (len(matrices) + 1)
        fixed, indefinite = self._diagonal(0 * slack), []
        for matrix, (lo, hi) in zip(matrices, ends, strict=True):
            own = self._own(matrix)
            sign = -1 if self._system.peak(own < 0) else 1
            if lo == hi or self._is_semidefinite(sign * (hi - lo) * matrix, slack, is_mass):
                fixed = fixed + (lo if sign > 0 else hi) * matrix
            else:
                indefinite.append([lo * matrix, hi * matrix])
        if len(indefinite) > _MOST_INDEFINITE:
            failed = [fixed + end for pair in indefinite for end in pair]
        else:
            at_corners = (sum(corner, fixed) for corner in product(*indefinite))
            failed = [x for x in at_corners if not self._is_semidefinite(x, slack, is_mass)]
        for matrix in failed * (not is_mass):
            found = negative_directions(self._system.layout, self._padded(matrix, slack))
            self.suspects = np.hstack([self.suspects, found])
        return not failed

    def _is_semidefinite(self, matrix: sparse.csr_matrix, slack: Any, is_mass: bool) -> bool:
        system, pool, matrix = self._system, self._pool, self._padded(matrix, slack)
        is_diffusion = system.order == 1 and pool.is_costly
        choices = [options.jacobi_options(True)] * is_mass
        choices += options.multigrid_options(True)[:1] * (is_diffusion or not pool.is_direct)
        return is_definite(system.layout, matrix, choices, pool.is_direct)

    def _padded(self, matrix: sparse.csr_matrix, slack: Any) -> sparse.csr_matrix:
        """With the slack, with room for rounding, and with a 1 in each empty row."""
        sums = row_sums(matrix)
        return matrix + self._diagonal(np.where(sums > 0, slack + _ROUNDING * sums, 1))

    def _own(self, matrix: sparse.csr_matrix) -> NDArray[Any]:
        return matrix.diagonal(self._system.layout.owned.start).real

    def _diagonal(self, entries: NDArray[Any]) -> sparse.csr_matrix:
        return diagonal_matrix(self._system.layout, entries)
