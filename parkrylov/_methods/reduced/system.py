"""The full system in the scaled time τ = t / t_end, as Σ_p T_p(ε) u^(p) = b(ε) + Σ b_i(ε) g_i(τ).

T_p is M for the highest p, and else −A, or C and K, times a power of t_end. The terms of all T_p
are numbered in one list, and *weights* combine them. P(σ, ε) = Σ σ^p T_p(ε) is the *pencil*.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._linalg.columns import Columns
from ..._linalg.sparse_rows import with_data
from ..._parallel.collective import largest, summed
from ..._parallel.exchange import Halo
from ..._parallel.memory import format_size
from ..._parallel.petsc import SCALAR, as_mat
from ..._problem.affine import AffineOperator
from ..._problem.problem import Problem
from ..._results.reduced.terms import Terms
from ..._small.coefficients import constant
from ..._small.forcing import Forcing
from ..._small.ranges import Powers
from ..piece import Stats
from .sums import AssembledSums, ShellSums
from .units import Units

# A penalty this far above the couplings rings too fast for any clock.
_CLAMPED = 1e18


class Site(NamedTuple):
    """Where the pencil is taken. An infinite shift stands for M alone."""

    shift: float
    point: NDArray[Any]


class System:
    """All methods are collective; `stack` destroys its objects."""

    def __init__(
        self, problem: Problem, set_aside: int, stats: Stats, stack: ExitStack, units: Units | None
    ) -> None:
        """`set_aside` are the bytes of the user's budget that others hold."""
        # The unit of each of this rank's unknowns, as a column, unless they are the user's.
        self.units = units.unknowns[:, None] if units else None
        problem = units.applied(problem) if units else problem
        self.problem, self.stats, self.order = problem, stats, problem.order
        self.layout, self.comm = problem.layout, problem.layout.comm
        rows, start = self.layout.local_size, self.layout.owned.start
        self.identity = sparse.csr_matrix(
            (np.ones(rows, SCALAR), start + np.arange(rows), np.arange(rows + 1)),
            (rows, self.layout.size),
        )
        mass = problem.mass or AffineOperator({constant(len(problem.domain)): self.identity})
        sums = [problem.matrices, *[problem.damping] * (self.order - 1), mass]
        self.rows = [term for each in sums for term in each.values()]
        # The values are the factors of the matrices. A run to t = 0 keeps its unit of time.
        span, terms = problem.t_end or 1.0, _terms(sums, np.zeros(0))
        signs = np.where(terms.groups + self.order == 1, -1, 1)
        self.terms = terms.holding(signs * span ** (self.order - terms.groups))
        self.assembled = all(sparse.issparse(each) for each in self.rows)
        self._state_data(span)
        self.columns = Columns(self.layout, not self.assembled, stack)
        self._random = np.random.default_rng(self.comm.rank)
        self.sums: AssembledSums | ShellSums
        if self.assembled:
            self.rows = list(map(_canonical, self.rows))
            self.diagonals = np.array([each.diagonal(start) for each in self.rows])
            self._decouple(self._held_at_zero() | self._clamped())
            self.sums = AssembledSums(self.rows, self.identity)
            masses = np.flatnonzero(self.terms.groups == self.order)
            self.has_mass = np.any([np.diff(self.rows[k].indptr) for k in masses], axis=0)
            self.is_multiplier = ~self.has_mass & ~self.diagonals.any(axis=0)
        self.mats = [stack.enter_context(as_mat(self.layout, each)) for each in self.rows]
        if not self.assembled:
            self.sums = ShellSums(self.mats, stack)
        self.has_multipliers = self.assembled and self.peak(self.is_multiplier) > 0
        self.hermitian = self._hermitian_operators()
        self.bytes, self._set_aside = self._count_bytes(), set_aside

    def budget_for(self, room: float) -> str:
        """The memory that leaves this room to the solvers, and to the bases. Not collective."""
        return format_size(1.005 * (self._set_aside + self.bytes + 2 * room))

    def _count_bytes(self) -> int:
        """Of the copies of the matrices on the fullest rank, roughly."""
        if not isinstance(self.sums, AssembledSums):
            return 0
        # The terms as rows and as Mats; their common pattern, and a sum on its way to a solver.
        copies = 2 if self.units is None else 3
        entries = copies * sum(each.nnz for each in self.rows) + 2 * self.sums.pattern.nnz
        return int(largest(self.comm, entries * (SCALAR.itemsize + 4)))

    def weights(self, point: NDArray[Any], order: Powers = ()) -> NDArray[Any]:
        """Those of the T_p at `point`, or of their Taylor coefficients. Not collective."""
        return self.terms.values * self.terms.weights(point, order)

    def pencil(self, site: Site) -> NDArray[Any]:
        """The weights of P(σ, ε). Not collective."""
        groups = self.terms.groups
        powers = groups == self.order if np.isinf(site.shift) else site.shift**groups
        return self.weights(site.point) * powers

    def to_user(self, block: NDArray[Any]) -> NDArray[Any]:
        """Columns in the user's units. Not collective."""
        return block if self.units is None else block * self.units

    def from_user(self, block: NDArray[Any]) -> NDArray[Any]:
        return block if self.units is None else block / self.units

    def random(self, columns: int = 1) -> NDArray[Any]:
        """Local rows of normal deviates, the same in each run. Not collective."""
        return self._random.standard_normal((columns, self.layout.local_size)).astype(SCALAR).T

    def product(self, term: int, block: NDArray[Any], adjoint: bool = False) -> NDArray[Any]:
        is_mass = self.terms.groups[term] == self.order
        if is_mass and not self.problem.mass:
            return block.copy(order="F")
        self.stats.products += 0 if is_mass else block.shape[1]
        if adjoint:
            return self.columns.map(self.mats[term].multTranspose, block.conj()).conj()
        return self.columns.map(self.mats[term].mult, block)

    def combination(
        self, weights: NDArray[Any], blocks: Sequence[Any], adjoint: bool = False
    ) -> NDArray[Any]:
        """Σ weight · term · block, with one block for each p. A block may be None for zero."""
        total = np.zeros(next(x.shape for x in blocks if x is not None), SCALAR, order="F")
        for term in np.flatnonzero(weights):
            if (block := blocks[self.terms.groups[term]]) is not None:
                weight = weights[term].conj() if adjoint else weights[term]
                total += weight * self.product(term, block, adjoint)
        return total

    def applied(self, weights: NDArray[Any], block: NDArray[Any]) -> NDArray[Any]:
        """Σ weight · term, times one block."""
        return self.combination(weights, [block] * (self.order + 1))

    def summed(self, local: NDArray[Any]) -> NDArray[Any]:
        self.stats.reductions += 1
        return summed(self.comm, local)

    def norms(self, block: NDArray[Any]) -> NDArray[Any]:
        return np.sqrt(self.summed(np.einsum("ij,ij->j", block.conj(), block).real))

    def peak(self, block: NDArray[Any]) -> float:
        """The largest modulus, or infinity if an entry is not a number."""
        self.stats.reductions += 1
        local = float(np.max(abs(block) * 1.0, initial=0.0))
        return largest(self.comm, np.inf if np.isnan(local) else local)

    def _state_data(self, span: float) -> None:
        """Set the loads, the initial values, and signals of a size near 1."""
        problem, signals, sizes = self.problem, [], [1.0]
        for each in problem.inputs:
            assert each.signal is not None
            signal = each.signal.window(0, problem.t_end, span)
            size = abs(signal.series).sum(axis=1).max() + abs(signal.impulses).max() or 1.0
            parts = {key: getattr(signal, key) / size for key in ("series", "misfits", "impulses")}
            if not problem.t_end:
                parts["edges"] = np.array([0.0, 1.0])
            signals.append(replace(signal, **parts))
            sizes.append(size)
        self.forcing = Forcing(tuple(signals))
        self.input_sizes = dict(zip((each.name for each in problem.inputs), sizes[1:], strict=True))
        loads = [problem.source, *(each.vector for each in problem.inputs)]
        self.loads = self._vectors(loads, span**self.order * np.array(sizes))
        self.initial = self._vectors([problem.initial, problem.velocity], np.array([1, span]))

    def _vectors(self, sums: Sequence[AffineOperator[Any]], scales: NDArray[Any]) -> Terms:
        rows = [term for each in sums for term in each.values()]
        terms = _terms(sums, np.array(rows, SCALAR).reshape(len(rows), self.layout.local_size))
        return terms.holding(terms.values * scales[terms.groups, None])

    def _held_at_zero(self) -> NDArray[Any]:
        """The rows that say no more than u_i = 0."""
        lengths = np.array([np.diff(each.indptr) for each in self.rows])
        alone = np.all(lengths == (self.diagonals != 0), axis=0) & lengths.any(axis=0)
        return alone & ~self.initial.values.any(axis=0) & ~self.loads.values.any(axis=0)

    def _clamped(self) -> NDArray[Any]:
        """The rows of a structure that a penalty holds at rest, beyond what rounding resolves."""
        is_firm = np.zeros(self.layout.local_size, bool)
        for k in np.flatnonzero(self.terms.groups == 0) if self.order == 2 else ():
            rows, own = self.rows[k], abs(self.diagonals[k])
            off = rows.indices != np.repeat(self.identity.indices, np.diff(rows.indptr))
            rest = np.asarray(with_data(rows, abs(rows.data) * off).sum(axis=1)).ravel()
            usual = self.peak(rest) * (not self.terms.coefficients[k].axes)
            is_firm |= (own > _CLAMPED * usual) & (usual > 0)
        # A load as huge as the penalty moves the row.
        for load in abs(self.loads.values) if self.order == 2 else ():
            is_firm &= load <= 1e3 * self.peak(load * ~is_firm)
        return is_firm & ~self.initial.values.any(axis=0)

    def _decouple(self, held: NDArray[Any]) -> None:
        """Leave these unknowns nothing but a mass. Without their columns, symmetry returns."""
        if not self.peak(held):
            return
        masses = self.terms.groups == self.order
        own = self.diagonals * masses[:, None] * held
        own[masses.argmax(), held & ~own.any(axis=0)] = 1
        self.diagonals[:, held] = own[:, held]
        self.loads = self.loads.holding(self.loads.values * ~held)
        with Halo(self.layout, self.rows) as halo:
            is_free = halo.extend(1.0 - held)
        for k, rows in enumerate(self.rows):
            in_free_row = np.repeat(~held, np.diff(rows.indptr))
            kept = with_data(rows, rows.data * is_free[halo.localised(rows).indices] * in_free_row)
            self.rows[k] = _canonical(kept + with_data(self.identity, own[k]))

    def _hermitian_operators(self) -> list[bool]:
        """Which terms equal their adjoints, by a random probe. A shell never does."""
        answers, probe = [False] * len(self.mats), self.random()
        for term, rows in enumerate(self.rows if self.assembled else []):
            gap = self.product(term, probe) - self.product(term, probe, adjoint=True)
            sizes = np.asarray(abs(rows).sum(axis=1))
            answers[term] = self.peak(abs(gap) > 2e-14 * sizes) == 0
        return answers


def _canonical(rows: sparse.csr_matrix) -> sparse.csr_matrix:
    """Sorted, and with no stored zeros. The given matrix stays as it is."""
    if rows.has_canonical_format and rows.data.all():
        return rows
    rows = rows.copy()
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def _terms(sums: Sequence[AffineOperator[Any]], values: NDArray[Any]) -> Terms:
    coefficients = tuple(c for each in sums for c in each.coefficients)
    return Terms(values, coefficients, np.repeat(np.arange(len(sums)), list(map(len, sums))))
