"""Polynomials in one parameter on a stretch of its range, orthonormal for its distribution."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .marginals import Area, Atoms, Marginal, Rule, panel_edges

# Past this degree a stretch is cut in two. A disc cannot be, and its polynomials are cheap.
_HIGHEST_DEGREE, _HIGHEST_DEGREE_ON_DISC = 64, 200


class Segment:
    """The values in (`lo`, `hi`], with a sequence of interpolation points that grows on demand.

    These are weighted Leja points (Narayan and Jakeman, SIAM J. Sci. Comput. 36, 2014): each is
    where the Newton polynomial of the earlier ones is largest, weighted by the distribution.
    A `graded` segment has polynomials in log |ε|, for functions that vary over decades.
    """

    def __init__(self, marginal: Marginal, lo: float, hi: float, graded: bool) -> None:
        self.marginal, self.lo, self.hi, self._graded = marginal, lo, hi, graded
        self.highest_degree = _HIGHEST_DEGREE
        if isinstance(marginal, Area):
            self.highest_degree = _HIGHEST_DEGREE_ON_DISC
        self.nodes, weights = self._rule()
        self.mass = float(weights.sum())
        self.weights = weights / (self.mass or 1)
        self._variable = self._to_variable(self.nodes)
        size, dtype = self.highest_degree + 1, self._variable.dtype
        # The orthonormal polynomials: their values at the nodes, and their recurrence.
        self._orthonormal = np.zeros((size, len(self.nodes)), dtype)
        self._recurrence = np.zeros((size, size), dtype)
        # The Newton polynomials, of norm one: their values, and their orthonormal coefficients.
        self.newton = np.zeros_like(self._orthonormal)
        self.newton_coefficients = np.zeros_like(self._recurrence)
        # The numbers of the nodes that are interpolation points.
        self.chosen: list[int] = []

    def halves(self) -> list["Segment"]:
        middle = float(self._from_unit(np.array(0.5)))
        return [
            Segment(self.marginal, lo, hi, self._graded)
            for lo, hi in [(self.lo, middle), (middle, self.hi)]
        ]

    def grow_to(self, degree: int) -> None:
        basis, chosen = self._orthonormal, self.chosen
        for k in range(len(chosen), degree + 1):
            basis[k] = self._variable * basis[k - 1] if k else 1
            for _ in range(2):
                overlap = (basis[:k] @ (self.weights * basis[k]).conj()).conj()
                basis[k] -= overlap @ basis[:k]
                self._recurrence[k, :k] += overlap
            self._recurrence[k, k] = np.sqrt(self.weights @ abs(basis[k]) ** 2)
            basis[k] /= self._recurrence[k, k]

            newton = np.append(-np.linalg.solve(basis[:k, chosen].T, basis[k, chosen]), 1)
            newton /= np.linalg.norm(newton)
            self.newton_coefficients[k, : k + 1] = newton
            self.newton[k] = newton @ basis[: k + 1]
            self.newton[k, chosen] = 0
            chosen.append(int(np.argmax(self.weights * abs(self.newton[k]) ** 2)))

    def values(self, points: NDArray[Any]) -> NDArray[Any]:
        """The orthonormal polynomials so far, as degrees by real points; 0 outside the segment."""
        count = len(self.chosen)
        inside = (points > self.lo) & (points <= self.hi)
        table = np.zeros((count, len(points)))
        if isinstance(self.marginal, Atoms):
            # The recurrence is unstable at the atoms.
            table[:, inside] = self._orthonormal[:count, self.nodes.searchsorted(points[inside])]
            return table
        x = self._to_variable(np.clip(points, self.lo, self.hi))
        table[0] = inside
        for k in range(1, count):
            near = slice(max(k - 2, 0), k)
            table[k] = x * table[k - 1] - self._recurrence[k, near] @ table[near]
            table[k] /= self._recurrence[k, k]
        return table

    def _rule(self) -> Rule:
        if isinstance(self.marginal, Area):
            return self.marginal.rule(self.highest_degree)
        inner = np.clip(self._from_unit(panel_edges()[1:-1]), self.lo, self.hi)
        nodes, weights = self.marginal.rule(np.unique([self.lo, *inner, self.hi]))
        nodes, copies = np.unique(nodes[weights > 1e-40], return_inverse=True)
        return nodes, np.bincount(copies, weights[weights > 1e-40])

    def _to_variable(self, points: NDArray[Any]) -> NDArray[Any]:
        if isinstance(self.marginal, Area):
            return (points - self.marginal.disc.centre) / (self.marginal.disc.radius or 1)
        if self._graded:
            return 2 * np.log(points / self.lo) / np.log(self.hi / self.lo) - 1
        return 2 * (points - self.lo) / (self.hi - self.lo) - 1

    def _from_unit(self, shares: NDArray[Any]) -> NDArray[Any]:
        if self._graded:
            return self.lo * (self.hi / self.lo) ** shares
        return self.lo + shares * (self.hi - self.lo)


def segments(marginal: Marginal, cuts: list[float], graded: bool) -> list[Segment]:
    """The segments between the cuts that have mass."""
    if isinstance(marginal, Area):
        return [Segment(marginal, -np.inf, np.inf, graded=False)]
    edges = np.unique(np.clip(cuts, *marginal.support)).tolist()
    made = (
        Segment(marginal, lo, hi, graded and lo * hi > 0 and not 0.25 < hi / lo < 4)
        for lo, hi in zip(edges, edges[1:], strict=False)
    )
    return [segment for segment in made if segment.mass > 0]
