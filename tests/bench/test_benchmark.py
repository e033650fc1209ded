"""The benchmark's checks and arithmetic. Nothing here asserts on a time."""

import csv
import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp

from drivers import user_models
from drivers.bench import cases, jobs, ours, plan, references, systems, tables
from drivers.bench.rivals import mass, timing, tuning
from parkrylov import ComputationError
from tests.harness.launching import clean_environment

pytestmark = pytest.mark.once

ROOT = Path(__file__).parents[2]


def prepared(name, folder, side=5):
    case = cases.Case(name, side, folder, folder)
    case.file("system.pickle").parent.mkdir()
    systems.store(case)
    references.store(case)
    return case


@pytest.fixture(scope="module")
def wave(tmp_path_factory):
    return prepared("mass_wave", tmp_path_factory.mktemp("bench"))


@pytest.fixture
def own_jobs(monkeypatch):
    for name in os.environ.keys() - clean_environment().keys():
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", clean_environment()["PATH"])


@pytest.mark.parametrize("name", ["mass_wave", "driven_flow", "elastic", "reactions"])
def test_the_rivals_arrangement_solves_the_users_equation(name, tmp_path):
    problem = systems.load(prepared(name, tmp_path, 3 if name in ("elastic", "reactions") else 5))
    system, eps = problem.system, problem.samples[1]
    A, (b, omega) = system.A[0] + eps * system.A[1], system.drive or (0.0, 0.0)
    inverse = np.eye(A.shape[0]) if system.mass is None else np.linalg.inv(system.mass.toarray())

    def slope(t, u):
        return inverse @ (A @ u + b * np.sin(omega * t))

    exact = solve_ivp(slope, (0, system.t), system.u0, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    assert references.Reference(problem).error(1, [exact]) < 1e-10


def test_the_master_equation_keeps_its_probability():
    system = user_models.reactions(4)
    assert system.u0.sum() == pytest.approx(1)
    assert max(abs(A.sum(axis=0)).max() for A in system.A) < 1e-13


def test_every_mass_solver_meets_the_error(wave):
    with ExitStack() as stack:
        race = timing.Race(stack, wave, MPI.COMM_SELF)
        for solver in mass.solvers():
            setting = wave.start | {"mass": solver, "mass_tolerance": 1e-11}
            with race.warm(setting, lambda work: work()) as at:
                assert 0 < at(2)[1] <= wave.rtol, solver


def test_the_search_gives_the_loosest_setting_that_passes(tmp_path):
    case = prepared("mesh_heat", tmp_path)
    (setting,) = tuning.search(case, 10, 0.0)["settings"]
    fewer = setting | {"steps": setting["steps"] - 1}
    with ExitStack() as stack:
        race = timing.Race(stack, case, MPI.COMM_SELF)
        for each, passes in ((setting, True), (fewer, False)):
            with race.warm(each, lambda work: work()) as at:
                assert (max(at(sample)[1] for sample in range(4)) <= case.rtol) == passes


def test_a_wrong_answer_is_not_timed(wave, monkeypatch):
    monkeypatch.setattr(timing, "best_time", lambda work, comm: work() or 1.0)
    result = timing.measure(wave, [wave.start], "rows", 7)
    assert (result["nodes"], result["values"]) == (7, 201) and 0 < result["error"] <= wave.rtol
    with pytest.raises(ComputationError, match="the rival is off by"):
        timing.measure(wave, [wave.start | {"mass_tolerance": 1e-4}], "rows", 7)

    assert 0 < ours.first_run(wave, {})["error"] <= wave.rtol
    monkeypatch.setattr(references.Reference, "error", lambda *arguments: 2e-8)
    with pytest.raises(ComputationError, match="differ by 2.0e-08"):
        ours.first_run(wave, {})


def test_the_fewest_nodes_of_a_polynomial():
    assert references.fewest_nodes(lambda x: (x**4 + x)[:, None, None], lambda x: 1e-9) == 5


def test_the_tables_hold_the_ratios_and_their_geometric_mean(tmp_path):
    bench = plan.Bench(cases.SIZES, tmp_path, tmp_path, tmp_path)
    mine = {"seconds": 2.0, "error": 1e-9, "stats": {"traffic": 0}, "first_trace": 1, "trace": 1}
    mine |= {"memory_floor": 0, "arithmetic_floor": 0}
    theirs = {"unknowns": 9, "count": 3, "setting": {"basis": 4}, "error": 1e-9}
    for (name, side), seconds in zip(cases.PARTS["meshes"].items(), (1, 2, 4, 8, 16), strict=True):
        (folder := tmp_path / f"{name}-{side}").mkdir()
        (folder / "ours-1.json").write_text(json.dumps(mine))
        (folder / "rival-1.json").write_text(json.dumps(theirs | {"nodes": seconds}))
    rows = tables.sections(bench)["meshes"].splitlines()[2:]
    ratios = [row.split("|")[6].strip(" *×") for row in rows]
    assert ratios == ["0.50", "1.0", "2.0", "4.0", "8.0", "2.0"]
    assert "geometric mean" in rows[-1]


def test_the_page_has_a_place_for_each_section(tmp_path):
    names = [*cases.PARTS, "kernel", "traces", "settings", "ranks", "machine"]
    copy = tmp_path / "page.md"
    copy.write_bytes((ROOT / "docs/performance.md").read_bytes())
    for stamp in ("stale", "fresh"):
        tables.rewrite(copy, {name: f"{stamp} {name}" for name in names})
    text = copy.read_text(encoding="utf-8")
    assert "stale" not in text
    assert all(text.count(f"fresh {name}\n") == 1 for name in names)


def test_a_failed_job_is_named_and_leaves_no_old_time(tmp_path, monkeypatch, own_jobs):
    bench = plan.Bench(cases.SIZES, tmp_path, tmp_path, tmp_path)
    case = bench.case("medium")
    case.file("").mkdir()
    for name in ("unknowns", "reference", "nodes", "rival", "ours-1"):
        case.file(f"{name}.json").write_text('{"seconds": 1}')
    monkeypatch.setenv("MPIEXEC", "false")
    assert bench.result(case.label, "ours", 1)
    with pytest.raises(jobs.JobFailed, match="ours.first_run on 1 rank"):
        bench.time_ours(case, 1)
    assert not bench.result(case.label, "ours", 1)


@pytest.mark.slow
def test_a_quick_run_fills_the_tables(launch, tmp_path):
    parts = "mass_wave", "sensors", "driven_flow", "mesh_heat", "ranks"
    command = sys.executable, "-m", "drivers.bench", "--quick", "--output", tmp_path
    job = launch(None, *command, *parts, timeout=900)
    assert job.returncode == 0, job.stderr
    for name in ("meshes", "grids", "others", "stiff", "kernel", "settings", "ranks"):
        assert f"## {name}\n" in job.stdout
    assert launch(None, *command, "--tables").stdout == job.stdout


GRID = "--grid", 6, "--t", 0.3
MESH = "--mesh", ROOT / "meshes/box.msh", "--lumped", "--t", 0.05


@pytest.mark.parametrize("model", [GRID, pytest.param(MESH, marks=pytest.mark.slow)])
def test_the_scaling_driver_gives_one_answer_on_any_number_of_ranks(launch, tmp_path, model):
    path, driver = tmp_path / "strong.csv", (sys.executable, "-m", "drivers.bench.scaling")
    for ranks in (1, 3):
        job = launch(ranks, *driver, *model, "--csv", path)
        assert job.returncode == 0, job.stderr
    one, three = csv.DictReader(path.read_text().splitlines())
    assert one["halo_rows"] == "0"
    assert three["halo_rows"] == "72" if model is GRID else int(three["halo_rows"]) > 0
    assert float(one["checksum"]) == pytest.approx(float(three["checksum"]), abs=2e-8)
    job = launch(None, *driver, "--plot", path)
    assert job.returncode == 0, job.stderr
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
