"""M u' = A(ε) u + b(ε), y = C u by the Krylov method, and the choice between the methods."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy import sparse

from parkrylov import Disc, InputError, ParkrylovError, solve
from tests.solve.models import (
    ROTATION,
    all_rows_on,
    as_mat,
    as_shell,
    as_vec,
    general,
    laplacian,
    normal,
)
from tests.solve.truth import FRACTIONS, Model, assert_right

SIZE = 6
MODEL = general(SIZE)
DIFFUSION = laplacian(SIZE).toarray()
CONSISTENT = np.eye(SIZE) + DIFFUSION / 6
b0, b1, b2 = normal(1, 3, SIZE)


def by_krylov(model, eps=(0, 1), **options):
    return model.solve(0.5, eps, method="krylov", **options)


@pytest.mark.parametrize("tuned", [True, False])
def test_a_diagonal_mass_keeps_the_tuned_path(tuned):
    model = replace(MODEL, mass=np.diag(np.geomspace(0.2, 50, SIZE)), source=b0)
    sol = by_krylov(model, tuned=tuned)
    assert sol.stats.path == ("tuned" if tuned else "plain")
    assert_right(sol, model, points=[1])


@pytest.mark.parametrize(
    "mass, convert",
    [(CONSISTENT, as_mat), (CONSISTENT, as_shell), (np.eye(SIZE)[::-1], np.array)],
    ids=["consistent", "shell", "zero diagonal"],
)
def test_any_other_mass_is_solved_with(mass, convert):
    model = replace(MODEL, mass=mass, source=b0)
    sol = by_krylov(model, (0, 0.1), mass=convert(mass), rtol=1e-5)
    assert sol.stats.path == ("tuned" if convert is as_mat else "plain") and sol.stats.solves > 0
    assert_right(sol, model, 1e-5, points=[0.1])


@pytest.mark.once
def test_petsc_options_reach_the_solver_of_the_mass():
    options = {"own_ksp_type": "cg", "own_pc_type": "none", "own_ksp_max_it": 1}
    database, model = PETSc.Options(), replace(MODEL, mass=CONSISTENT)
    for name, value in options.items():
        database[name] = value
    try:
        with pytest.raises(ParkrylovError, match="did not converge"):
            by_krylov(model, options_prefix="own_")
        database["own_ksp_max_it"] = 100
        assert_right(by_krylov(model, (0, 0.1), options_prefix="own_"), model, points=[0.1])
    finally:
        for name in options:
            del database[name]


@pytest.mark.parametrize(
    "mass",
    [np.diag([1.0, 1, 1, 1, 1, 0]), np.zeros((SIZE, SIZE)), np.ones((SIZE, SIZE))],
    ids=["diagonal", "zero", "rank one"],
)
def test_a_singular_mass_is_left_to_the_stiff_method(mass):
    with pytest.raises(InputError, match='mass matrix is singular.*method="stiff"'):
        MODEL.solve(0.5, (0, 1), mass=mass, method="krylov")
    assert MODEL.solve(0.5, (0, 1), mass=mass).stats.reason == "the mass matrix is singular"


@pytest.mark.parametrize(
    "u0, source",
    [(None, b0), ([b0, b1, b2], None), ([b2, None, b1], [b0, b1]), (1e-30 * b1, b0)],
    ids=["source alone", "polynomial u0", "both", "faint u0"],
)
def test_sources_and_polynomials(u0, source):
    sol = by_krylov(Model(MODEL.A, u0, source), (-1, 2))
    if isinstance(u0, list):
        u0 = [0 * b0 if term is None else term for term in u0]
    assert_right(sol, Model(MODEL.A, u0, source))


def test_a_source_with_no_matrix_to_speak_of():
    sol = by_krylov(Model([np.zeros((SIZE, SIZE))], b0, [b1, b2]))
    assert_allclose(sol.array(0.3, 0.7), b0 + 0.3 * (b1 + 0.7 * b2), 1e-13)


def test_a_start_at_the_steady_state():
    model = Model([DIFFUSION, DIFFUSION], b0, [-DIFFUSION @ b0] * 2)
    assert_right(by_krylov(model), model)


@pytest.mark.parametrize(
    "u0, source, eps, zero",
    [
        (None, [0 * b0, b0], (0, 1), 0),
        ([-0.3 * b0, b0], [0.09 * b1, -0.6 * b1, b1], (-1, 2), 0.3),
        ([0.25 * b0, 0 * b0, b0], None, Disc(0, 0.6), 0.5j),
        (None, {(1, 0): b0}, [(-1, 1), (0.5, 1)], (0, 0.7)),
    ],
    ids=["at an end", "inside", "in a disc", "on an axis"],
)
def test_a_solution_that_vanishes_in_the_range_needs_atol(u0, source, eps, zero):
    model = Model({(0, 0): MODEL.A[0]} if np.ndim(zero) else MODEL.A, u0, source)
    with pytest.raises(InputError, match="solution is zero at eps.*atol"):
        by_krylov(model, eps)
    assert_right(by_krylov(model, eps, atol=1e-9), model, atol=1e-9, points=[zero])


@pytest.mark.parametrize("name", ["u0", "source"])
@pytest.mark.once
def test_a_solution_that_nearly_vanishes_in_the_range(name):
    model = replace(MODEL, **{"u0": None, name: [1e-5 * b1, b0]})
    assert_right(by_krylov(model, (-1, 2), rtol=1e-5), model, 1e-5, points=[0, 1e-3])


C = normal(2, 2, SIZE)


@pytest.mark.parametrize(
    "given, rows",
    [
        (lambda: C, C),
        (lambda: as_mat(C, rows=all_rows_on(-1, 2)), C),
        (lambda: [as_vec(C[0]), sparse.csr_matrix(C[1])], C),
        (lambda: C[0], C[:1]),
        (lambda: C[:1].T, C[:1]),
    ],
    ids=["array", "Mat", "list of rows", "vector", "column"],
)
def test_outputs(given, rows):
    model = replace(MODEL, source=b0)
    sol = by_krylov(model, outputs=given())
    exact = np.stack([model.states(0.5, eps) for eps in (0, 0.3, 1)], axis=1)
    allowed = 1e-8 * np.linalg.norm(rows, 2) * np.linalg.norm(model.u0)
    assert_allclose(sol.outputs(0.5 * FRACTIONS, [0, 0.3, 1]), exact @ rows.T, 0, allowed)


@pytest.mark.parametrize(
    "eps", [[(0, 1), (-1, 1)], [(0.5, 0.5), (-1, 1)], [Disc(0, 0.5), (0, 1)]], ids=str
)
def test_two_parameters(eps):
    A = dict(zip([(0, 0), (1, 0), (0, 1), (1, 2)], general(SIZE, 3).A, strict=True))
    model = Model(A, {(0, 0): b0, (0, 1): b1}, {(1, 0): b2})
    assert_right(by_krylov(model, eps, rtol=1e-6), model, 1e-6)


@pytest.mark.once
@pytest.mark.parametrize("count", [3, 5])
def test_more_parameters(count):
    powers = map(tuple, np.eye(count + 1, count, -1, int))
    model = Model(dict(zip(powers, general(SIZE, count).A, strict=True)), b0)
    assert_right(by_krylov(model, [(0, 0.3)] * count, rtol=1e-5), model, 1e-5)


@pytest.mark.parametrize(
    "model, t, method",
    [
        (Model([DIFFUSION, DIFFUSION], b0), 1, "krylov"),
        (Model([DIFFUSION, DIFFUSION], b0, b1), 1e6, "stiff"),
        (Model([DIFFUSION, DIFFUSION], b0, b1, CONSISTENT), 1e3, "stiff"),
        (Model([DIFFUSION, DIFFUSION], b0, b1, 1e-6 * np.eye(SIZE)), 1, "stiff"),
        (Model([ROTATION], np.ones(2)), 5e4, "stiff"),
        (Model([ROTATION + 1e-3 * np.eye(2)], np.ones(2)), 5e3, "stiff"),
        (Model([DIFFUSION, 1500 * DIFFUSION], b0), 1, "stiff"),
    ],
    ids=["mild", "long", "mass", "light mass", "tiny", "growing", "wide"],
)
def test_auto_chooses_and_says_why(model, t, method):
    sol = model.solve(t, (0, 1), rtol=1e-6)
    assert sol.stats.method == method and "the forecast is" in sol.stats.reason
    assert_right(sol, model, 1e-6, points=[1])


@pytest.mark.once
def test_auto_cannot_factorise_a_shell():
    sol = solve([as_shell(DIFFUSION)], b0, 1e5, (0, 1), rtol=1e-6)
    assert sol.stats.method == "krylov" and "no entries" in sol.stats.reason
    assert_right(sol, Model([DIFFUSION], b0), 1e-6, points=[1])
