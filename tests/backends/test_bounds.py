import numpy as np
import pytest
from scipy import sparse

from parkrylov._linalg.bounds import Weighting
from parkrylov._parallel.petsc import SCALAR
from tests.backends.systems import backend_of, banded


@pytest.mark.parametrize("degree", [0, 1, 2, 7])
def test_the_norm_and_the_logarithmic_norm_are_bounds(comm, degree):
    rng = np.random.default_rng(degree)
    matrices = {(k,): banded(rng, 40) for k in range(degree + 1)}
    with backend_of(comm, matrices, weighting=Weighting.NONE) as backend:
        bounds = backend.bounds
    for x in np.linspace(-1, 1, 9):
        A = sum(x**k * matrix for (k,), matrix in matrices.items()).toarray()
        assert np.linalg.norm(A, 2) <= bounds.norm
        assert np.linalg.eigvalsh(A + A.conj().T).max() / 2 <= bounds.growth.log_norm


def test_advection_and_diffusion_are_seen_not_to_grow(comm):
    stencils = {(0,): [1, -2, 1], (1,): [-5, 0, 5]}
    matrices = {
        k: sparse.diags(row, [-1, 0, 1], (30, 30), "csr", SCALAR) for k, row in stencils.items()
    }
    with backend_of(comm, matrices) as backend:
        assert backend.bounds.growth.log_norm == 0
