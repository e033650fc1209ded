"""A rank's rows of the matrices of linear elements, by scikit-fem. Not collective."""

from typing import NamedTuple

import numpy as np
import skfem
from scipy import sparse
from skfem.models.poisson import laplace, mass

from .partition import Part


class Forms(NamedTuple):
    """∫ u v and ∫ ∇u·∇v over the body, and ∫ u v over each surface. Columns are global."""

    mass: sparse.csr_matrix
    stiffness: sparse.csr_matrix
    surfaces: dict[str, sparse.csr_matrix]


def assemble_forms(part: Part, lumped: bool = False) -> Forms:
    """With `lumped`, each row of the two kinds of ∫ u v is summed onto the diagonal."""
    zero = sparse.csr_matrix((part.owned, part.total))
    surfaces = dict.fromkeys(part.faces, zero)
    if part.owned == 0:
        return Forms(zero, zero, surfaces)

    def owned_rows(local: sparse.csr_matrix) -> sparse.csr_matrix:
        rows = local.tocsr()[: part.owned]
        rows = sparse.csr_matrix((rows.data, part.numbers[rows.indices], rows.indptr), zero.shape)
        rows.sort_indices()
        return rows

    def products(basis: skfem.AbstractBasis) -> sparse.csr_matrix:
        local = mass.assemble(basis)
        return owned_rows(sparse.diags(row_sums(local)) if lumped else local)

    mesh = skfem.MeshTet(np.ascontiguousarray(part.points.T), np.ascontiguousarray(part.cells.T))
    element = skfem.ElementTetP1()
    for name, flags in part.faces.items():
        if flags.any():
            surfaces[name] = products(skfem.FacetBasis(mesh, element, facets=mesh.t2f[flags.T]))
    body = skfem.Basis(mesh, element)
    return Forms(products(body), owned_rows(laplace.assemble(body)), surfaces)


def row_sums(rows: sparse.csr_matrix) -> np.ndarray:
    """For rows of ∫ u v, the integral of each basis function."""
    return np.asarray(rows.sum(axis=1)).ravel()
