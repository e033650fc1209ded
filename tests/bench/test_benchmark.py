"""The benchmark's checks and arithmetic. Nothing here asserts on a time."""

import csv
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from drivers.bench import cases, interpolation, jobs, ours, plan, references, users
from drivers.bench.report import cells, page
from drivers.bench.rivals import tuning
from parkrylov import ComputationError
from tests.harness.launching import clean_environment

pytestmark = pytest.mark.once


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    case = replace(cases.wave(5, t=0.3), rtol=1e-6)
    return references.with_nodes(case, tmp_path_factory.mktemp("bench"))[0]


def test_every_contender_meets_the_error(reference):
    assert 0 < ours.measure(reference, "all")["error"] <= 1e-6
    for name in ("mfn", "ts", "scipy"):
        settings, _ = tuning.search(reference, name, "fifth", 0, {})
        result = tuning.measure(reference, name, "final", "rows", settings, [0, 2])
        assert 0 < result["error"] <= 1e-6


def test_a_rival_that_misses_the_error_is_not_timed(reference):
    loose = {"scheme": "5dp", "balanced": True, "tolerance": 1e-2}
    with pytest.raises(ComputationError, match="meets the error"):
        tuning.measure(reference, "ts", "final", "rows", [loose], [0])
    settings = [loose, loose | {"tolerance": 1e-10}]
    assert tuning.measure(reference, "ts", "final", "rows", settings, [0])["setting"] == settings[1]


def test_a_model_is_the_same_in_both_orders_and_without_its_mass(tmp_path):
    case = users.store("mesh_wave", 4, tmp_path)
    renumbered = references.by_expokit(case, tmp_path)
    given = users.in_given_order(renumbered)
    assert 0 < users.first_run(given, case.path, {})["error"] <= 1e-8
    with pytest.raises(ComputationError, match="off by"):
        users.first_run(renumbered, case.path, {})
    setting = {"type": "expokit", "basis": 14, "reorthogonalise": True, "balanced": True}
    for each in (renumbered, given):
        result = tuning.measure(each, "mfn", "final", "rows", [setting | {"tolerance": 1e-10}], [2])
        assert 0 < result["error"] <= 1e-8


def test_the_fewest_nodes_of_a_polynomial():
    def polynomial(points):
        x, y = points.T
        return (x**4 + y**2 + x * y)[:, None, None]

    nodes = interpolation.fewest_nodes(polynomial, 2, np.array(1e-9))
    # The sparse grid has a node for each of 1, x, …, x⁴, y, y² and xy.
    assert nodes == {"tensor": 15, "shape": [5, 3], "sparse": 8, "count": 8}


def test_a_rival_gets_the_better_split():
    rows = {"eps": [0, 2], "seconds": [1, 3], "start_up": 0.5, "first_touch": 0.1}
    part = {"mfn 2 rows": rows, "mfn 2 values": rows | {"seconds": [1.5, 4.5]}}
    assert cells.rival_time(part, "mfn", 2, [0, 1, 2]) == pytest.approx((4.5, 5.15))


def test_the_page_has_a_place_for_each_part(tmp_path):
    copy = tmp_path / "page.md"
    copy.write_bytes((Path(__file__).parents[2] / "docs/performance.md").read_bytes())
    for stamp in ("stale", "fresh"):
        page.rewrite(copy, {name: f"{stamp} {name}" for name in plan.PARTS})
    text = copy.read_text(encoding="utf-8")
    assert "stale" not in text
    assert all(text.count(f"fresh {name}\n") == 1 for name in plan.PARTS)


def test_a_job_is_reused_only_if_asked_and_a_failure_is_named(tmp_path, monkeypatch):
    for name in os.environ.keys() - clean_environment().keys():
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", clean_environment()["PATH"])
    first = jobs.Jobs(tmp_path).run(1, "measuring.machine")
    monkeypatch.setenv("MPIEXEC", "false")
    again = jobs.Jobs(tmp_path, reuse=True)
    assert again.run(1, "measuring.machine") == first and again.reused
    retimed = jobs.Jobs(tmp_path, reuse=True, retime=True)
    assert retimed.run(1, "measuring.machine") == first and not retimed.reused
    for runner, fresh in ((again, True), (jobs.Jobs(tmp_path), False)):
        with pytest.raises(jobs.JobFailed, match="measuring.machine on 1 rank"):
            runner.run(1, "measuring.machine", fresh=fresh)


def test_the_scaling_driver_gives_one_answer_on_any_number_of_ranks(launch, tmp_path):
    path = tmp_path / "strong.csv"
    for ranks in (1, 3):
        driver = (sys.executable, "-m", "drivers.bench.scaling")
        job = launch(ranks, *driver, "--grid", 6, "--t", 0.3, "--csv", path)
        assert job.returncode == 0, job.stderr
    one, three = csv.DictReader(path.read_text().splitlines())
    assert (one["halo_rows"], three["halo_rows"]) == ("0", "72")
    assert float(one["checksum"]) == pytest.approx(float(three["checksum"]), abs=2e-8)
    job = launch(None, *driver, "--plot", path)
    assert job.returncode == 0, job.stderr
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
