"""Outside the checkout, the package installs from a wheel and from a git URL, and solves."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from tests.harness.launching import ROOT, clean_environment

pytestmark = [
    pytest.mark.slow,
    pytest.mark.once,
    pytest.mark.skipif(
        not os.environ.get("PETSC_DIR", "").startswith("/usr/lib/petscdir"),
        reason="the new venv gets its PETSc from Debian",
    ),
]

# The new environment must not find the checkout.
OUTSIDE = {"PYTHONPATH": ""}


def run(*argv, cwd):
    done = subprocess.run(
        argv, cwd=cwd, env=clean_environment() | OUTSIDE, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def from_wheel(folder):
    """Built through the source archive, which must so be whole; pip picks the dependencies."""
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return list(folder.glob("*.whl"))


def from_git(folder):
    """As docs/install.md has it, which keeps Debian's parallel h5py."""
    return ["--no-deps", f"git+{ROOT.as_uri()}", "threadpoolctl"]


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_the_installed_command_solves_on_two_ranks(source, tmp_path, launch):
    venv.create(tmp_path / "env", system_site_packages=True, symlinks=True)
    python, parkrylov = (tmp_path / "env" / "bin" / name for name in ("python", "parkrylov"))
    run(sys.executable, "-m", "pip", "--python", python, "install", *source(tmp_path), cwd=tmp_path)

    program = (
        "import parkrylov._backends.compiled.kernel as k; print(k.instruction_set(), k.__file__)"
    )
    kernel, home = run(python, "-c", program, cwd=tmp_path).strip().split(" ", 1)
    assert kernel != "None" and Path(home).is_relative_to(tmp_path / "env")
    assert (Path(home).parents[2] / "py.typed").exists()

    A0, A1, (u0, *_) = np.random.default_rng(0).normal(size=(3, 9, 9))
    scipy.io.mmwrite(tmp_path / "A0.mtx", A0)
    scipy.io.mmwrite(tmp_path / "A1.mtx", A1)
    np.save(tmp_path / "u0.npy", u0)
    for ranks, words in [
        (2, "solve A0.mtx A1.mtx --u0 u0.npy --t 0.5 --eps -1:1 --rtol 1e-10 -o run.h5"),
        (None, "eval run.h5 --t 0.4 --eps 0.3 -o u.npy"),
    ]:
        done = launch(ranks, parkrylov, *words.split(), cwd=tmp_path, env=OUTSIDE)
        assert done.returncode == 0, done.stderr
    exact = scipy.linalg.expm(0.4 * (A0 + 0.3 * A1)) @ u0
    np.testing.assert_allclose(np.load(tmp_path / "u.npy"), exact, rtol=0, atol=1e-8)


def test_a_result_is_used_with_no_compiler_mpi_or_petsc(tmp_path):
    """By the README's line, in an environment that sees nothing of the system's."""
    import parkrylov

    sol = parkrylov.solve([None, -np.eye(2)], [1, 2], 1, (0, 2), outputs=[0, 1])
    sol.save(tmp_path / "small.h5", states=False)
    times = np.linspace(0, 1, 9)
    np.savetxt(tmp_path / "data.csv", np.c_[times, 2 * np.exp(-0.7 * times)], delimiter=",")
    checkout = tmp_path / "checkout"
    skipped = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "parkrylov", checkout / "parkrylov", ignore=skipped)
    for name in ("pyproject.toml", "setup.py"):
        shutil.copy(ROOT / name, checkout)
    venv.create(tmp_path / "env", symlinks=True, with_pip=True)
    (line,) = re.findall(r"`(pip install '\.\[plot\]')`", (ROOT / "README.md").read_text())
    bare = "env", f"PATH={tmp_path / 'env' / 'bin'}"
    run(*bare, *shlex.split(line), cwd=checkout)

    def command(words):
        return run(*bare, "parkrylov", *words.split(), cwd=tmp_path)

    assert not {*(tmp_path / "env").rglob("_kernel*"), *(tmp_path / "env").rglob("mpi4py*")}
    assert "eps = 0.7" in command("fit small.h5 data.csv --sigma 0.01").replace("0.69999", "0.7")
    assert float(command("eval small.h5 --eps 1").split()[-1]) == pytest.approx(2 / np.e)
    assert "left out" in command("info small.h5") and "small.png" in command("plot small.h5")
