"""`parkrylov solve` and `info`, against dense exponentials."""

import os

import numpy as np
import pytest
from scipy import io
from scipy.linalg import expm

from parkrylov import load
from parkrylov._parallel.collective import on_root
from tests.solution.models import METHODS, rod

(A0, A1, A2), U0, C = rod()
SOLVE = "solve A0.mtx A1.mtx --u0 u0.npy --t 1 --eps -1:1 --rtol 1e-6"


def error(t, eps, matrix, path="run.h5"):
    return np.linalg.norm(load(path).array(t, eps) - expm(t * matrix) @ U0)


def test_solve_then_info(command, folder):
    solved = command(f"{SOLVE} --t-eval 0.2:0.6:3 --memory 1G --orthogonalization full -o run.h5")
    assert error(0.7, -0.5, A0 - 0.5 * A1) <= 1e-6
    assert "%" in solved.stderr and "\r" not in solved.stderr
    described = command("info run.h5").stdout
    assert described == solved.stdout
    for words in ("(A0 + eps A1) u", "[-1, 1]", "0.2, 0.4, 0.6", "rtol 1e-06", "full orthog"):
        assert words in described
    assert sorted(path.name for path in folder.glob("*run*")) == ["run.h5"]


@pytest.mark.parametrize("method", METHODS)
def test_mass_source_and_outputs(comm, command, method):
    mass, source = np.eye(30) + A0 / 30, np.ones(30)
    on_root(comm, lambda: io.savemat("model.mat", {"M": mass, "b": source}))
    solved = command(
        "solve A0.mtx A2.mtx --mass model.mat:M --source model.mat:b --outputs C.npy --t 1 "
        f"--eps 0:2 --rtol 1e-6 --atol 1e-9 --method {method} --quiet -o run.h5"
    )
    assert solved.stdout == solved.stderr == ""
    matrix = A0 + 1.3 * A2
    exact = (expm(np.linalg.solve(mass, matrix)) - np.eye(30)) @ np.linalg.solve(matrix, source)
    sol = load("run.h5")
    assert sol.stats.method == method
    assert np.linalg.norm(sol.array(1, 1.3) - exact) <= 1e-6 * np.linalg.norm(exact)
    np.testing.assert_allclose(sol.outputs(1, 1.3), C @ exact, atol=1e-5)


@pytest.mark.parametrize(
    ("words", "t", "eps", "matrix"),
    [
        ("A0.mtx A1.mtx A2.mtx --eps 0:1 --eps -1:0 --pieces 2", 0.5, (1, -1), A0 + A1 - A2),
        ("A0.mtx 1,1=A2.mtx --eps 0:1 --eps 2", 0.5, (0.3, 2), A0 + 0.6 * A2),
        ("'A0.mtx - 0.5*A1.mtx' 2=-A2.mtx --eps 0:1", 0.5, 0.7, A0 - A1 / 2 - 0.49 * A2),
        ("A0.mtx A1.mtx --eps disc:0:0.5", 0.5, 0.3j, A0 + 0.3j * A1),
        ("A1.mtx --eps -1e-3", -2.0, -1e-3, A1),
    ],
    ids=["two parameters", "mixed term", "sums and exponents", "disc", "backwards"],
)
def test_terms_and_ranges(command, words, t, eps, matrix):
    command(f"solve {words} --u0 u0.npy --t {t} --rtol 1e-6 -o run.h5")
    assert error(t, eps, matrix) <= 2e-6


@pytest.mark.parametrize("method", METHODS)
def test_stop_resume_and_extend(command, method):
    line = f"{SOLVE} --t 12 --method {method} -o run.h5 --resume"
    assert "wall-time limit" in command(f"{line} --wall-time 0", code=75).stderr
    assert "stopped short of 12" in command("info run.h5").stdout
    assert "resume it" in command("eval run.h5 --eps 0", code=2).stderr
    command(f"{line} --wall-time 1:00:00 --checkpoint-every 10m")
    assert error(12, 0.4, A0 + 0.4 * A1) <= 1e-6

    command("solve --resume run.h5 --t 40")
    assert error(40, 0.4, A0 + 0.4 * A1) <= 1e-6
    assert not os.path.exists("run.h5.unfinished")


def test_a_result_outlives_runs_that_fail_or_stop(command, folder):
    command(f"{SOLVE} -o run.h5")
    before = (folder / "run.h5").read_bytes()
    for line, code, complaint in [
        (f"{SOLVE} --u0 absent.npy", 2, "absent.npy"),
        ("solve -A2.mtx --u0 1e300*u0.npy --t 30 --eps 0 --rtol 1e-4", 1, "overflow"),
        (SOLVE.replace("A1", "A2") + " --resume", 2, "differs in the matrices"),
        (SOLVE.replace("-1:1", "0:1") + " --resume", 2, "differs in --eps"),
        ("solve --resume --t 0.5", 2, "does not lie beyond"),
        (SOLVE.replace("A1", "A2") + " --t 12 --wall-time 0", 75, "run.h5.unfinished"),
    ]:
        assert complaint in command(f"{line} -o run.h5", code).stderr
        assert (folder / "run.h5").read_bytes() == before
    command("solve --resume run.h5")
    assert error(12, 0, A0) <= 1e-6


def test_bad_input_gets_one_line_and_leaves_nothing(comm, command, folder):
    def write():
        np.save("nan.npy", np.r_[U0[:-1], np.nan])
        np.save("short.npy", U0[:-1])
        whole = (folder / "A1.mtx").read_text()
        (folder / "cut.mtx").write_text(whole[: len(whole) // 2])
        header = "%%MatrixMarket matrix coordinate real general\n"
        (folder / "huge.mtx").write_text(f"{header}{10**12} {10**12} 1\n1 1 1\n")

    on_root(comm, write)
    before = on_root(comm, lambda: sorted(os.listdir()))
    for old, new, complaint in [
        ("u0.npy", "nan.npy", "NaN"),
        ("u0.npy", "short.npy", "29"),
        ("A1.mtx", "'A1.mtx + C.npy'", "sizes disagree"),
        ("A1.mtx", "absent.mtx", "absent.mtx"),
        ("A1.mtx", "cut.mtx", "cut.mtx"),
        ("A1.mtx", "huge.mtx", "huge.mtx"),
        ("A1.mtx", "0=A1.mtx", "two terms"),
        ("-1:1", "1:-1", "reversed"),
        ("-1:1", "0,1", "LO:HI"),
        ("1e-6", "1e-17", "rounding"),
        ("--rtol", "--rtoll", "did you mean --rtol"),
        ("--t 1", "-t 1", "two dashes"),
        ("--t 1", "--t nan", "finite"),
        ("--t 1", "", "--t"),
        ("--u0 u0.npy", "", "--u0 or --source"),
        ("--t 1", "--t 1 --memory lots", "memory"),
        ("--t 1", "--t 1 --t-eval 2", "t_eval"),
        ("run.h5", "absent/run.h5", "no folder"),
        ("run.h5", "A0.mtx", "is an input"),
        ("-o run.h5", "", "name the result file"),
        (SOLVE, "solve --resume", "no run.h5 to resume"),
    ]:
        text = command(f"{SOLVE} -o run.h5".replace(old, new), code=2).stderr
        assert text.startswith("parkrylov: error: ") and text.count("\n") == 1
        assert complaint in text
    assert sorted(os.listdir()) == before


@pytest.mark.once
def test_a_range_too_wide_for_the_memory_is_refused(command):
    line = "solve A0.mtx A1.mtx --u0 u0.npy --t 1 --eps -1e7:1e7 --method krylov --memory 2M"
    text = command(f"{line} -o run.h5", code=1).stderr
    assert "too wide" in text and "--method stiff" in text


@pytest.mark.once
def test_the_public_synthetic_model(command, data):
    A1, A2, B = (data / "models" / "synthetic" / f"{name}.mtx.gz" for name in ("A1", "A2", "B"))
    command(f"solve {A1} {A2} --u0 {B} --t 0.1 --eps 0.02:1 --t-eval 0.03 -o run.h5")
    command("eval run.h5 --t 0.03,0.1 --eps 0.02:1:8 -o u.npy")
    command("eval run.h5 --t 0.03,0.1 --eps 0.02:1:8 --error -o errors.npy")
    # Each pair of unknowns turns and decays like one complex number.
    turning, damping = io.mmread(A1).diagonal(-1)[::2], io.mmread(A2).diagonal()[::2]
    u0 = io.mmread(B).toarray().ravel()
    rates = np.outer(np.linspace(0.02, 1, 8), damping) + 1j * turning
    exact = (np.exp(np.multiply.outer([0.03, 0.1], rates)) * u0.view(complex)).view(float)
    errors, reported = np.linalg.norm(np.load("u.npy") - exact, axis=-1), np.load("errors.npy")
    assert np.all(errors <= reported[..., 0])
    assert reported.max() <= 1e-8 * np.linalg.norm(u0)
