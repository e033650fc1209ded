"""Run the examples of the manual, and check that it names what exists.

A page's ```python blocks run as one program, except those under a line `<!-- not run -->`. Its
```sh blocks run only under a line `<!-- run -->`. Each page starts from the files of a damped
string, and from its result `run.h5`.
"""

import inspect
import re
import shutil
import sys

import numpy as np
import pytest
from scipy import io, sparse

import parkrylov
from parkrylov._command.main import main
from parkrylov._methods.piece import Stats
from parkrylov._results.calibration.fit import Fit
from parkrylov._results.statistics import OutputStatistics
from parkrylov._solution.check import Check
from tests.harness.launching import ROOT

pytestmark = pytest.mark.once

DOCS = ROOT / "docs"
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")])
BLOCK = re.compile(r"^(?:<!-- (run|not run) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """The page's Python program and its shell script."""
    blocks = BLOCK.findall(page.read_text())
    return (
        "".join(code for mark, kind, code in blocks if kind == "python" and mark != "not run"),
        "".join(code for mark, kind, code in blocks if kind == "sh" and mark == "run"),
    )


def run_page(page, folder, launch):
    program, script = examples(page)
    if program:
        # Through mpi4py, a failed assertion on one rank ends all.
        job = launch(2, sys.executable, "-m", "mpi4py", "-c", program, cwd=folder)
        assert job.returncode == 0, job.stderr
    if script:
        job = launch(None, "bash", "-ec", script.replace(".venv/bin/", ""), cwd=folder)
        assert job.returncode == 0, job.stderr


@pytest.fixture(scope="module")
def string(tmp_path_factory):
    folder, m = tmp_path_factory.mktemp("string"), 30
    x = np.arange(1, m + 1) / (m + 1)
    L = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (m, m)) * (m + 1) ** 2
    A0 = sparse.bmat([[None, sparse.identity(m)], [L, None]])
    A1 = sparse.diags(np.r_[np.zeros(m), -1.0 * (x > 0.6)])
    u0, C = np.r_[np.exp(-50 * (x - 0.3) ** 2), np.zeros(m)], sparse.eye(1, 2 * m, 10)
    for name, array in {"A0": A0, "A1": A1, "u0": u0[:, None], "C": C}.items():
        io.mmwrite(folder / f"{name}.mtx", array)
    parkrylov.solve([A0, A1], u0, 4, (0, 2), outputs=C).save(folder / "run.h5")
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda page: page.name)
def test_the_examples_run(page, string, tmp_path, launch):
    run_page(page, shutil.copytree(string, tmp_path / "page"), launch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_every_public_name_is_described():
    names = {*parkrylov.__all__, *Stats()}
    for function in (parkrylov.solve, parkrylov.resume, parkrylov.load):
        names |= set(inspect.signature(function).parameters)
    for kind in (parkrylov.Solution, OutputStatistics, Fit, Check):
        names |= {name for name in dir(kind) if not name.startswith("_")}
    code = " ".join(re.findall(r"`([^`\n]+)`", (DOCS / "interface.md").read_text()))
    assert names - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("name", ["solve", "eval", "plot", "fit", "check"])
def test_every_option_is_described(name, capsys):
    assert main([name, "--help"]) == 0
    section = (DOCS / "command.md").read_text().split(f"\n## {name}\n")[1].split("\n## ")[0]
    given, described = (
        set(re.findall(r"--\w[\w-]*", s)) for s in (capsys.readouterr().out, section)
    )
    assert given - {"--help"} == described
