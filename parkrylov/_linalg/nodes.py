"""A system of equations as a graph, whose nodes can be numbered and distributed at will.

In general each unknown is a node. In a wave, u' = r v and v' = K u + C v, a node is a position
together with its velocity. The entries show which these are, wherever the user has put them.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._parallel.collective import largest
from .._parallel.exchange import Exchange, Halo
from .._parallel.layout import Layout
from .._problem.affine import AffineOperator
from .sparse_rows import entries_where, scattered


@dataclass(frozen=True)
class NodalSystem:
    """The derivative of each node's last field is Σ_f parts[f] · (field f of all nodes).

    So the parts are (A,) in general, and (K, C) for a wave. A `mass` multiplies that
    derivative. Every call is collective.
    """

    nodes: Layout
    parts: tuple[AffineOperator, ...]
    # For each of the user's local rows: its node's global number times `fields`, plus its field.
    places: NDArray[np.int64]
    # The r of a wave.
    rate: float = 0.0
    mass: AffineOperator = field(default_factory=lambda: AffineOperator({}))

    @classmethod
    def of(cls, layout: Layout, terms: AffineOperator, mass: AffineOperator) -> "NodalSystem":
        rows = np.arange(layout.owned.start, layout.owned.stop)
        return _as_wave(layout, terms, mass) or cls(layout, (terms,), rows, mass=mass)

    @property
    def fields(self) -> int:
        return len(self.parts)

    @property
    def rows(self) -> Layout:
        """The layout that `places` refers to."""
        return Layout(self.nodes.comm, tuple(self.fields * start for start in self.nodes.starts))

    @property
    def matrices(self) -> list[sparse.csr_matrix]:
        return [term for part in (*self.parts, self.mass) for term in part.values()]

    @property
    def multipliers(self) -> list[Any]:
        return list({key: None for part in (*self.parts, self.mass) for key in part})

    def to_user(self, values: NDArray[Any]) -> NDArray[Any]:
        """The user's local rows of a vector that is given as nodes by fields."""
        if self.nodes.comm.size == 1:
            return values.ravel()[self.places]
        with Exchange(self.rows, self.places) as exchange:
            return exchange.fetch(values.ravel())

    def from_user(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The other way."""
        values = np.empty(self.rows.local_size)
        if self.nodes.comm.size == 1:
            values[self.places] = rows
        else:
            with Exchange(self.rows, self.places) as exchange:
                exchange.send(np.ascontiguousarray(rows), values)
        return values.reshape(-1, self.fields)

    def places_after(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        """The `places` if the local nodes get these global numbers."""
        return self.to_user(self.fields * numbers[:, None] + np.arange(self.fields))

    def moved(self, numbers: NDArray[np.int64], target: Layout) -> "NodalSystem":
        """The same system with these global numbers for the local nodes, laid out as `target`."""
        with Halo(self.nodes, self.matrices) as halo:
            columns = halo.extend(numbers).astype(PETSc.IntType)

        def move(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
            entries = matrix.data, columns.take(halo.localised(matrix).indices), matrix.indptr
            rows = scattered(sparse.csr_matrix(entries, matrix.shape), numbers, target)
            rows.sort_indices()
            return rows

        parts, mass = tuple(part.mapped(move) for part in self.parts), self.mass.mapped(move)
        return NodalSystem(target, parts, self.places_after(numbers), self.rate, mass)


def _as_wave(layout: Layout, terms: AffineOperator, mass: AffineOperator) -> NodalSystem | None:
    """None unless half of the rows read u' = r v, with one real r and each with a v of its own.

    The mass is Hermitian, and divided by its diagonal.
    """
    constant = next((term for key, term in terms.items() if not key.axes), None)
    if constant is None or layout.size % 2:
        return None
    comm, rows = layout.comm, np.arange(layout.owned.start, layout.owned.stop)
    lengths: Any = sum(np.diff(term.indptr) for term in terms.values())
    lengths += sum(np.diff(term.indptr) * (1 + len(key.axes)) for key, term in mass.items())
    lengths -= bool(mass)
    alone = np.flatnonzero((lengths == 1) & (np.diff(constant.indptr) == 1))
    if 2 * comm.allreduce(len(alone)) < layout.size:
        return None
    partners, rates = rows.copy(), np.zeros(len(rows), constant.dtype)
    partners[alone] = constant.indices[constant.indptr[alone]]
    rates[alone] = constant.data[constant.indptr[alone]]
    rates = np.where((rates.imag == 0) & (partners != rows), rates.real, 0)
    with Exchange(layout, partners) as to_partner:
        theirs = to_partner.fetch(rates)
        # An undamped oscillator's velocity has one entry too. Such a pair cannot tell r.
        rate = largest(comm, rates[(rates != 0) & (theirs == 0)])
        rate = rate if np.isfinite(rate) else largest(comm, rates)
        is_position = (rates == rate) & ((theirs != rate) | (rows < partners))
        readers = np.zeros(len(rows))
        to_partner.send(is_position.astype(float), readers, MPI.SUM)
        if not rate or largest(comm, readers != ~is_position):
            return None
        velocities = np.flatnonzero(~is_position)
        nodes = Layout.of_local_size(comm, len(velocities))
        places = 2 * (nodes.owned.start + np.cumsum(~is_position)) - 1
        places = np.where(is_position, to_partner.fetch(places) - 1, places)
    with Halo(layout, [*terms.values(), *mass.values()]) as halo:
        columns = halo.extend(places).astype(PETSc.IntType)

    def by_fields(operator: AffineOperator) -> tuple[AffineOperator, ...]:
        parts: tuple[dict[Any, Any], ...] = {}, {}
        for key, term in operator.items():
            own = halo.localised(term)[velocities]
            found = columns.take(own.indices)
            is_velocity = (found & 1).astype(bool)
            found >>= 1
            own = sparse.csr_matrix((own.data, found, own.indptr), (nodes.local_size, nodes.size))
            for part, is_kept in zip(parts, (~is_velocity, is_velocity), strict=True):
                if comm.allreduce(bool(is_kept.any())):
                    part[key] = entries_where(own, is_kept)
                    part[key].sort_indices()
        return tuple(map(AffineOperator, parts))

    return NodalSystem(nodes, by_fields(terms), places, rate, by_fields(mass)[1])
