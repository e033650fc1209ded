"""The models on a DMDA, against Kronecker products, the paper's norms and closed forms."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import svds

from drivers import advection, wave
from drivers.fem.closed_forms import damped_mode
from drivers.reference import exponential
from drivers.stencils import middle_plane
from parkrylov import InputError
from tests.drivers.gathering import node_points, whole_matrix, whole_vector


def tridiagonal(n, below, on, above):
    return below * np.eye(n, k=-1) + on * np.eye(n) + above * np.eye(n, k=1)


def in_3d(x=None, y=None, z=None):
    identity = np.eye(len(next(m for m in (x, y, z) if m is not None)))
    x, y, z = (identity if m is None else m for m in (x, y, z))
    return np.kron(z, np.kron(y, x))


def assert_holds(model, mat, expected):
    found = whole_matrix(model, mat)
    np.testing.assert_allclose(found.toarray(), expected, rtol=1e-13, atol=1e-13)
    assert np.all(found.data != 0)


def norm(model, mat):
    matrix = sparse.csr_matrix(whole_matrix(model, mat))
    return svds(matrix, 1, tol=1e-6, return_singular_vectors=False, random_state=0)[0]


def test_wave_matrices():
    n, h = 5, 1 / 4
    T = tridiagonal(n, 1, -2, 1) / h**2
    T[0, 1] = T[-1, -2] = 2 / h**2
    laplacian = in_3d(x=T) + in_3d(y=T) + in_3d(z=T)
    undamped = np.kron(np.eye(n**3), [[0, 1], [0, 0]]) + np.kron(laplacian, [[0, 0], [1, 0]])
    left, right = (np.kron(in_3d(x=np.diag(np.eye(n)[i])), np.diag([0, -2 / h])) for i in (0, -1))
    with wave.assemble(n, gamma1=0.7) as model:
        assert_holds(model, model.matrices[0], undamped + 0.7 * left)
        assert_holds(model, model.matrices[1], right)
    with wave.assemble(n, gamma1=None) as model:
        for powers, expected in {(0, 0): undamped, (1, 0): left, (0, 1): right}.items():
            assert_holds(model, model.matrices[powers], expected)


def test_wave_starts_as_a_gaussian_at_rest():
    x = np.linspace(0, 1, 5)
    along_x, along_y, along_z = (np.exp(-((x - c) ** 2) / 0.18) for c in (0.2, 0.4, 0.7))
    expected = np.einsum("k,j,i->kji", along_z, along_y, along_x)
    with wave.assemble(5, centre=(0.2, 0.4, 0.7), width=0.3) as model:
        u0 = whole_vector(model, model.u0)
        np.testing.assert_allclose(middle_plane(model.da, model.u0), expected[2])
    np.testing.assert_allclose(u0[::2], expected.ravel())
    assert not u0[1::2].any()


def test_advection_matrices():
    n, h = 4, 1 / 5
    T, D = tridiagonal(n, 1, -2, 1) / h**2, tridiagonal(n, -1, 0, 1) / (2 * h)
    offset = np.diag(2 * h * np.arange(1, n + 1) - 1)
    with advection.assemble(n) as model:
        assert_holds(model, model.matrices[0], 0.01 * (in_3d(x=T) + in_3d(y=T) + in_3d(z=T)))
        assert_holds(model, model.matrices[1], in_3d(x=D, y=offset) - in_3d(x=offset, y=D))


def test_advection_matrices_of_the_paper():
    n, h = 7, 1 / 8
    x = h * np.arange(1, n + 1)
    with advection.assemble_1d(n, degree=2) as model:
        assert_holds(model, model.matrices[0], 3e-4 * tridiagonal(n, 1, -2, 1) / h**2)
        assert_holds(model, model.matrices[1], tridiagonal(n, 1, 0, -1) / (2 * h))
        assert_holds(model, model.matrices[2], 200 * np.eye(n)[::-1])
        np.testing.assert_allclose(whole_vector(model, model.u0), 16 * (x * (1 - x)) ** 2)


@pytest.mark.once
def test_norms_of_the_paper():
    with wave.assemble(**wave.PAPER) as model:
        assert 9 * norm(model, model.matrices[0]) == pytest.approx(108.7, abs=0.05)
        assert 18 * norm(model, model.matrices[1]) == pytest.approx(12.9, abs=0.05)
    with advection.assemble_1d() as model:
        assert [norm(model, A) for A in model.matrices] == pytest.approx([48.5, 201], rel=1e-3)


def test_wave_is_of_second_order():
    errors = []
    for grid in (7, 13):
        with wave.assemble(grid, gamma1=None) as model:
            points = node_points(model)
            model.u0.array[:] = damped_mode(points, 0.0, 0.1, 0.2).ravel()
            u = exponential(model, 0.5, (0.1, 0.2))
            error = np.abs(u.array_r - damped_mode(points, 0.5, 0.1, 0.2).ravel()).max()
            errors.append(max(model.comm.allgather(error)))
            u.destroy()
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_the_flow_turns_the_pulse_anticlockwise_at_twice_eps():
    with advection.assemble(15, diffusion=0.004) as model:
        u = exponential(model, 0.25, 1.0)
        weights = u.array_r.real
        x, y, _ = model.comm.allreduce(weights @ (node_points(model) - 0.5))
        u.destroy()
    assert np.arctan2(y, x) == pytest.approx(0.5, abs=0.02)


def test_too_small_a_grid_is_refused(comm):
    with pytest.raises(InputError, match="at least 2"):
        wave.assemble(1)
    if comm.size == 3:
        with pytest.raises(InputError, match="larger grid"):
            wave.assemble(2)
