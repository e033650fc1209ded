"""The solver for σM − A(ε) follows PETSc's options, and the ranks share its work."""

import numpy as np
import pytest
from petsc4py import PETSc

from parkrylov import ComputationError, load
from parkrylov._linalg.solver import LinearSolver
from parkrylov._methods.reduced import pool
from tests.reduced.stiff_problems import assert_promise, rod


@pytest.fixture
def solve_with():
    database, given = PETSc.Options("stiff_test_"), []

    def solve(problem, options, **keywords):
        for name, value in options.items():
            database[name] = value
            given.append(name)
        return problem.solve(options_prefix="stiff_test_", **keywords)

    yield solve
    for name in given:
        database.delValue(name)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "bjacobi"},
        pytest.param({"pc_type": "gamg"}, marks=pytest.mark.once),
        {"pc_factor_mat_solver_type": "mumps"},
        {"pc_factor_mat_solver_type": "superlu_dist"},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.01, "ksp_atol": 1e-5},
    ],
    ids=["cg", "gamg", "mumps", "superlu_dist", "loose"],
)
def test_other_solvers(solve_with, options):
    package = options.get("pc_factor_mat_solver_type")
    if package and not PETSc.Sys.hasExternalPackage(package):
        pytest.skip("this PETSc lacks the package")
    problem = rod(40, eps=(0.5, 2.0))
    assert_promise(problem, solve_with(problem, options, rtol=1e-4), rtol=1e-4)


def test_a_solver_that_does_not_converge_is_named(solve_with):
    problem = rod(600)
    problem.mass = None
    problem.t = 100.0
    with pytest.raises(ComputationError, match="DIVERGED_(MAX_IT|ITS).*-stiff_test_ksp_max_it"):
        solve_with(problem, {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})


def test_a_mass_solver_that_does_not_converge_is_no_sign_of_a_singular_pencil(solve_with):
    with pytest.raises(ComputationError, match="did not converge"):
        solve_with(rod(60), {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})


@pytest.mark.once
def test_a_host_programs_tolerance_does_not_spoil_a_loaded_result(tmp_path):
    problem, database = rod(30, eps=(0.5, 2.0)), PETSc.Options()
    problem.t, options = 1e-3, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
    problem.solve(method="krylov", rtol=1e-10).save(tmp_path / "rod.h5")
    for name, value in options.items():
        database[name] = value
    try:
        found = load(tmp_path / "rod.h5").array(7e-4, 1.3)
    finally:
        for name in options:
            database.delValue(name)
    exact = problem.exact(7e-4, 1.3)
    assert np.linalg.norm(found - exact) <= 1e-10 * np.linalg.norm(exact)


@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_a_lack_of_memory_is_not_called_singular(solve_with, monkeypatch, method):
    def fail(*_):
        raise PETSc.Error(55)

    monkeypatch.setattr(LinearSolver, "_test", fail)
    with pytest.raises(ComputationError, match="too little memory"):
        solve_with(rod(20), {"ksp_type": "cg"}, method=method)


def test_an_unknown_solver_is_named(solve_with):
    with pytest.raises(ComputationError, match="check -stiff_test_ksp_type"):
        solve_with(rod(20), {"pc_type": "no_such_thing"})


@pytest.mark.parametrize("kept", [1, 40])
def test_ranks_share_the_factorisations(comm, monkeypatch, kept):
    prepare, sizes = pool._Solver.prepare, []

    def counted(solver, options, probe):
        sizes.append(len(probe))
        prepare(solver, options, probe)

    monkeypatch.setattr(pool._Solver, "prepare", counted)
    monkeypatch.setattr(pool, "_MOST_KEPT", kept)
    problem = rod(200, eps=(0.5, 2.0))
    solution = problem.solve()
    assert_promise(problem, solution)
    by_rank = comm.allgather(sizes)
    assert all(set(each) == {200} for each in by_rank[:3])
    assert sum(map(len, by_rank)) == solution.stats.factorizations < solution.stats.steps / 2


def test_a_failure_on_one_group_is_raised_on_all_ranks(comm, monkeypatch):
    def fail(*arguments, **keywords):
        raise ComputationError("no room for the factors")

    if comm.rank == min(comm.size - 1, 2):
        monkeypatch.setattr(pool._Solver, "prepare", fail)
    # A smaller one would be taken whole, with no factors.
    with pytest.raises(ComputationError, match="no room for the factors"):
        rod(600).solve()


class Shell:
    """A matrix that offers nothing but its product."""

    def __init__(self, whole):
        self.whole = whole

    def mult(self, mat, x, y):
        entries = [entry for part in mat.comm.tompi4py().allgather(x.array_r) for entry in part]
        y.array[:] = (self.whole @ entries)[slice(*y.getOwnershipRange())]


@pytest.mark.once
def test_shell_matrices():
    problem = rod(24, eps=(0.5, 2.0))
    shells = {k: PETSc.Mat().createPython(A.shape, Shell(A)) for k, A in problem.A.items()}
    for shell in shells.values():
        shell.setUp()
    solution = problem.solve(A=shells)
    assert solution.stats.factorizations == 0
    assert_promise(problem, solution)
    for shell in shells.values():
        shell.destroy()
