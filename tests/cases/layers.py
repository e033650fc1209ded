"""A small equation, repeated in the layers of a line or a grid, makes a large sparse one.

A rod becomes a mesh in two or three dimensions. The layers' modes are known in closed form, and
each obeys a small equation of its own.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

PI = 4 * np.arctan(np.longdouble(1))


@dataclass
class Layers:
    sides: tuple
    # Free edges leave a constant mode.
    is_free: bool
    # The layers' mass is I − blur · (their stiffness), which is consistent unless this is 0.
    blur: float
    # What A gains for each unit of that stiffness.
    across: np.ndarray
    # Over the layers, the shapes of the start and of all that drives.
    start: np.ndarray
    drive: np.ndarray

    @property
    def count(self):
        return len(self.start)

    def modes(self):
        """Orthonormal columns, and the stiffness over the mass for each."""
        shapes, values = [], []
        for m in self.sides:
            j = np.arange(m, dtype=np.longdouble)
            angles = PI * j / m if self.is_free else PI * (j + 1) / (m + 1)
            Q = (
                np.cos(np.outer(j + 0.5, angles))
                if self.is_free
                else np.sin(np.outer(j + 1, angles))
            )
            shapes.append(Q / np.sqrt((Q**2).sum(axis=0)))
            values.append(4 * np.sin(angles / 2) ** 2)
        values = np.ravel(reduce(np.add.outer, values))
        return reduce(np.kron, shapes), values / (1 - self.blur * values)

    def assemble(self, small, row_units, units, places):
        """The large equation. Its rows and unknowns have these units, and move to these places."""
        stiffness = reduce(lambda a, b: sparse.kronsum(b, a), map(self._line, self.sides))
        mass = sparse.eye(self.count) - self.blur * stiffness
        order, n = np.argsort(places), len(units)

        def matrix(X, layers=mass):
            whole = sparse.kron(layers, row_units[:, None] * X / units, "csr")[order][:, order]
            whole.eliminate_zeros()
            return whole

        def start(u):
            return np.kron(self.start, units * u)[order]

        def load(b):
            return np.kron(mass @ self.drive, row_units * b)[order]

        def wall(rows, values, g):
            held = places[np.add.outer(n * np.arange(self.count), rows).ravel()]
            return held, each(lambda v: np.kron(self.drive, units[rows] * v), values), g

        A = each(matrix, small.A)
        A["1"] = A["1"] + matrix(self.across, stiffness)
        return replace(
            small,
            A=A,
            mass=each(matrix, small.mass or ({"1": np.eye(n)} if self.blur else None)),
            damping=each(matrix, small.damping),
            u0=each(start, small.u0),
            v0=each(start, small.v0),
            source=each(load, small.source),
            inputs=[(each(load, b), g) for b, g in small.inputs],
            walls=[wall(*parts) for parts in small.walls],
        )

    def _line(self, m):
        K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m)).toarray()
        K[0, 0] -= self.is_free
        K[-1, -1] -= self.is_free
        return sparse.csr_matrix(K)


def each(change, terms):
    return terms and {key: change(value) for key, value in terms.items()}
