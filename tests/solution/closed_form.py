"""A Solution whose pieces are formulas, to test the layer above the methods on its own."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parkrylov import Disc, Solution
from parkrylov._methods.piece import Snapshot, Stats
from parkrylov._parallel.collective import private_comm
from parkrylov._parallel.layout import Layout
from parkrylov._problem.problem import Problem
from parkrylov._small.ranges import Interval


@dataclass
class FormulaPiece:
    """u = formula(t, points), a list of columns; C is the identity."""

    formula: object
    layout: Layout
    domain: tuple
    t_reached: float
    evaluations: int = 0
    method = "formula"

    @property
    def result(self):
        return self

    def values(self, t, points, order=()):
        assert not any(order)
        for x, part in zip(points.T, self.domain, strict=True):
            assert np.all(abs(x - part.centre) <= part.radius + 1e-14 * abs(part.centre) + 1e-14)
        return np.stack(np.broadcast_arrays(*self.formula(t, *points.T), points[:, 0])[:-1], 1)

    def state(self, t, point):
        return self.values(t, point[None])[0, self.layout.owned]

    def snapshot(self, t):
        vectors = np.eye(self.layout.size)[self.layout.owned]
        return Snapshot(vectors, lambda points, order: self.values(t, points, order))

    def outputs(self, times, points, order, time_order=0):
        self.evaluations += len(points)
        return np.array([self.values(t, points, order) for t in times])

    def largest_norms(self, times, points):
        return np.linalg.norm([self.values(t, points) for t in times], axis=-1)

    def error_table(self, times, points):
        return np.zeros((len(times), len(points)))

    def error(self, t, point, order, time_order=0):
        return 0.0


def formula_solution(comm, formula, *ranges, rtol=1e-10, t=2.0, cuts=()):
    """`cuts` split the first range into pieces."""
    domain = tuple(part if isinstance(part, Disc) else Interval(*part) for part in ranges)
    size = len(formula(0.0, *(np.array([part.centre]) for part in domain)))
    layout = Layout.even(private_comm(comm), size)
    outputs = sparse.identity(size, format="csr")[layout.owned]
    problem = Problem(layout, {}, {}, {}, {}, outputs, domain, t, (), rtol, 0.0)
    tiles = [domain]
    if cuts:
        edges = [domain[0].lo, *cuts, domain[0].hi]
        tiles = [(Interval(a, b), *domain[1:]) for a, b in zip(edges, edges[1:], strict=False)]
    pieces = [FormulaPiece(formula, layout, tile, t) for tile in tiles]
    return Solution(problem, pieces, Stats(method="formula"))


def whole(vec):
    """The entries of a Vec, which is destroyed."""
    parts = vec.comm.tompi4py().allgather(vec.array_r.copy())
    vec.destroy()
    return np.concatenate(parts)
