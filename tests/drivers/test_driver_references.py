"""The drivers' references against dense exponentials, and the check that rests on them."""

import numpy as np
import pytest
from scipy.linalg import expm

from drivers import advection, mesh_heat, mesh_wave, running, wave
from drivers.fem.closed_forms import BOX
from drivers.reference import check_points, dissipative, exponential
from parkrylov import ComputationError
from tests.drivers.gathering import whole_matrix, whole_vector


def dense_solution(model, t, eps):
    n = model.u0.size
    system = np.zeros((n + 1, n + 1))
    for powers, mat in model.terms.items():
        system[:n, :n] += np.prod(np.power(eps, powers)) * whole_matrix(model, mat).toarray()
    if model.source is not None:
        system[:n, n] = whole_vector(model, model.source)
    if model.mass is not None:
        system[:n] = np.linalg.solve(whole_matrix(model, model.mass).toarray(), system[:n])
    return (expm(t * system) @ np.append(whole_vector(model, model.u0), 1))[:n]


@pytest.mark.parametrize(
    ("assemble", "reference", "t", "eps"),
    [
        (lambda: wave.assemble(4, gamma1=None), exponential, 1.0, (0.0, 0.5)),
        (lambda: advection.assemble_1d(9, degree=2), exponential, -2.0, 0.03),
        (lambda: advection.assemble(3), exponential, 0.0, 1.0),
        (lambda: mesh_wave.assemble(BOX), exponential, 0.1, 0.5),
        (lambda: mesh_heat.assemble(BOX), dissipative, 0.01, 0.0),
        (lambda: mesh_heat.assemble(BOX, heated=["left"]), dissipative, 1.0, 100.0),
    ],
)
def test_references_agree_with_dense_exponentials(assemble, reference, t, eps):
    with assemble() as model:
        u = reference(model, t, eps)
        found, expected = whole_vector(model, u), dense_solution(model, t, eps)
        u.destroy()
    assert np.linalg.norm(found - expected) < 1e-12 * np.linalg.norm(expected)


def test_check_points_hold_the_ends_and_the_corners():
    lo, inner, hi = check_points((0, 2))
    assert 0 == lo < inner < hi == 2
    assert set(check_points([(0, 1), (2, 3)])) > {(0, 2), (0, 3), (1, 2), (1, 3)}
    assert check_points((1, 1)) == [1]


@pytest.mark.parametrize(
    ("assemble", "eps", "reference"),
    [
        (lambda: wave.assemble(6), (0, 2), exponential),
        (lambda: wave.assemble(4, gamma1=None), [(0, 1), (0, 1)], exponential),
        (lambda: advection.assemble(6), (0, 2), exponential),
        (lambda: advection.assemble_1d(50, degree=2), (0, 0.03), exponential),
        (lambda: mesh_wave.assemble(BOX, lumped=True), (0, 1), exponential),
        (lambda: mesh_heat.assemble(BOX, heated=["left"]), (0.1, 10), dissipative),
    ],
)
def test_models_pass_their_own_check(assemble, eps, reference, comm, capsys):
    with assemble() as model:
        solution = model.solve(t=0.3, eps=eps, rtol=1e-6)
        running.verify(solution, model, 0.3, eps, 1e-6, reference)
    assert ("check passed" in capsys.readouterr().out) == (comm.rank == 0)


@pytest.mark.once
def test_sobol_indices_of_the_wave_agree_with_quadrature_over_dense_exponentials():
    nodes, weights = np.polynomial.legendre.leggauss(9)
    weights /= 2
    with wave.assemble(4, gamma1=None, width=0.3, sensors={"u": (0.3, 0.3, 0.3)}) as model:
        found = model.solve(t=1.0, eps=[(0, 1), (0, 0.5)]).output_statistics(1.0)
        # u at node (1, 1, 1).
        y = np.array(
            [
                [dense_solution(model, 1.0, ((1 + a) / 2, (1 + b) / 4))[2 * 21] for b in nodes]
                for a in nodes
            ]
        )
    y -= weights @ y @ weights
    alone = [weights @ (y @ weights) ** 2, weights @ (weights @ y) ** 2]
    first = alone / (weights @ y**2 @ weights)
    assert first.min() > 0.01
    assert found.sobol_first[:, 0] == pytest.approx(first, abs=1e-5)
    assert found.sobol_total[:, 0] == pytest.approx(1 - first[::-1], abs=1e-5)


def test_the_check_fails_on_the_solution_of_another_model():
    with wave.assemble(5) as model, wave.assemble(5, gamma1=1.001) as other:
        solution = other.solve(t=0.5, eps=(0, 1))
        with pytest.raises(ComputationError, match="check failed"):
            running.verify(solution, model, 0.5, (0, 1), 1e-8)
