"""Features combine on both back ends, and these cases reach every path of the kernel."""

from collections import Counter

import numpy as np
import pytest

from parkrylov._backends.compiled import kernel
from parkrylov._backends.compiled.sweep import Sweeper
from tests.cases.draw import random_case
from tests.cases.models import heat, wave

# Each has a source and outputs.
RUNS = [
    (385, wave, "none", True),
    (272, heat, "none", True),
    (458, wave, "window", True),
    (458, wave, "none", False),
    (470, heat, "window", False),
]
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


def test_a_few_that_reach_every_path(comm, reached):
    for seed, kind, orthogonalization, tuned in RUNS:
        case = random_case(seed, kind, "large", "krylov")
        case.options |= {"orthogonalization": orthogonalization, "tuned": tuned, "rtol": 1e-5}
        case.options["t_eval"] = [*case.times[-3:], *case.small.t * np.arange(1, 20) / 21]
        reached["in a forced run"] = case.small.source is not None
        stats = case.check().stats
        reached[f"{stats.path} back end by {stats.orthogonalization}"] += 1
    missed = {path for path in PATHS if not comm.allreduce(reached[path])}
    assert not missed or kernel.library() is None
