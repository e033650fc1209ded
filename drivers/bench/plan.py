"""The parts of the benchmark, as sequences of jobs. Each yields its results as they come."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from drivers import public_models

from . import cases
from .cases import Case
from .jobs import Jobs

RANKS = (1, 2)
GIB = 2**30

# Pairs of a name and a result.
Results = Iterator[tuple[str, Any]]


@dataclass(frozen=True)
class Sizes:
    """Grids are given by their nodes a side."""

    wave: int = 64
    advection: int = 80
    two_parameters: int = 40
    triad: int = 2**25
    # The paper's algorithm is tried on these grids, from the largest down, with this memory.
    paper_grids: tuple[int, ...] = (24, 16, 12, 8)
    paper_memory: float = 3 * GIB
    large: int = 128
    large_memory: int = 16 * GIB
    growth: tuple[int, ...] = (40, 59, 87)
    solves: int = 200
    scaling_grid: int = 32
    scaling_ranks: tuple[int, ...] = (1, 2, 4, 8, 16)
    stiff: tuple[str, ...] = public_models.NAMES


QUICK = Sizes(
    wave=12,
    advection=14,
    two_parameters=8,
    triad=2**20,
    paper_grids=(6,),
    paper_memory=GIB / 8,
    large=24,
    large_memory=GIB,
    growth=(10, 22),
    solves=20,
    scaling_grid=12,
    scaling_ranks=(1, 2, 4),
    stiff=("microthruster",),
)


@dataclass(frozen=True)
class Bench:
    jobs: Jobs
    sizes: Sizes
    data: Path


def waves(bench: Bench) -> Results:
    yield from _one_parameter(bench, cases.wave(bench.sizes.wave))


def advection(bench: Bench) -> Results:
    yield from _one_parameter(bench, cases.advection(bench.sizes.advection))


def paper(bench: Bench) -> Results:
    run, memory = bench.jobs.run, bench.sizes.paper_memory
    yield "memory", memory
    for make in (cases.wave, cases.advection):
        for grid in bench.sizes.paper_grids:
            case = make(grid)
            reference, facts = run(2, "references.by_expokit", case, bench.jobs.scratch)
            result = run(2, "paper.search", reference, memory) | facts | _about(case)
            if steps := result["steps"]:
                for ranks in RANKS:
                    result[f"paper {ranks}"] = run(
                        ranks, "paper.measure", reference, steps, result["scale"]
                    )
                    result[f"ours {ranks}"] = run(ranks, "ours.measure", reference, "final")
            yield f"{case.name} {grid}", result
            if steps:
                break


def parameters(bench: Bench) -> Results:
    run, case = bench.jobs.run, cases.two_parameter_wave(bench.sizes.two_parameters)
    reference, facts = run(2, "references.by_expokit", case, bench.jobs.scratch)
    yield "case", facts | _about(case)
    for ranks in RANKS:
        yield f"ours final {ranks}", run(ranks, "ours.measure", reference, "final")
    settings = run(2, "rivals.tuning.search", reference, "mfn", "final")
    yield from _rival(bench, reference, "mfn", "final", settings)


def stiff(bench: Bench) -> Results:
    for name in bench.sizes.stiff:
        if not (bench.data / "models" / name).is_dir():
            yield name, _skipped(f"{name} is not in {bench.data}/models; see --data")
            continue
        system = public_models.system(name, bench.data)
        case = Case(name, system.t, system.eps, rtol=1e-6, data=bench.data)
        yield name, {"case": _about(case), **dict(_stiff_model(bench, case))}


def memory(bench: Bench) -> Results:
    run, sizes = bench.jobs.run, bench.sizes
    yield "growth", [run(2, "memory.growth", cases.wave(grid, 0.25)) for grid in sizes.growth]
    yield "many", run(1, "memory.many_solves", cases.wave(12, 0.25), sizes.solves)
    yield "large", run(2, "memory.within", cases.wave(sizes.large, 0.25), sizes.large_memory)


def ranks(bench: Bench) -> Results:
    run, grid = bench.jobs.run, bench.sizes.scaling_grid
    counts = bench.sizes.scaling_ranks
    yield "strong", [run(count, "scaling.measure", "strong", grid) for count in counts]
    yield "weak", [run(count, "scaling.measure", "weak", grid // 2) for count in counts[1:]]


PARTS: dict[str, Callable[[Bench], Results]] = {
    part.__name__: part for part in (waves, advection, paper, parameters, stiff, memory, ranks)
}


def _one_parameter(bench: Bench, case: Case) -> Results:
    # What is not timed runs on 2 ranks, where it is quicker, and serves both rank counts.
    run = bench.jobs.run
    reference, facts = run(2, "references.by_expokit", case, bench.jobs.scratch)
    yield "case", facts | _about(case)
    for count in RANKS:
        ours = partial(run, count, "ours.measure", reference)
        yield f"ours final {count}", ours("final", bench.sizes.triad)
        yield f"ours all {count}", ours("all")
    search = partial(run, 2, "rivals.tuning.search", reference)
    yield from _rival(bench, reference, "mfn", "final", search("mfn", "final"))
    # A method that goes from step to step is tuned on the first fifth of the span.
    yield from _rival(bench, reference, "mfn", "all", search("mfn", "early"))
    # These are slow: two ranks take the ends, one each, and the other splits take the middle.
    few = {"values": (0, 2), "rows": (1,)}
    yield from _rival(bench, reference, "ts", "final", search("ts", "fifth"), few)
    settings = run(1, "rivals.tuning.search", reference, "scipy", "fifth")
    yield from _rival(bench, reference, "scipy", "final", settings, few, serial=True)


def _stiff_model(bench: Bench, case: Case) -> Results:
    run = bench.jobs.run
    reference = run(2, "references.by_radau", case, bench.jobs.scratch)
    for count in RANKS:
        yield f"ours final {count}", run(count, "ours.measure", reference, "final")
    for name, which in (("shift-invert", "final"), ("shift-invert", "checked"), ("ts", "final")):
        settings = run(1, "rivals.tuning.search", reference, name, which)
        yield from _rival(bench, reference, name, which, settings, serial=True)
    if case.name == "thermal_block" and find_spec("pymor") is None:
        yield "pymor", _skipped("pyMOR is not installed; it is in the extra `bench`")
    elif case.name == "thermal_block":
        yield "pymor", run(1, "rivals.reduced_basis.measure", reference, "checked")


def _rival(
    bench: Bench,
    reference: Any,
    name: str,
    which: str,
    settings: list[Any],
    samples: dict[str, tuple[int, ...]] | None = None,
    serial: bool = False,
) -> Results:
    """Time a rival on 1 rank, and on 2 with each split. A `serial` one cannot split rows."""
    for count, split in [(2, "values"), *([] if serial else [(2, "rows")]), (1, "rows")]:
        chosen = samples[split] if samples else range(len(reference.case.samples))
        job = ("rivals.tuning.measure", reference, name, which, split, settings, chosen)
        result = bench.jobs.run(count, *job)
        settings = settings[result.pop("skipped") :]
        yield f"{name} {which} {count} {split}", result


def _about(case: Case) -> dict[str, Any]:
    return vars(replace(case, data=None))


def _skipped(reason: str) -> dict[str, str]:
    print(f"skipped: {reason}", file=sys.stderr)
    return {"skipped": reason}
