"""The promise on the error, and `error` above the true error, for each way to run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from slepc4py import SLEPc

from parkrylov import ComputationError, Disc, solve
from tests.conftest import COMPLEX
from tests.solve.models import as_mat, as_vec, damped_wave, general, laplacian, normal
from tests.solve.truth import Model, assert_right

SIZE = 8
SHIFT, IDENTITY, START = np.eye(SIZE, k=1), np.eye(SIZE), normal(0, SIZE)
DIFFUSION = laplacian(SIZE).toarray()
FAMILIES = {
    "growing": Model([IDENTITY + SHIFT, 3 * SHIFT.T], START),
    "decaying": Model([3 * DIFFUSION - 4 * IDENTITY, 5 * DIFFUSION], START),
    "non-normal": Model([12 * SHIFT - 3 * IDENTITY, 4 * SHIFT], START),
    "oscillating": Model(
        [8 * (SHIFT - SHIFT.T), 3 * (SHIFT - SHIFT.T) + np.eye(SIZE, k=2) - np.eye(SIZE, k=-2)],
        START,
    ),
    "wave": damped_wave(SIZE // 2),
}


class Enlarged:
    """Copies of a model, with over 1,500 unknowns. There the solver takes fewer precautions."""

    def __init__(self, model):
        # Powers of two, so that the solver gets the very u0 that the reference starts from.
        self.model, self.factors = model, np.resize([-2, -0.5, 0.5, 1], 1500 // SIZE + 1)

    def solve(self, t, eps, **options):
        A = [sparse.kron(term, sparse.eye(len(self.factors)), "csr") for term in self.model.A]
        return solve(A, np.kron(self.model.u0, self.factors), t, eps, **options)

    def states(self, t, eps):
        return np.kron(self.model.states(t, eps), self.factors)


@pytest.mark.parametrize("large, rtol", [(False, 1e-11), (True, 1e-4)])
@pytest.mark.parametrize("family", FAMILIES)
def test_families(family, large, rtol):
    model = Enlarged(FAMILIES[family]) if large else FAMILIES[family]
    assert_right(model.solve(1.5, (0, 1), rtol=rtol), model, rtol)


@pytest.mark.parametrize("degree", range(5))
def test_degrees(degree):
    model = general(degree=degree)
    assert_right(model.solve(1.0, (-1, 1.2)), model)


def test_backwards_in_time():
    model = general()
    sol = model.solve(-1.5, (-1, 1), t_eval=[-0.2])
    assert sol.t == -1.5
    assert_right(sol, model)


def test_a_disc():
    model = general(degree=2)
    assert_right(model.solve(1.0, Disc(0.3 + 0.4j * COMPLEX, 0.8)), model)


@pytest.mark.once
def test_an_absolute_tolerance():
    model = general()
    loose, tight = (model.solve(1.0, (0, 1), rtol=0, atol=atol) for atol in (1e-3, 1e-10))
    assert_right(loose, model, 0, 1e-3)
    assert_right(tight, model, 0, 1e-10)
    assert loose.stats.block_steps < tight.stats.block_steps


@pytest.mark.once
def test_solutions_many_orders_of_magnitude_apart():
    """At one end of the range the solution is e²⁵ times what it is at the other."""
    model, fractions = Model([SHIFT[:2, :2], np.eye(2)], np.ones(2)), []
    sol = model.solve(1.0, (0, 25), progress=lambda fraction, words: fractions.append(fraction))
    assert_right(sol, model, points=[0, 12.4, 12.5, 25])
    assert fractions[-1] == 1


@pytest.mark.once
def test_a_disc_with_such_solutions_is_refused():
    with pytest.raises(ComputationError, match="narrow the range"):
        solve([SHIFT[:2, :2], np.eye(2)], np.ones(2), 1.0, Disc(0, 40))


@pytest.mark.parametrize("orthogonalization", ["window", "full"])
def test_the_tuned_path_against_the_plain(orthogonalization):
    model, results = general(20, degree=2), []
    for path in ("tuned", "plain"):
        sol = model.solve(2.0, (0, 1), orthogonalization=orthogonalization, tuned=path == "tuned")
        assert (sol.stats.path, sol.stats.orthogonalization) == (path, orthogonalization)
        assert_right(sol, model, points=[1])
        results.append(sol.array(2.0, [0, 0.4]))
    assert_allclose(*results, 0, 1e-9 * np.linalg.norm(model.u0))


def test_convection_in_two_dimensions_against_slepc():
    side, t = 42, 4.0
    line, slope = laplacian(side), sparse.diags([-0.5, 0.5], [-1, 1], (side, side))
    A = [as_mat(0.3 * sparse.kronsum(line, line)), as_mat(sparse.kronsum(slope, 0.5 * slope))]
    u0 = as_vec(normal(0, side**2))
    sol = solve(A, u0, t, (0, 2))
    for eps in (0, 1.3, 2):
        mfn, exact = SLEPc.MFN().create(), u0.duplicate()
        mfn.setOperator(A[0] + eps * A[1])
        mfn.getFN().setType("exp")
        mfn.getFN().setScale(t)
        mfn.setTolerances(1e-13)
        mfn.solve(u0, exact)
        assert (sol(t, eps) - exact).norm() <= sol.error(t, eps) <= 1e-8 * u0.norm()
        mfn.destroy()


@pytest.mark.once
def test_stats():
    stats = damped_wave().solve(3.0, (0, 1)).stats
    for name in ("steps", "products", "restarts", "blocks", "reductions", "bytes", "seconds"):
        assert stats[name] == getattr(stats, name) > 0


@pytest.mark.once
def test_log_view_shows_the_events(launch):
    program = (
        "import sys, petsc4py; petsc4py.init(sys.argv)\n"
        "from tests.solve.models import general\n"
        "general().solve(1.0, (0, 1)).array(0.5, 0.5)"
    )
    job = launch(2, "python", "-c", program, "-log_view")
    assert job.returncode == 0, job.stderr
    rows = [line.split() for line in job.stdout.splitlines() if line.startswith("PK")]
    called = {row[0] for row in rows if int(row[1])}
    assert {"PKSetup", "PKSweep", "PKHalo", "PKReduce", "PKSmall", "PKEvaluate"} <= called
