"""Linear elements on an irregular mesh of the unit box. Serial."""

from collections.abc import Callable
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from skfem.helpers import ddot, div, dot, grad, sym_grad
from skfem.models.poisson import mass

from .assembly import row_sums

# A function of the coordinates, which run along the first axis.
Field = Callable[[NDArray[Any]], Any]


class JitteredBox:
    """side³ nodes, moved off a grid and numbered at random, as a mesh generator might."""

    def __init__(self, side: int, lumped: bool) -> None:
        grid = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, side)] * 3)
        random = np.random.default_rng(0)
        inner = (grid.p > 1e-9) & (grid.p < 1 - 1e-9)
        points = grid.p + inner * random.uniform(-0.15, 0.15, grid.p.shape) / (side - 1)
        order = random.permutation(side**3)
        self.points, self.lumped = np.ascontiguousarray(points[:, order]), lumped
        mesh = skfem.MeshTet(self.points, np.ascontiguousarray(np.argsort(order)[grid.t]))
        self._body = skfem.Basis(mesh, skfem.ElementTetP1())

    def mass(self) -> sparse.csr_matrix:
        """∫ u v over the body."""
        return self._products(self._body)

    def wall(self, at: float) -> sparse.csr_matrix:
        """∫ u v over the face x = `at`."""
        mesh = self._body.mesh
        facets = mesh.facets_satisfying(lambda x: abs(x[0] - at) < 1e-9, boundaries_only=True)
        return self._products(skfem.FacetBasis(mesh, self._body.elem, facets=facets))

    def diffusion(self, k: Field) -> sparse.csr_matrix:
        """∫ k ∇u·∇v."""
        form = skfem.BilinearForm(lambda u, v, w: k(w.x) * dot(grad(u), grad(v)))
        return form.assemble(self._body)

    def transport(self, wind: Field) -> sparse.csr_matrix:
        """The skew part of ∫ (wind·∇u) v."""
        B = skfem.BilinearForm(lambda u, v, w: dot(wind(w.x), grad(u)) * v).assemble(self._body)
        return ((B - B.T) / 2).tocsr()

    def elasticity(self, k: Field) -> sparse.csr_matrix:
        """Lamé's operator with λ = 0.6 k and μ = 0.4 k. A node's three unknowns are neighbours."""

        def energy(u: Any, v: Any, w: Any) -> Any:
            return k(w.x) * (0.8 * ddot(sym_grad(u), sym_grad(v)) + 0.6 * div(u) * div(v))

        vectors = self._body.with_element(skfem.ElementVector(self._body.elem))
        return skfem.BilinearForm(energy).assemble(vectors)

    def _products(self, basis: skfem.AbstractBasis) -> sparse.csr_matrix:
        matrix = mass.assemble(basis)
        return sparse.diags(row_sums(matrix)).tocsr() if self.lumped else matrix
