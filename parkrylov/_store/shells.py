"""Matrices that offer only products: how to store them, and how to know them again."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._parallel.petsc import Matrix, multiplier, product

# Assembly takes n products and n² comparisons.
LARGEST_ASSEMBLED = 20_000
# A full matrix of that order would not fit: this is the most entries that a rank takes on.
_MOST_ENTRIES = 20_000_000


def assembled(layout: Layout, mat: PETSc.Mat) -> sparse.csr_matrix | None:
    """This rank's rows, from products with unit vectors; None if too large. Collective."""
    if layout.size > LARGEST_ASSEMBLED:
        return None
    rows, values, entries = [], [], 0
    owned = np.arange(layout.owned.start, layout.owned.stop)
    with multiplier(layout, mat) as multiply:
        for column in range(layout.size):
            image = multiply(owned == column)
            rows.append(np.flatnonzero(image))
            values.append(image[rows[-1]])
            entries += len(rows[-1])
            if column % 256 == 255 and largest(layout.comm, entries) > _MOST_ENTRIES:
                return None
    indptr = np.cumsum([0, *map(len, rows)])
    arrays = np.concatenate(values), np.concatenate(rows), indptr
    return sparse.csc_matrix(arrays, (layout.local_size, layout.size)).tocsr()


def fingerprint(layout: Layout, matrix: Matrix) -> NDArray[Any]:
    """This rank's rows of the product with a fixed, rough vector. Collective."""
    owned = np.arange(layout.owned.start, layout.owned.stop, dtype=float)
    return product(layout, matrix, np.cos(owned**2))
