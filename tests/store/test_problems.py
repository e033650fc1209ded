"""Every form of a problem survives a file and a move to other ranks."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parkrylov import InputError, LogRange, load, resume, solve, solve_second_order
from parkrylov._command.equation import equation, signals
from parkrylov._command.info import describe
from parkrylov._files.supplied import completed, supplied
from parkrylov._parallel.collective import on_root
from parkrylov._solve import api
from parkrylov._solve.forcing import extended
from parkrylov._store import shells
from parkrylov._store.outline import digest, read_outline
from parkrylov._store.problem import problem_from, problem_record
from parkrylov._store.records import outline_of, read_rows, write_record
from tests.solve.models import as_shell

M, C, K = np.eye(2), np.array([[1.0, 2], [2, 5]]), np.array([[3.0, -1], [-1, 1]])
B = np.array([1.0, -2])
EPS = {"λ": LogRange(0.1, 10), "Z": (1, 5)}


def pulse(t):
    return math.sin(t) * (t > 0.5)


def stated(monkeypatch, damping):
    """The problem that a method would be given."""
    monkeypatch.setattr(api, "run", lambda problem, *rest: problem)
    inputs = {
        "wave": ({"λ": B}, "square(t, 0.4, 0.5)"),
        "pulse": (B, pulse),
        "table": (B, ([0, 1, 1, 3], [0, 1, 0, 4])),
        "open": (B, None),
    }
    options = {"inputs": inputs, "outputs": {"1": B, "1/Z": B}, "labels": {"wave": "W"}}
    return solve_second_order({"1": M, "Z": K}, damping, K, None, 2, EPS, B, **options)


def reread(problem, path):
    comm = problem.layout.comm
    write_record(path, problem_record(problem), comm)
    record = read_rows(path, on_root(comm, lambda: read_outline(path)), problem.layout)
    return problem_from(record, problem.layout), record


def test_a_general_problem(monkeypatch, shared_path):
    problem = stated(monkeypatch, {"1/Z": C, lambda λ: λ**0.5: M})
    layout, comm = problem.layout, problem.layout.comm
    assert_allclose(problem.matrices[0, 0].toarray(), K[layout.owned])
    copy, record = reread(problem, shared_path / "problem.h5")
    assert (copy.coefficients, copy.names) == (problem.coefficients, problem.names)
    away = copy.moved(layout.on_ranks(comm.size - 1, comm.size))
    assert len(away.inputs[0].vector[1, 0]) == len(away.velocity[0, 0]) == away.layout.local_size
    digests = {digest(outline_of(problem_record(p), comm)) for p in (problem, away.moved(layout))}
    assert len(digests) == 1
    assert equation(record).startswith("(M00 + Z M01) u'' + ((1/Z) D[0] + (lambda(λ)) D[1]) u' + ")
    assert signals(record).endswith("table: 2 piece(s); open: open")


def test_signals_go_on_to_a_later_time(monkeypatch):
    problem = stated(monkeypatch, None)
    given = {"pulse": pulse, "table": ([0, 1, 1, 5], [0, 1, 0, 8])}
    inputs = extended(problem, 3.0, given).inputs
    assert_allclose([each.signal.values(2.9) for each in inputs[:3]], [1, math.sin(2.9), 3.8])
    for words, wrong in {
        "stored only up to t = 2": None,
        "differs from the stored one": given | {"pulse": math.sin},
        "is open": given | {"open": "t"},
        "unknown name": {"heater": "t"},
        "each of the 4": ["t"],
    }.items():
        with pytest.raises(InputError, match=words):
            extended(problem, 3.0, wrong)


def test_shell_matrices_with_coefficients_are_known_again(monkeypatch, shared_path):
    monkeypatch.setattr(shells, "LARGEST_ASSEMBLED", 0)
    damping = {"2*Z + 1": as_shell(C), lambda Z: 1 / Z: as_shell(K)}
    copy, record = reread(stated(monkeypatch, damping), shared_path / "problem.h5")

    def complete(**given):
        given = dict.fromkeys(["A", "mass", "damping"]) | given
        return completed(copy, record, supplied(given, record, copy.layout.comm))

    assert complete().matrices.is_missing
    whole = complete(damping={"1": C, "Z": 2 * C, lambda Z: Z**-1.0 + 1e-14: K})
    assert not whole.damping.is_missing and not whole.matrices.is_missing
    with pytest.raises(InputError, match="damping with the coefficient Z is not the one"):
        complete(damping={"Z": C})
    with pytest.raises(InputError, match="damping="):
        complete(A=K)


@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_names_and_output_coefficients_survive_a_resume(shared_path, method):
    path, eps = shared_path / "run.h5", {"k": LogRange(0.1, 2)}
    words = {"labels": {"k": "rate (1/s)", "t": "time"}, "output_names": ["flux"]}
    outputs = {lambda k: math.sqrt(k): B, "k": B}
    solve({"-k": M}, B, 1, eps, outputs=outputs, method=method, pieces=2, checkpoint=path, **words)
    resume(path, t=2)
    sol, k = load(path), np.array([0.15, 1.7])
    assert sol.eps == eps
    assert_allclose(sol.outputs(2, {"k": k})[:, 0], 5 * (k**0.5 + k) * np.exp(-2 * k), 1e-6)
    for text in ("k in [0.1, 2] (logarithmic)", "1: flux", "k: rate (1/s)", "u' = (k A1) u"):
        assert text in describe(path)
