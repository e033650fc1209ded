"""The budget: a run fits itself to it, or says at once how much it needs."""

import gc
import re
import weakref
from pathlib import Path

import numpy as np
import pytest
from scipy import fft

from parkrylov import ComputationError, solve
from parkrylov._parallel.memory import give_back, parse_size
from tests.solve.models import as_shell, general, laplacian

SIZE = 6000
STATUS = Path("/proc/self/status")
on_linux = pytest.mark.skipif(not STATUS.exists(), reason="needs Linux")


def diffuse(size=SIZE, **options):
    u0 = np.random.default_rng(0).normal(size=size)
    sol = solve([laplacian(size)] * 2, u0, 10, (0, 1), rtol=1e-6, **{"method": "krylov"} | options)
    rates = 4 * np.sin(np.arange(1, size + 1) * np.pi / (2 * size + 2)) ** 2
    for eps in (0, 1):
        exact = fft.idst(np.exp(-(1 + eps) * 10 * rates) * fft.dst(u0, 1), 1)
        assert np.linalg.norm(sol.array(10, eps) - exact) <= 1e-6 * np.linalg.norm(u0)
    return sol


def size_named(memory, **options):
    with pytest.raises(ComputationError, match="memory") as caught:
        diffuse(memory=memory, **options)
    return parse_size(re.search(r"needs \D*([\d.]+ ?[BKMG])", str(caught.value))[1])


def test_a_run_fits_itself_to_the_budget():
    free = diffuse(orthogonalization="window").stats
    tight = diffuse(orthogonalization="window", memory=0.7 * free.bytes).stats
    assert tight.bytes <= 0.7 * free.bytes and tight.restarts > free.restarts


def test_by_default_no_basis_is_stored():
    newton, storing = diffuse().stats, diffuse(orthogonalization="window").stats
    assert newton.orthogonalization == "none" and newton.bytes < 0.5 * storing.bytes


@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_what_cannot_fit_is_refused_with_its_size(method):
    assert size_named("100K", method=method) > 8 * SIZE


def test_auto_tries_the_other_method_before_it_refuses():
    stats = diffuse(method="auto", memory="30M", t_eval=np.linspace(0, 10, 1000)).stats
    assert stats.method == "stiff" and "the Krylov method gave up" in stats.reason


def test_many_times_in_t_eval_are_refused_at_once():
    calls, times = [], np.linspace(0, 10, 1000)
    needed = size_named("30M", t_eval=times, progress=lambda *report: calls.append(report))
    assert needed > 30 << 20 and len(calls) <= 1


def test_times_in_t_eval_count_with_the_blocks_that_they_will_have():
    times = np.linspace(0, 0.5, 100)
    roomy = diffuse(t_eval=times).stats.bytes
    assert diffuse(t_eval=times, memory=0.8 * roomy).stats.bytes <= 0.8 * roomy
    assert size_named(0.25 * roomy, t_eval=times) > 0.25 * roomy


def test_a_result_that_is_dropped_frees_its_states():
    sol = diffuse(200)
    memory = weakref.ref(sol._pieces[0].history.states[-1].array.base)
    del sol
    assert memory() is None


def status(name):
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", STATUS.read_text())[1])


@pytest.mark.once
@on_linux
@pytest.mark.parametrize("options", [{}, {"tuned": False}, {"pieces": 3}], ids=str)
def test_the_process_stays_near_the_budget_and_gives_it_back(options):
    allowed = 120 << 20
    diffuse(2000)
    give_back()
    STATUS.with_name("clear_refs").write_text("5")  # forgets the peak so far
    before = status("VmRSS")
    sol = diffuse(40_000, memory=allowed, t_eval=[2, 4], **options)
    assert sol.stats.bytes <= allowed
    # The caller's arrays count here too.
    assert status("VmHWM") - before <= 1.1 * allowed
    assert status("VmRSS") - before <= 0.7 * allowed


@pytest.mark.once
@on_linux
def test_memory_is_flat_over_200_solves():
    model = general(12)
    ways = [
        {},
        {"pieces": 2},
        {"A": [as_shell(model.A[0])]},
        {"A": model.A[:1], "mass": np.eye(12) + laplacian(12) / 6, "source": model.u0},
        {"A": model.A[:1], "method": "stiff"},
    ]

    def resident_after(count):
        for number in range(count):
            sol = model.solve(0.02, (0, 1), rtol=1e-3, **ways[number % len(ways)])
            sol(0.01, 0.5).destroy()
        gc.collect()
        give_back()
        return status("VmRSS")

    warm = resident_after(20)
    assert resident_after(200) - warm < 1 << 20
