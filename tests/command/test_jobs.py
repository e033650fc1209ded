"""The command as a job of its own: PETSc's options, terminals, signals, and either h5py."""

import os
import pty
import signal
import sys
from contextlib import suppress

import numpy as np
import pytest
from scipy.linalg import expm

from parkrylov import load
from tests.harness.launching import rank_pids
from tests.solution.models import rod

pytestmark = pytest.mark.once

(A0, A1, A2), U0, C = rod()
PARKRYLOV = [sys.executable, "-m", "parkrylov"]
SOLVE = [*PARKRYLOV, "solve", "--u0", "u0.npy", "--eps", "-1:1", "-o", "run.h5"]


def test_a_bar_on_a_terminal_and_petsc_options(folder, spawn, launch):
    screen, terminal = pty.openpty()
    options = ["A0.mtx", "A1.mtx", "--t", "1", "-log_view", ":log.txt"]
    job = spawn(2, *SOLVE, *options, stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while text := os.read(screen, 4096):
            shown += text
    os.close(screen)
    assert job.wait() == 0, shown
    assert b"\r[" in shown and b"%" in shown
    assert job.stdout.read().count("unknowns") == 1
    assert "Save" in (folder / "log.txt").read_text()

    # With no launcher, Debian's h5py is the serial one.
    job = launch(None, *PARKRYLOV, "eval", "-log_view", "run.h5", "--eps", "-1", "-o", "u.npy")
    assert job.returncode == 0 and "Load" in job.stdout, job.stderr
    assert np.linalg.norm(np.load("u.npy") - expm(A0 - A1) @ U0) <= 1e-8


def test_a_signal_to_one_rank_saves_the_run(folder, spawn):
    endless = "A1.mtx 1e-6*A2.mtx --t 1e6 --method krylov --rtol 1e-4"
    job = spawn(2, *SOLVE, *endless.split())
    assert "%" in job.stderr.readline()
    os.kill(rank_pids(job)[-1], signal.SIGUSR1)
    assert job.wait(60) == 75
    assert job.stderr.read().count("stopped by SIGUSR1") == 1
    sol = load("run.h5")
    assert 0 < sol.t < 1e6
    assert np.linalg.norm(sol.array(sol.t, 0) - expm(sol.t * A1) @ U0) <= 1e-4


def test_a_signal_during_start_up_is_kept_for_the_run(folder, launch):
    program = """
import signal, sys
from parkrylov._command import main
start = main._start
main._start = lambda options: (signal.raise_signal(signal.SIGUSR1), start(options))[1]
sys.exit(main.main())
"""
    endless = "A1.mtx 1e-6*A2.mtx --t 1e6 --method krylov --rtol 1e-4"
    job = launch(None, sys.executable, "-c", program, *SOLVE[len(PARKRYLOV) :], *endless.split())
    assert job.returncode == 75 and "stopped by SIGUSR1" in job.stderr, job.stderr
    assert load("run.h5").t < 1e6


def test_help_needs_no_petsc(launch):
    program = "import sys; sys.modules['petsc4py'] = None; import parkrylov.__main__"
    job = launch(None, sys.executable, "-c", program, "solve", "--help")
    assert job.returncode == 0 and "--wall-time" in job.stdout, job.stderr
