import numpy as np
import pytest
from scipy import sparse

from parkrylov._blocks.survey import Weighting
from parkrylov._parallel.petsc import SCALAR
from tests.blocks.systems import banded, engine_of


@pytest.mark.parametrize("degree", [0, 1, 2, 7])
def test_the_norm_and_the_logarithmic_norm_are_bounds(comm, degree):
    rng = np.random.default_rng(degree)
    matrices = {(k,): banded(rng, 40) for k in range(degree + 1)}
    with engine_of(comm, matrices, weighting=Weighting.NONE) as (operator, _):
        survey = operator.survey
    for x in np.linspace(-1, 1, 9):
        A = sum(x**k * matrix for (k,), matrix in matrices.items()).toarray()
        assert np.linalg.norm(A, 2) <= survey.norm
        assert np.linalg.eigvalsh(A + A.conj().T).max() / 2 <= survey.log_norm


def test_advection_and_diffusion_are_seen_not_to_grow(comm):
    stencils = {(0,): [1, -2, 1], (1,): [-5, 0, 5]}
    matrices = {
        k: sparse.diags(row, [-1, 0, 1], (30, 30), "csr", SCALAR) for k, row in stencils.items()
    }
    with engine_of(comm, matrices) as (operator, _):
        assert operator.survey.log_norm == 0
