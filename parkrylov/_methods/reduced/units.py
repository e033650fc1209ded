"""Scale the unknowns and the equations of a model whose units lie far apart. All is collective.

With u = D w and D ≤ 1, a run projects R M D w' = R A D w. An error in w is at least as large as
that in u, so only the size of the solution is measured in the user's units.

D comes from the rates B = |A| / diag M. It makes B_ij and B_ji alike, by least squares in their
logarithms, and keeps a coupling that acts one way below the rates at its ends. R gives M a unit
diagonal, so a model that some scaling makes symmetric becomes so.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._linalg.sparse_rows import (
    adjoint,
    by_rows,
    diagonal_matrix,
    row_sums,
    summed_moduli,
    with_data,
)
from ..._linalg.symmetriser import symmetriser
from ..._parallel.collective import largest, summed
from ..._parallel.exchange import Halo
from ..._parallel.layout import Layout
from ..._problem.problem import Problem
from ..._small.variables import scattered
from .sampling import corners

# A jump in the units by this factor, from one unknown to the next, spoils a projection.
_JUMP = 30.0
# Logarithms: the misfit of a symmetric model, and a spread that small steps may add up to.
_EXACT, _DRIFT = 1e-9, 7.0
_MOST_STEPS, _MOST_ROUNDS = 2000, 64


@dataclass(frozen=True)
class Units:
    """The diagonals of R and D, for this rank's rows."""

    rows: NDArray[Any]
    unknowns: NDArray[Any]

    def applied(self, problem: Problem) -> Problem:
        """The problem for w. Its outputs are still those of u."""

        def matrix(term: sparse.csr_matrix) -> sparse.csr_matrix:
            with Halo(problem.layout, [term]) as halo:
                columns = halo.extend(self.unknowns)[halo.localised(term).indices]
            return by_rows(np.multiply, with_data(term, term.data * columns), self.rows)

        load, state = partial(np.multiply, self.rows), partial(np.multiply, 1 / self.unknowns)
        changes: dict[str, Any] = dict.fromkeys(("matrices", "mass", "damping"), matrix)
        changes |= {"source": load, "initial": state, "velocity": state}
        sums = {name: getattr(problem, name).mapped(each) for name, each in changes.items()}
        inputs = tuple(replace(each, vector=each.vector.mapped(load)) for each in problem.inputs)
        return replace(problem, inputs=inputs, **sums)


def _is_even(layout: Layout, moduli: sparse.csr_matrix, pivots: NDArray[Any]) -> bool:
    """By the sums of rows and columns, which spare most models the memory of a graph."""
    with Halo(layout, [moduli]) as halo:
        own = halo.localised(moduli)
        columns = halo.fold(np.bincount(own.indices, own.data, own.shape[1]).astype(float))
    rows = row_sums(moduli)
    is_uneven = (rows > _JUMP * pivots) | (columns > 2 * rows) | (rows > 2 * columns)
    return largest(layout.comm, is_uneven) <= 0


class Couplings:
    """The entries of B off its diagonal, as the edges of a graph, and their logarithms."""

    def __init__(self, layout: Layout, moduli: sparse.csr_matrix, masses: NDArray[Any]) -> None:
        self._layout, self._masses = layout, masses
        rates = by_rows(np.divide, moduli, masses)
        own = rates.diagonal(layout.owned.start)
        rates = rates - diagonal_matrix(layout, own)
        # One matrix holds B_ij and B_ji, on the pattern of both.
        self._graph = (rates + 1j * adjoint(layout, rates)).tocsr()
        self._graph.sum_duplicates()
        self._ends = np.repeat(np.arange(layout.local_size), np.diff(self._graph.indptr))
        self._in, self._out = np.log(self._graph.data.real), np.log(self._graph.data.imag)
        self._is_mutual = np.isfinite(self._in + self._out)
        self._steps = np.where(self._is_mutual, self._in - self._out, 0) / 2
        # What no scaling changes: the rate of each row, with that of its mutual couplings.
        rate = np.log(own + self._sums(np.exp((self._in + self._out) / 2)))
        with Halo(layout, [self._graph]) as halo:
            self._others = halo.localised(self._graph).indices
            self._limits = np.maximum(rate[self._ends], halo.extend(rate)[self._others])

    @classmethod
    def of(cls, problem: Problem) -> "Couplings | None":
        """None if the units are plainly even, for shells, and if a row has no diagonal."""
        if problem.has_shells or not problem.t_end:
            return None
        layout, span = problem.layout, abs(problem.t_end)
        points = np.vstack([*corners(problem.domain), scattered(problem.domain, 16)])

        def moduli(terms: Any, factor: float) -> sparse.csr_matrix:
            weights = (factor * abs(key.values(points)).max() for key in terms.coefficients)
            return summed_moduli(layout, weights, terms.values())

        one = diagonal_matrix(layout, np.ones(layout.local_size))
        mass = moduli(problem.mass, 1) if problem.mass else one
        whole = mass + moduli(problem.damping, span) + moduli(problem.matrices, span**problem.order)
        masses, pivots = (each.diagonal(layout.owned.start) for each in (mass, whole))
        if largest(layout.comm, not np.all(pivots > 0) or not np.isfinite(whole.data).all()):
            return None
        if _is_even(layout, whole, pivots):
            return None
        # A row without a mass is given the mean rate of the others.
        logs = np.log(pivots / masses)[masses > 0]
        total, count = summed(layout.comm, np.array([logs.sum(), len(logs)]))
        masses = np.where(masses > 0, masses, pivots / np.exp(total / max(count, 1)))
        return cls(layout, whole, masses)

    def are_unbalanced(self) -> bool:
        """Whether a coupling far exceeds the rates at its ends, or scaled rows hide a symmetry."""
        comm = self._layout.comm
        if largest(comm, self._in - self._limits) > np.log(_JUMP):
            return True
        with Halo(self._layout, [self._graph]) as halo:
            jumps = 2 * self._steps + self._differences(halo, np.log(self._masses))
            if not largest(comm, jumps) > np.log(_JUMP):
                return False
            misfits = self._differences(halo, self._along_a_forest()) - self._steps
        return largest(comm, abs(misfits)) <= _EXACT

    def units(self) -> Units:
        comm, steps = self._layout.comm, self._steps
        with Halo(self._layout, [self._graph]) as halo:
            logs, jump = self._fitted(halo, steps, self._along_a_forest()), largest(comm, steps)
            if largest(comm, logs) + largest(comm, -logs) > 2 * jump + _DRIFT:
                # A flow makes many small steps in one direction, which are no change of units.
                logs = self._fitted(halo, steps * (abs(steps) > max(jump / 4, 2)), 0 * logs)
            unknowns = np.exp(np.maximum(self._raised(halo, logs), -300))
        return Units(1 / (self._masses * unknowns), unknowns)

    def _along_a_forest(self) -> NDArray[Any]:
        """The logarithm of D, from a part of the mutual couplings."""
        mutual = with_data(self._graph, np.exp(self._steps) * self._is_mutual).copy()
        mutual.eliminate_zeros()
        weights = symmetriser(self._layout, mutual)
        return np.zeros(len(self._masses)) if weights is None else -np.log(weights) / 2

    def _fitted(self, halo: Halo, steps: NDArray[Any], logs: NDArray[Any]) -> NDArray[Any]:
        """Those whose differences are nearest to the steps, by conjugate gradients from `logs`."""
        comm, direction, before = self._layout.comm, 0 * logs, 1.0
        residual = self._sums(steps - self._differences(halo, logs))
        for _ in range(_MOST_STEPS):
            if (
                square := float(summed(comm, residual @ residual))
            ) <= _EXACT**2 * self._layout.size:
                break
            direction, before = residual + square / before * direction, square
            image = self._sums(self._differences(halo, direction))
            length = square / summed(comm, direction @ image)
            logs, residual = logs + length * direction, residual - length * image
        return logs

    def _raised(self, halo: Halo, logs: NDArray[Any]) -> NDArray[Any]:
        """Move each set of mutually coupled unknowns as near to the user's units as it may go.

        This is Bellman and Ford's search. A loop of couplings that are all too strong would never
        let it end, so the limits then rise.
        """
        comm, count = self._layout.comm, len(logs)
        is_inner = self._is_mutual & (self._others < count)
        links = np.ones(is_inner.sum()), (self._ends[is_inner], self._others[is_inner])
        sets = connected_components(sparse.csr_matrix(links, (count, count)), directed=False)[1]
        is_outer = sets[self._ends] != np.append(sets, [-1] * halo.size)[self._others]
        room = self._limits - self._out - logs[self._ends] + halo.extend(logs)[self._others]
        ends, others, slack = sets[self._ends[is_outer]], self._others[is_outer], 0.0
        while True:
            gaps = np.where(self._is_mutual, 0, room + slack)[is_outer]
            offsets = np.full(count, np.inf)
            np.minimum.at(offsets, sets, -logs)
            for _ in range(_MOST_ROUNDS + 2 * comm.size):
                before = offsets.copy()
                np.minimum.at(offsets, ends, halo.extend(offsets[sets])[others] + gaps)
                if largest(comm, offsets < before) <= 0:
                    return logs + offsets[sets]
            if (slack := 2 * slack + 1) > 1e3:
                return logs - largest(comm, logs)

    def _differences(self, halo: Halo, values: NDArray[Any]) -> NDArray[Any]:
        return (values[self._ends] - halo.extend(values)[self._others]) * self._is_mutual

    def _sums(self, values: NDArray[Any]) -> NDArray[Any]:
        return row_sums(with_data(self._graph, values), np.real)
