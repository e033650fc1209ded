"""Features combine on both back ends, and these cases reach every path of the kernel."""

import os
from collections import Counter

import pytest

from parkrylov._backends.compiled import kernel
from parkrylov._backends.compiled.sweep import Sweeper
from tests.solve.large_cases import large_case

SEEDS = 0, 2, 3, 4, 7, 17, 19, 25
FEATURES = "outputs", "source", "output states"
KERNELS = "single step", "fused double step"
PATHS = {
    "combination",
    "Arnoldi product",
    "shared pattern",
    *(f"{path} with {feature}" for path in KERNELS for feature in FEATURES),
    *(f"{path} back end by {steps}" for path in ("plain", "tuned") for steps in ("none", "window")),
}


@pytest.fixture
def reached(monkeypatch):
    """How often the kernel has taken each path."""
    paths, run = Counter(), Sweeper.run

    def watched(sweeper, steps, counts, prepared=None, **kind):
        first = steps[0]
        if kind.get("is_recurrence"):
            path = KERNELS[kind["is_fused"]]
            keeps_basis = len({id(step.y.slot) for step in steps}) > 2
            has = first.observes, paths["in a forced run"], keeps_basis
            paths.update(
                f"{path} with {name}" for name, it in zip(FEATURES, has, strict=True) if it
            )
        else:
            paths["Arnoldi product" if prepared else "combination"] += 1
        paths["shared pattern"] += any(each.terms > 1 for each in sweeper.patterns.structures)
        return run(sweeper, steps, counts, prepared, **kind)

    monkeypatch.setattr(Sweeper, "run", watched)
    return paths


def check(seed, paths):
    case = large_case(seed)
    paths["in a forced run"] = case.source is not None
    stats = case.check().stats
    paths[f"{stats.path} back end by {stats.orthogonalization}"] += 1


def test_a_few_that_reach_every_path(comm, reached):
    for seed in SEEDS:
        check(seed, reached)
    missed = {path for path in PATHS if not comm.allreduce(reached[path])}
    assert not missed or kernel.library() is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("PARKRYLOV_CASES", 2000)) // 10))
def test_many(reached, seed):
    check(seed, reached)
